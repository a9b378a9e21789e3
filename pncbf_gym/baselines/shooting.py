"""Sequential quadratic programming over a plan of actions, by single shooting."""

import numpy as np
from proxsuite import proxqp

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import call, kernel
from pncbf_gym.models.model import CompiledModel
from pncbf_gym.models.slopes import slopes_by_control
from pncbf_gym.models.system import System

# A step of SQP changes the first action, and the others in this many blocks.
_BLOCKS = 8
_MOST_ROWS = 24  # Its QP has at most this many constraints.
_NEARLY_ACTIVE = 0.7  # Each is from a step at which h / h_scale is within this of 0.
# These are the costs of the slack, and of changing the later actions.
_SLACK_PRICE = 100.0
_DAMPING = 0.03
_NUDGE = 1e-5  # The finite differences are over this many half-ranges.
_OPTIONS = {"eps_abs": 1e-4, "mu_in": 1e-3, "initial_guess": proxqp.InitialGuess.NO_INITIAL_GUESS, "max_iter": 30}
_STEP_SIZES = np.array([1.0, 0.5, 0.2])


@kernel
def _shoot(model: CompiledModel, h_scale: Array, x: Array, plans: Array, out: Array) -> None:
    """Write h / h_scale after step t of plans[n] from x[n] to out[n, t]. A plan that diverges gets 1,000."""
    state = x.copy()
    after = np.empty(x.shape)
    u = np.empty((len(x), model.n_u))
    h = np.empty((len(x), model.n_h))
    for t in range(plans.shape[1]):
        for n in range(len(x)):
            for j in range(model.n_u):
                u[n, j] = plans[n, t, j]
        call(model.step, len(x), state, u, 0, after)
        state, after = after, state
        call(model.h, len(x), state, state, 0, h)
        for n in range(len(x)):
            for i in range(model.n_h):
                out[n, t, i] = h[n, i] / h_scale[i] if abs(h[n, i]) < 1e3 * h_scale[i] else 1e3


class ShootingPlanner:
    """Changes plans (N, steps, n_u) until they keep h / h_scale <= -tightening."""

    def __init__(self, system: System, steps: int, tightening: float) -> None:
        self._system = system
        self._tightening = tightening
        # Blocks grow along the plan, since early actions matter most.
        self._firsts = np.unique(np.r_[0, 1 + (steps - 1) * (np.arange(_BLOCKS) / _BLOCKS) ** 1.5].astype(int))
        block_of_step = np.searchsorted(self._firsts, np.arange(steps), side="right") - 1
        blocks = block_of_step == np.arange(len(self._firsts))[:, None]
        # One change of the plan for each variable, in half-ranges: (variables, steps, n_u).
        self._basis = np.einsum("bt,jk->bjtk", blocks, np.diag(system.control_radius)).reshape(-1, steps, system.n_u)

    def levels(self, x: Array, plans: Array) -> Array:
        """Return h / h_scale, (N, ..., steps, n_h), along plans (N, ..., steps, n_u) from the states x (N, n_x)."""
        system = self._system
        flat = np.ascontiguousarray(plans).reshape(-1, *plans.shape[-2:])
        out = np.empty((*flat.shape[:2], system.n_h))
        starts = np.repeat(x, len(flat) // max(len(x), 1), axis=0)
        system.model.run(_shoot, (system.model.compiled, system.h_scale), (starts, flat, out), 0.2 * flat.shape[1])
        return out.reshape(*plans.shape[:-1], system.n_h)

    def _step(self, x: Array, plan: Array, levels: Array, wanted: Array | None) -> Array:
        """Return the change of one plan that solves its linearised problem. One slack keeps that feasible."""
        system = self._system
        count = len(self._basis)
        n_u = self._system.n_u
        # Each block contributes the worst step of each limit.
        edges = zip(self._firsts, [*self._firsts[1:], len(plan)], strict=True)
        times = np.array([first + levels[first:end].argmax(axis=0) for first, end in edges]).ravel()
        limits = np.tile(np.arange(system.n_h), len(self._firsts))
        rows = np.argsort(-levels[times, limits])[:_MOST_ROWS]
        rows = rows[levels[times[rows], limits[rows]] > min(-_NEARLY_ACTIVE, levels.max() - 1e-9)]

        def chosen_levels(changes: Array) -> Array:
            return self.levels(x[None], plan + np.tensordot(changes, self._basis, 1))[..., times[rows], limits[rows]]

        (values,), (slopes,) = slopes_by_control(chosen_levels, np.zeros((1, count)), _NUDGE)

        low = (system.control_low - np.minimum.reduceat(plan, self._firsts)) / system.control_radius
        high = (system.control_high - np.maximum.reduceat(plan, self._firsts)) / system.control_radius
        weights = np.r_[np.full(count, _DAMPING), 1.0]
        linear = np.r_[np.zeros(count), _SLACK_PRICE]
        if wanted is not None:
            weights[:n_u] = 1.0
            linear[:n_u] = (plan[0] - wanted) / system.control_radius
        matrix = np.vstack([np.column_stack([slopes.T, -np.ones(len(rows))]), np.eye(count + 1)])
        lower = np.r_[np.full(len(rows), -np.inf), low.ravel(), 0.0]
        upper = np.r_[-self._tightening - values, high.ravel(), np.inf]
        result = proxqp.dense.solve(np.diag(weights), linear, None, None, matrix, lower, upper, **_OPTIONS)
        change = np.nan_to_num(result.x[:count], posinf=0, neginf=0)
        return np.tensordot(change, self._basis, 1)

    def _merit(self, plans: Array, peaks: Array, wanted: Array | None) -> Array:
        """Return what the line search lowers. Any plan within the limits beats any plan that is not."""
        distance = 0.0
        if wanted is not None:
            distance = (((plans[..., 0, :] - wanted) / self._system.control_radius) ** 2).sum(axis=-1)
        violation = np.where(peaks > 0, _SLACK_PRICE * (1 + peaks), 0.0)
        return 0.5 * distance + 10 * np.maximum(peaks + self._tightening / 2, 0) + violation

    def improve(self, x: Array, plans: Array, wanted: Array | None, iterations: int) -> tuple[Array, Array]:
        """Return better plans and their peaks (N,), with first actions near `wanted` (N, n_u) if that is given."""
        plans = plans.copy()
        system = self._system
        levels = self.levels(x, plans)
        if wanted is not None:  # Often the old plan is still good after the agent's action, and nothing is solved.
            direct = np.concatenate([wanted[:, None], plans[:, 1:]], axis=1)
            direct_levels = self.levels(x, direct)
            good = direct_levels.max(axis=(1, 2)) <= -self._tightening / 2
            plans[good] = direct[good]
            levels[good] = direct_levels[good]
        else:
            good = levels.max(axis=(1, 2)) <= -self._tightening / 2
        for n in np.flatnonzero(~good):
            goal = None if wanted is None else wanted[n]
            for _ in range(iterations):
                tried = system.clip(plans[n] + _STEP_SIZES[:, None, None] * self._step(x[n], plans[n], levels[n], goal))
                if goal is not None:  # The solver's answer is only near the agent's action when it could be equal.
                    tried[np.abs((tried[:, 0] - goal) / system.control_radius).max(axis=1) < 0.02, 0] = goal
                tried_levels = self.levels(x[n : n + 1], tried[None])[0]
                merits = self._merit(tried, tried_levels.max(axis=(1, 2)), goal)
                best = merits.argmin()
                if merits[best] >= self._merit(plans[n], levels[n].max(), goal) - 1e-4:
                    break
                plans[n] = tried[best]
                levels[n] = tried_levels[best]
                if best == 0 and levels[n].max() <= -self._tightening / 2:
                    break
        return plans, levels.max(axis=(1, 2))
