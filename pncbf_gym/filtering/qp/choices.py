"""The barrier's condition for discrete actions. Each action is tried, in place of a QP."""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, Proposal


class NearestChoice:
    """Picks the action nearest to the agent's that keeps W(next) <= exp(-alpha dt) min(W(now), 0), with W = B + margin.

    Where none does, the backup policy acts. If there is none, the action that leaves the barrier lowest is taken.

    Args:
        defers: Whether to pass every action on, for the shield to judge. A discrete action cannot be corrected by a
            little, so an early correction would cost the agent much.
    """

    def __init__(self, barrier: Barrier, alpha: float, margin: float, *, defers: bool) -> None:
        self._barrier = barrier
        self._margin = margin
        self._defers = defers
        self._decay = math.exp(-alpha * barrier.system.dt)

    def correct(self, x: Array, nominal: Array, errors: Uncertainty, episodes: Array | None = None) -> Proposal:
        """Return the actions nearest to `nominal` (N, n_u) that meet the condition at the states x (N, n_x)."""
        proposal = Proposal.taking(self._barrier, x, nominal)
        if self._defers:
            return proposal
        margin = self._margin + errors.extra_margin
        allowed = self._decay * np.minimum(self._barrier.evaluate(x) + margin, 0) - margin
        rows = np.flatnonzero(~(proposal.values <= allowed).all(axis=1))
        if len(rows):
            proposal.put(rows, self._replacements(x[rows], nominal[rows], allowed[rows]))
        return proposal

    def _replacements(self, x: Array, nominal: Array, allowed: Array) -> Proposal:
        """Replace actions after which the barrier is above its `allowed` values, (N, n_b)."""
        barrier = self._barrier
        # Each state's K options are in the order of their distance from the agent's action.
        options = np.concatenate([nominal[:, None], barrier.system.actions.others(nominal)], axis=1)
        count, choices, n_u = options.shape
        tried = Proposal.taking(barrier, x.repeat(choices, axis=0), options.reshape(-1, n_u))
        values = tried.values.reshape(count, choices, -1)
        meets = np.all(values <= allowed[:, None], axis=2)
        is_found = np.any(meets, axis=1)
        picks = np.where(is_found, meets.argmax(axis=1), values.max(axis=2).argmin(axis=1))
        action = options[np.arange(count), picks]
        if barrier.backup is None:
            return Proposal.taking(barrier, x, action, np.where(is_found, CORRECTED, BEST_EFFORT))
        action = np.where(is_found[:, None], action, barrier.backup.act(x))
        return Proposal.taking(barrier, x, action, np.where(is_found, CORRECTED, BACKUP))
