"""Tell a drift from a noise, in the one-step errors that were seen.

Over m steps the errors are taken to add up to at most 2 × noise + m × drift. The largest sums over one step, a few
steps and a sixth of the horizon fix the two.
"""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.model_error.estimator import Rows
from pncbf_gym.models.system import System

# Errors that add up to this share of the most that they could, over a few steps, are all drift.
_STEADY = 0.9
# The share of a step's error, less the drift, that is put down to each of its two readings. It is over a half, since
# two readings are seldom at their worst together.
_EACH_READING = 0.6


class ErrorBounds(NamedTuple):
    """For each state: the largest error of a step, the part that adds up over steps, and that of a reading."""

    one_step: Array
    drift: Array
    noise: Array


def windows(system: System) -> tuple[int, int, int]:
    """Return the three numbers of steps over which errors are summed."""
    return 1, 8, max(8, system.horizon // 6)


def split_errors(system: System, largest: Array, steps: int) -> ErrorBounds:
    """Return the bounds that explain the `largest` sums (3, n_x) over the `windows`, in runs of up to `steps`."""
    one, few, many = largest
    _, short, long = windows(system)
    is_steady = few >= _STEADY * min(steps, short) * one
    growth = (many - one) / max(min(steps, long) - 1, 1)
    drift = np.where(is_steady, one, np.clip(growth, 0, one))
    return ErrorBounds(one, drift, _EACH_READING * (one - drift))


class ErrorHistory:
    """Keeps the recent errors of `count` envs. Each is forgotten with a `half_life` in steps."""

    def __init__(self, system: System, count: int, half_life: float) -> None:
        self._system = system
        self._history = np.zeros((windows(system)[2], count, system.n_x))
        self._largest = np.zeros((3, system.n_x))
        self._steps = 0
        self._decay = 0.5 ** (1 / half_life)

    def restart(self, rows: Rows) -> None:
        self._history[:, rows] = 0

    def add(self, errors: Array, rows: Rows) -> ErrorBounds:
        """Take in one step's errors of the envs `rows`, and return the bounds as they now are."""
        self._steps += 1
        history = self._history
        history[1:] = history[:-1]
        history[0] = 0
        history[0, rows] = errors
        sums = np.array([history[:width].sum(axis=0) for width in windows(self._system)])
        self._largest = np.maximum(self._largest * self._decay, np.abs(sums).max(axis=1))
        return split_errors(self._system, self._largest, self._steps)
