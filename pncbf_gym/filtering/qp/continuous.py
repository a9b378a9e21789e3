"""The paper's condition on the barrier's rate, dW/dt <= -alpha W with W = B + margin."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, PASSED, Proposal
from pncbf_gym.filtering.qp.discrete import not_finite
from pncbf_gym.filtering.qp.solvers import Solver


class ContinuousQp:
    """Where no action meets the condition, the backup policy acts, or else the QP's nearest miss."""

    def __init__(self, barrier: Barrier, solver: str, alpha: float, margin: float) -> None:
        self.barrier, self.system, self.alpha, self.margin = barrier, barrier.system, alpha, margin
        self._solver = Solver(solver, barrier.evaluate(self.system.examples[0][:1]).shape[1], self.system.n_u)

    def excess(self, x: Array, nominal: Array, values: Array, rates: Array, margin: float) -> Array:
        """By how much the `rates` (N, n_b) of the agent's actions are too high."""
        return rates + self.alpha * (values + margin)

    def correct(self, x: Array, nominal: Array, errors: Uncertainty, episodes: Array | None = None) -> Proposal:
        system, barrier, response = self.system, self.barrier, self.system.model.response
        targets = response.effect_of(system.actions, nominal)
        values, rates = barrier.differentiate(x, system.vector_fields(x))
        slopes = rates[:, 1:].transpose(0, 2, 1) * system.control_radius
        rates = rates[:, 0] + np.einsum("nij,nj->ni", slopes, targets + system.control_centre / system.control_radius)
        rates += np.abs(slopes) @ response.reach(errors.disturbance)
        excess = self.excess(x, nominal, values, rates, self.margin + errors.extra_margin)
        if not (np.isfinite(excess).all() and np.isfinite(slopes).all()):
            raise not_finite(system)

        action, status = nominal.copy(), np.full(len(x), PASSED, np.int8)
        if len(index := np.flatnonzero((excess > 0).any(axis=1))):
            targets = targets[index]
            scaled, met = self._solver(
                slopes[index], np.einsum("nij,nj->ni", slopes[index], targets) - excess[index], targets
            )
            action[index] = system.clip(response.command_for(system.actions, scaled).astype(np.float32))
            status[index] = np.where(met, CORRECTED, BEST_EFFORT if barrier.backup is None else BACKUP)
            if barrier.backup is not None:
                action[index[~met]] = barrier.backup.act(x[index[~met]])
        after = system.step_rows(x, action)
        return Proposal(action, status, after, barrier.evaluate(after))
