"""The predictive safety filter (Wabersich and Zeilinger, 2021), with no terminal set, as in the paper."""

from dataclasses import dataclass

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.baselines.shooting import ShootingPlanner
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, PASSED, Corrector, Proposal
from pncbf_gym.inputs import require_count, require_number
from pncbf_gym.models.system import System
from pncbf_gym.training.improvers.first_policy import first_policy

# A fresh plan gets more iterations of SQP than one that is carried over from the last step.
_COLD_ITERATIONS = 10
_WARM_ITERATIONS = 3
# On an exact model, a state keeps its plan if it is within this many half-widths of the box of its prediction.
_NEAR = 0.02


class PredictiveFilter(Barrier):
    """Minimises |u₀ - u_agent|² over a plan of `steps` actions that keeps h <= 0, by SQP with ProxQP.

    It has no barrier function. Its value is the peak of h / h_scale along the plan that it found, so a state
    counts as safe when some plan was. A filter made from it remembers its last plans.

    Args:
        steps: The length of the plan. If it is omitted, it is half of the system's horizon.
        tightening: The plan aims at h / h_scale <= -tightening, which absorbs the error of linearising.
    """

    differentiable = False

    def __init__(self, system: System, steps: int | None = None, tightening: float = 0.03) -> None:
        super().__init__(system)
        self.steps = require_count("steps", max(2, system.horizon // 2) if steps is None else steps, least=2)
        self.planner = ShootingPlanner(system, self.steps, require_number("tightening", tightening))

    def fresh_plans(self, x: Array) -> tuple[Array, Array]:
        """Return plans (N, steps, n_u), improved from the first policy's actions, and their peaks (N,)."""
        policy = first_policy(self.system)
        states = x
        plans = np.empty((len(x), self.steps, self.system.n_u))
        for step in range(self.steps):
            plans[:, step] = np.nan_to_num(policy(states))
            states = self.system.step_rows(states, plans[:, step].copy())
        return self.planner.improve(x, plans, None, _COLD_ITERATIONS)

    def evaluate(self, x: Array) -> Array:
        return np.maximum(self.fresh_plans(x)[1], self.constraint_levels(x).max(axis=1))[:, None]

    def constraint_levels(self, x: Array) -> Array:
        return self.system.h(x) / self.system.h_scale

    def corrector(self, solver: str, alpha: float, margin: float, condition: str = "discrete") -> Corrector:
        return _RecedingHorizon(self)


@dataclass
class _Memory:
    """What is kept of some episodes: where their last actions lead, the plans from there, and how much is safe."""

    episodes: Array
    states: Array
    plans: Array
    safe_steps: Array


class _RecedingHorizon:
    """Corrects each action by improving the plan that its episode had at the last step."""

    def __init__(self, method: PredictiveFilter) -> None:
        self._method = method
        self._system = method.system
        self._memory: _Memory | None = None

    def _recall(self, x: Array, episodes: Array, exact: bool) -> tuple[Array, Array]:
        """Return each episode's last plan, or a fresh one, and how many of its steps are known to be safe."""
        method = self._method
        memory = self._memory
        plans = np.empty((len(x), method.steps, self._system.n_u))
        safe_steps = np.zeros(len(x), int)
        known = np.zeros(len(x), bool)
        if memory is not None:
            _, rows, kept = np.intersect1d(episodes, memory.episodes, return_indices=True)
            # With no errors, a filter is not told where episodes begin.
            near = (np.abs(x[rows] - memory.states[kept]) < _NEAR * self._system.state_scale).all(axis=1) | (not exact)
            rows = rows[near]
            kept = kept[near]
            known[rows] = True
            plans[rows] = memory.plans[kept]
            safe_steps[rows] = memory.safe_steps[kept]
        if not known.all():
            plans[~known], peaks = method.fresh_plans(x[~known])
            safe_steps[~known] = np.where(peaks <= 0, method.steps, 0)
        return plans, safe_steps

    def correct(self, x: Array, nominal: Array, errors: Uncertainty, episodes: Array | None = None) -> Proposal:
        system = self._system
        method = self._method
        episodes = np.arange(len(x)) if episodes is None else episodes.copy()
        last, safe_steps = self._recall(x, episodes, errors.is_exact)
        plans, peaks = method.planner.improve(x, last, nominal, _WARM_ITERATIONS)
        failed = (peaks > 0) & (safe_steps >= method.steps - 1)
        if failed.any():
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
        self._memory = _Memory(episodes, after, shifted, np.where(solved, method.steps, safe_steps) - 1)
        return Proposal(action, status, after, peaks[:, None])
