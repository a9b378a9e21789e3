"""Remember how many of the backup policy's next steps the shield has already simulated."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.core import Decision
from pncbf_gym.systems.system import System


class Assurance:
    """Knows which of `count` envs are still on a rollout of the backup policy that the shield has passed.

    Args:
        tolerance: How far a state may be from the predicted one, in shares of its scale.
    """

    def __init__(self, system: System, count: int, tolerance: float) -> None:
        self._allowed = tolerance * system.error_scale
        self._expected, self._covered = np.zeros((count, system.n_x)), np.zeros(count, np.int64)

    def covered(self, x: Array, rows: Any) -> Array:
        return self._covered[rows] * (np.abs(x - self._expected[rows]) <= self._allowed).all(axis=1)

    def note(self, decision: Decision, rows: Any) -> None:
        self._covered[rows], self._expected[rows] = decision.covered, decision.after
