"""The barrier's condition where actions are discrete: each is tried, in place of a QP."""

import math
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, PASSED, Proposal
from pncbf_gym.systems.system import System


def nearest_first(system: System, u: Array) -> Array:
    """Every choice for each of the actions u (N, n_u), from the nearest to the farthest: (N, K, n_u)."""
    choices = np.asarray(system.choices)
    return choices[(((choices - u[:, None]) / system.control_radius) ** 2).sum(axis=2).argsort(axis=1, kind="stable")]


class NearestChoice:
    """The nearest action that keeps W = B + margin within exp(-alpha dt) min(W(now), 0).

    Where none does, the backup policy acts, or else the action with the lowest value. A choice cannot be corrected
    a little, so with `defers` every action is left to the shield to judge.
    """

    def __init__(self, barrier: Barrier, alpha: float, margin: float, *, defers: bool) -> None:
        self._barrier, self._system, self._margin, self._defers = barrier, barrier.system, margin, defers
        self._factor = math.exp(-alpha * barrier.system.dt)

    def retune(self, margin: float, disturbance: float) -> None:
        self._margin = margin

    def _outcome(self, x: Array, u: Array) -> tuple[Array, Array]:
        after = self._system.step_rows(x, u)
        return after, np.fmin(self._barrier.evaluate(after), np.inf)

    def correct(self, x: Array, nominal: Array) -> Proposal:
        proposal = Proposal(nominal.copy(), np.full(len(x), PASSED, np.int8), *self._outcome(x, nominal))
        if self._defers:
            return proposal
        highest = self._factor * np.minimum(self._barrier.evaluate(x) + self._margin, 0) - self._margin
        if len(rows := np.flatnonzero(~(proposal.values <= highest).all(axis=1))):
            options, backup = nearest_first(self._system, nominal[rows]), self._barrier.backup
            values = self._outcome(x[rows].repeat(options.shape[1], 0), options.reshape(-1, options.shape[2]))[1]
            values = values.reshape(*options.shape[:2], -1)
            meets: Any = (values <= highest[rows, None]).all(axis=2)
            found = meets.any(axis=1)
            action = options[
                np.arange(len(rows)), np.where(found, meets.argmax(axis=1), values.max(axis=2).argmin(axis=1))
            ]
            proposal.action[rows] = action if backup is None else np.where(found[:, None], action, backup.act(x[rows]))
            proposal.status[rows] = np.where(found, CORRECTED, BEST_EFFORT if backup is None else BACKUP)
            proposal.after[rows], proposal.values[rows] = self._outcome(x[rows], proposal.action[rows])
        return proposal
