"""Bounds on errors that nobody declared, from the one-step errors that were seen.

Over m steps the errors are taken to add up to at most 2 × noise + m × drift. The largest sums over one step, a few
steps and a sixth of the horizon fix the two.
"""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.systems.system import System


def windows(system: System) -> tuple[int, int, int]:
    return 1, 8, max(8, system.horizon // 6)


def split_errors(system: System, largest: Array, steps: int) -> tuple[Array, Array]:
    """The drift and the noise of each state, from the `largest` sums (3, n_x) in runs of up to `steps`."""
    (one, few, many), (_, short, long) = largest, windows(system)
    steady = few >= 0.9 * min(steps, short) * one
    drift = np.where(steady, one, np.clip((many - one) / max(min(steps, long) - 1, 1), 0, one))
    return drift, 0.6 * (one - drift)


class ErrorMonitor:
    """The errors of `count` envs as they come. Each is forgotten with a `half_life` in steps."""

    def __init__(self, system: System, count: int, half_life: float) -> None:
        self._system, self._history = system, np.zeros((windows(system)[2], count, system.n_x))
        self._largest, self._steps, self._decay = np.zeros((3, system.n_x)), 0, 0.5 ** (1 / half_life)

    def restart(self, rows: Any) -> None:
        self._history[:, rows] = 0

    def add(self, errors: Array, rows: Any) -> tuple[Array, Array]:
        """Take in the errors of the envs `rows`, and return the drift and the noise."""
        history, self._steps = self._history, self._steps + 1
        history[1:] = history[:-1]
        history[0], history[0, rows] = 0, errors
        sums = np.array([history[:width].sum(axis=0) for width in windows(self._system)])
        self._largest = np.maximum(self._largest * self._decay, np.abs(sums).max(axis=1))
        return split_errors(self._system, self._largest, self._steps)
