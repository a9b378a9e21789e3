"""The predictive safety filter (Wabersich and Zeilinger, 2021), with no terminal set, as in the paper."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pncbf_gym.arrays import Array, require_count, require_number
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.baselines.shooting import ShootingPlanner
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, PASSED, Corrector, Proposal
from pncbf_gym.systems.system import System
from pncbf_gym.training.first_policy import first_policy

_COLD_ITERATIONS, _WARM_ITERATIONS = 10, 3
# In half-widths of the box: how far a state may be from its prediction and keep its plan, without and with errors.
_NEAR, _NEAR_UNDER_ERRORS = 0.02, 1.0


class PredictiveFilter(Barrier):
    """Minimises |u₀ - u_agent|² over a plan of `steps` actions that keeps h <= 0, by SQP with ProxQP.

    It has no barrier function. Its value is the peak of h / h_scale along the plan that it found, so a state
    counts as safe when some plan was. A filter made from it remembers its last plans.

    Args:
        steps: The length of the plan. Half of the system's horizon if omitted.
        tightening: The plan aims at h / h_scale <= -tightening, which absorbs the error of linearising.
    """

    differentiable = False

    def __init__(self, system: System, steps: int | None = None, tightening: float = 0.03) -> None:
        super().__init__(system)
        self.steps = require_count("steps", max(2, system.horizon // 2) if steps is None else steps, least=2)
        self.planner = ShootingPlanner(system, self.steps, require_number("tightening", tightening))

    def fresh_plans(self, x: Array) -> tuple[Array, Array]:
        """Plans (N, steps, n_u) that begin as the first policy's actions, and their peaks (N,)."""
        policy, states = first_policy(self.system), x
        plans = np.empty((len(x), self.steps, self.system.n_u))
        for step in range(self.steps):
            plans[:, step] = np.nan_to_num(policy(states))
            states = self.system.step_rows(states, plans[:, step].copy())
        return self.planner.improve(x, plans, None, _COLD_ITERATIONS)

    def evaluate(self, x: Array) -> Array:
        return np.maximum(self.fresh_plans(x)[1], self.constraint_levels(x).max(axis=1))[:, None]

    def constraint_levels(self, x: Array) -> Array:
        return self.system.h(x) / self.system.h_scale

    def corrector(self, solver: str, alpha: float, margin: float) -> Corrector:
        return _RecedingHorizon(self)


@dataclass
class _Memory:
    """The states that the last actions lead to, the plans from there, and their steps that are known to be safe."""

    states: Array
    plans: Array
    safe_steps: Array


class _RecedingHorizon:
    def __init__(self, method: PredictiveFilter) -> None:
        self._method, self._system = method, method.system
        self._memory: _Memory | None = None
        self._near = _NEAR

    def retune(self, margin: float, disturbance: float) -> None:
        self._near = _NEAR_UNDER_ERRORS if margin or disturbance else _NEAR

    def _recall(self, x: Array) -> tuple[Array, Array]:
        """The last plan of each state: that of the nearest predicted state, or a fresh one if none is near."""
        method, memory = self._method, self._memory
        plans, safe_steps = np.empty((len(x), method.steps, self._system.n_u)), np.zeros(len(x), int)
        known = np.zeros(len(x), bool)
        if memory is not None and len(memory.states):
            scale = self._system.state_scale
            gaps, nearest = KDTree(memory.states / scale).query(x / scale, p=np.inf)
            known = gaps < self._near
            plans[known], safe_steps[known] = memory.plans[nearest[known]], memory.safe_steps[nearest[known]]
        if not known.all():
            plans[~known], peaks = method.fresh_plans(x[~known])
            safe_steps[~known] = np.where(peaks <= 0, method.steps, 0)
        return plans, safe_steps

    def correct(self, x: Array, nominal: Array) -> Proposal:
        system, method = self._system, self._method
        last, safe_steps = self._recall(x)
        plans, peaks = method.planner.improve(x, last, nominal, _WARM_ITERATIONS)
        if (failed := (peaks > 0) & (safe_steps >= method.steps - 1)).any():
            # A first failure gets a second try, from a new guess and with no regard for the agent.
            plans[failed], peaks[failed] = method.fresh_plans(x[failed])
        solved = peaks <= 0
        # When a solve fails, the last good plan goes on for as long as it lasts. The failed plan's progress is
        # kept only after that.
        follow = ~solved & (safe_steps > 0)
        plans[follow] = last[follow]
        action = plans[:, 0].astype(np.float32).astype(np.float64)
        status = np.where(solved, CORRECTED, np.where(follow, BACKUP, BEST_EFFORT)).astype(np.int8)
        status[solved & (action == nominal).all(axis=1)] = PASSED
        after = system.step_rows(x, action)
        shifted = np.concatenate([plans[:, 1:], plans[:, -1:]], axis=1)
        self._memory = _Memory(after, shifted, np.where(solved, method.steps, safe_steps) - 1)
        return Proposal(action, status, after, peaks[:, None])
