"""The safety filter, with no environment."""

from typing import Any

from pncbf_gym.arrays import Array, all_finite, as_floats, as_shaped, require_number
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.loading import load_barrier, resolve_barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.continuous import ContinuousQp
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.external import require_solver
from pncbf_gym.filtering.proposal import Corrector, HasOwnCorrector
from pncbf_gym.filtering.qp import BarrierQp
from pncbf_gym.filtering.shield import Shield
from pncbf_gym.systems.system import System


class SafetyFilter:
    """Changes actions as little as it can to keep a system within its limits.

    >>> action, info = SafetyFilter("DoubleIntegrator")([0.0, 0.0], [0.25])
    >>> float(action[0]), info["filter_status"]
    (0.25, 'passed')

    Args:
        barrier: A barrier, the path of a barrier file, or the name of a shipped one.
        system: The system to filter. The barrier's own if omitted; with no barrier, the shipped one is used.
        shield: Check each action by rolling out the barrier's backup policy.
        alpha: How fast the state may approach the edge of the safe set, per second. The barrier's if omitted.
        margin: How far inside the barrier's zero level the QP holds the state. The barrier's if omitted.
        solver: "compiled" or any qpsolvers name. If omitted, ProxQP for one state and "compiled" for batches.
        condition: "discrete" constrains the next state. "continuous" is the paper's condition on dB/dt.
    """

    def __init__(
        self,
        barrier: Barrier | PathLike | None = None,
        *,
        system: System | None = None,
        shield: bool = True,
        alpha: float | None = None,
        margin: float | None = None,
        solver: str | None = None,
        condition: str | None = None,
    ) -> None:
        if system is not None:
            barrier = resolve_barrier(barrier, system)
        elif barrier is None:
            raise InputError('SafetyFilter needs a barrier or a system, as in SafetyFilter("Segway").')
        self.barrier = barrier = barrier if isinstance(barrier, Barrier) else load_barrier(barrier)
        self.system = barrier.system
        tuned_alpha, tuned_margin = barrier.tuning(shield)
        self._alpha = require_number("alpha", tuned_alpha if alpha is None else alpha, positive=True)
        self._margin = require_number("margin", tuned_margin if margin is None else margin)
        self._condition = barrier.condition if condition is None else condition
        require_choice("condition", self._condition, ("discrete", "continuous"))
        if shield not in (True, False):
            raise InputError(f"shield is {shield!r}. Pass True or False.")
        if shield and not isinstance(barrier, NeuralBarrier):
            raise InputError(f"{type(barrier).__name__} has no backup policy for the shield. Pass shield=False.")
        correctors = (
            self._corrector(default if solver is None else solver, bool(shield)) for default in ("proxqp", "compiled")
        )
        guard = Shield(barrier) if shield and isinstance(barrier, NeuralBarrier) else None
        self.core = FilterCore(barrier, self._margin, next(correctors), next(correctors), guard)

    @property
    def alpha(self) -> float:
        return self._alpha

    @property
    def margin(self) -> float:
        return self._margin

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that make this filter again from its barrier."""
        shield = self.core.shield is not None
        return {"shield": shield, "alpha": self._alpha, "margin": self._margin, "condition": self._condition}

    def _corrector(self, solver: str, shield: bool) -> Corrector:
        require_solver(solver)
        if isinstance(self.barrier, HasOwnCorrector):
            return self.barrier.corrector(solver, self._alpha, self._margin)
        if self._condition == "continuous":
            return ContinuousQp(self.barrier, solver, self._alpha, self._margin)
        return BarrierQp(self.barrier, solver, self._alpha, self._margin, abstains=shield)

    def __call__(self, state: Any, action: Any) -> tuple[Array, dict[str, Any]]:
        """Filter one action (n_u,) at one state (n_x,), or a batch (N, n_u) at (N, n_x).

        Returns the float32 action to execute, and diagnostics under the wrappers' keys. `barrier_value` and
        `in_safe_set` describe the state that the action leads to.
        """
        x = self._states(state)
        u = as_shaped(action, (*x.shape[:-1], self.system.n_u), "action")
        info = (
            self.core.decide(x[None], u[None], single=True).info_of_one()
            if x.ndim == 1
            else self.core.decide(x, u).info()
        )
        return info["executed_action"].copy(), info

    def in_safe_set(self, state: Any) -> Array:
        """Whether the filter, as configured, vouches for one state (n_x,) or each of a batch (N, n_x)."""
        x = self._states(state)
        return self.core.assess(x.reshape(-1, self.system.n_x))[1].reshape(x.shape[:-1])

    def _states(self, state: Any) -> Array:
        x, n_x = as_floats(state, "state"), self.system.n_x
        if x.ndim == 1 and len(x) == n_x and all_finite(x):
            return x
        return as_shaped(x, (len(x), n_x) if x.ndim == 2 else (n_x,), "state")
