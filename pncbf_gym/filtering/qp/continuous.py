"""The paper's CBF-QP, whose condition is on the barrier's rate: dW/dt <= -alpha W, with W = B + margin."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, PASSED, Proposal
from pncbf_gym.filtering.qp.discrete import not_finite
from pncbf_gym.filtering.qp.solvers import Solver


class ContinuousQp:
    """Corrects actions so that L_f B + L_g B u <= -alpha (B + margin).

    Where no action meets that condition, the backup policy acts. If there is none, the QP's nearest miss is taken.
    """

    def __init__(self, barrier: Barrier, solver: str, alpha: float, margin: float) -> None:
        self.barrier = barrier
        self.system = barrier.system
        self.alpha = alpha
        self.margin = margin
        self._solver = Solver(solver, barrier.size, self.system.n_u)

    def excess(self, x: Array, nominal: Array, values: Array, rates: Array, margin: float) -> Array:
        """Return by how much dB/dt is too high, (N, n_b), given B's `values` and its `rates` under `nominal`."""
        return rates + self.alpha * (values + margin)

    def correct(self, x: Array, nominal: Array, errors: Uncertainty, episodes: Array | None = None) -> Proposal:
        """Return the actions nearest to `nominal` (N, n_u) that meet the condition at the states x (N, n_x)."""
        system = self.system
        response = system.model.response
        effects = response.effect_of(system.actions, nominal)
        values, lie_derivatives = self.barrier.differentiate(x, system.vector_fields(x))
        # This is L_g B, scaled so that it multiplies the controls' effects: (N, n_b, n_u).
        slopes = lie_derivatives[:, 1:].transpose(0, 2, 1) * system.control_radius
        in_half_ranges = effects + system.control_centre / system.control_radius
        rates = lie_derivatives[:, 0] + np.einsum("nij,nj->ni", slopes, in_half_ranges)
        rates += np.abs(slopes) @ response.reach(errors.disturbance)
        excess = self.excess(x, nominal, values, rates, self.margin + errors.extra_margin)
        if not (np.isfinite(excess).all() and np.isfinite(slopes).all()):
            raise not_finite(system)

        action = nominal.copy()
        status = np.full(len(x), PASSED, np.int8)
        rows = np.flatnonzero((excess > 0).any(axis=1))
        if len(rows):
            bounds = np.einsum("nij,nj->ni", slopes[rows], effects[rows]) - excess[rows]
            answers, is_met = self._solver(slopes[rows], bounds, effects[rows])
            action[rows] = system.clip(response.command_for(system.actions, answers).astype(np.float32))
            status[rows] = np.where(is_met, CORRECTED, BEST_EFFORT)
            if self.barrier.backup is not None:
                unmet = rows[~is_met]
                action[unmet] = self.barrier.backup.act(x[unmet])
                status[unmet] = BACKUP
        after = system.step_rows(x, action)
        return Proposal(action, status, after, self.barrier.evaluate(after))
