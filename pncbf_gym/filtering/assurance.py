"""Spare a costly simulator the rollouts that would only repeat the last one."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.core import Decision
from pncbf_gym.filtering.proposal import BACKUP
from pncbf_gym.systems.system import System

# The env's rounding grows at contacts, and a new rollout sees further. So one serves for no more steps than this.
_STEPS = 12


class Assurance:
    """Knows which of `count` envs are still on a rollout of the backup policy that the shield has passed.

    Args:
        tolerance: How far a state may be from the predicted one, in shares of its scale.
    """

    def __init__(self, system: System, count: int, tolerance: float) -> None:
        self._allowed = tolerance * system.error_scale
        self._expected, self._steps_left = np.zeros((count, system.n_x)), np.zeros(count, np.int64)

    def holds(self, x: Array, rows: Any) -> Array:
        return (self._steps_left[rows] > 0) & (np.abs(x - self._expected[rows]) <= self._allowed).all(axis=1)

    def note(self, decision: Decision, held: Array, rows: Any) -> None:
        spared = held & (decision.status == BACKUP)
        self._steps_left[rows] = np.where(spared, self._steps_left[rows] - 1, _STEPS * decision.vouched)
        self._expected[rows] = decision.after
