"""The barrier's condition where actions are discrete: each is tried, in place of a QP."""

import math
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, Proposal


class NearestChoice:
    """The nearest action that keeps W = B + margin within exp(-alpha dt) min(W(now), 0).

    Where none does, the backup policy acts, or else the action with the lowest value. A choice cannot be corrected
    a little, so with `defers` every action is left to the shield to judge.
    """

    def __init__(self, barrier: Barrier, alpha: float, margin: float, *, defers: bool) -> None:
        self._barrier, self._system, self._margin, self._defers = barrier, barrier.system, margin, defers
        self._factor = math.exp(-alpha * barrier.system.dt)

    def correct(self, x: Array, nominal: Array, errors: Uncertainty, episodes: Array | None = None) -> Proposal:
        proposal = Proposal.taking(self._barrier, x, nominal)
        if self._defers:
            return proposal
        margin = self._margin + errors.extra_margin
        highest = self._factor * np.minimum(self._barrier.evaluate(x) + margin, 0) - margin
        if len(rows := np.flatnonzero(~(proposal.values <= highest).all(axis=1))):
            options = np.concatenate([nominal[rows, None], self._system.actions.others(nominal[rows])], axis=1)
            backup = self._barrier.backup
            tried = x[rows].repeat(options.shape[1], 0), options.reshape(-1, options.shape[2])
            values = Proposal.taking(self._barrier, *tried).values.reshape(*options.shape[:2], -1)
            meets: Any = (values <= highest[rows, None]).all(axis=2)
            found = meets.any(axis=1)
            action = options[
                np.arange(len(rows)), np.where(found, meets.argmax(axis=1), values.max(axis=2).argmin(axis=1))
            ]
            action = action if backup is None else np.where(found[:, None], action, backup.act(x[rows]))
            status = np.where(found, CORRECTED, BEST_EFFORT if backup is None else BACKUP)
            proposal.put(rows, Proposal.taking(self._barrier, x[rows], action, status))
        return proposal
