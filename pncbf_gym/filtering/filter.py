"""The safety filter, with no environment."""

from copy import copy
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.loading import load_barrier, resolve_barrier, shipped_for_errors
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.choices import NearestChoice
from pncbf_gym.filtering.continuous import ContinuousQp
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.external import require_solver
from pncbf_gym.filtering.proposal import Corrector, HasOwnCorrector
from pncbf_gym.filtering.qp import BarrierQp
from pncbf_gym.filtering.room import with_room
from pncbf_gym.filtering.session import Session
from pncbf_gym.filtering.shield import Shield
from pncbf_gym.filtering.uncertainty import Uncertainty
from pncbf_gym.inputs import as_floats, as_shaped, require_number
from pncbf_gym.models.system import System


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
        margin: How far inside the barrier's zero level the QP holds the state. The barrier's if omitted. The
            shield keeps a larger one too.
        solver: "compiled" or any qpsolvers name. If omitted, ProxQP for one state and "compiled" for batches.
        condition: "discrete" constrains the next state. "continuous" is the paper's condition on dB/dt.
        disturbance: A bound on the error of each control, in half-ranges. The barrier's if omitted.
        sensor_noise: A bound on the error of each reading, in half-widths of the state box. One, or one per state.
        action_delay: The steps after which an action takes effect.

    With `sensor_noise` or `action_delay`, successive calls are taken as successive steps of the same envs. With a
    disturbance or noise, a built-in system gets its robust barrier. docs/model-error.md has the rest.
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
        disturbance: float | None = None,
        sensor_noise: Any = None,
        action_delay: int | None = None,
    ) -> None:
        declared = {"disturbance": disturbance, "sensor_noise": sensor_noise, "action_delay": action_delay}
        if np.any(disturbance) or np.any(sensor_noise):
            barrier = shipped_for_errors(barrier, system)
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
        errors = Uncertainty.declared(barrier, disturbance, sensor_noise, action_delay)
        guard = None
        if isinstance(barrier, NeuralBarrier):
            # Training has tuned the QP alone for the barrier's own disturbance.
            if errors.is_bounded_error and (shield or errors.disturbance > barrier.disturbance or np.any(sensor_noise)):
                errors = with_room(barrier, errors)
            guard = Shield(barrier, errors, self._margin * (self._margin > tuned_margin)) if shield else None
        correctors = [self._corrector(solver or default, bool(shield)) for default in ("compiled", "proxqp")]
        self.core = FilterCore(self.system, barrier, self._margin, correctors, guard, errors)
        self._errors = {key: value for key, value in declared.items() if value is not None}
        self._session: Session | None = None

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
        options = {"shield": shield, "alpha": self._alpha, "margin": self._margin, "condition": self._condition}
        return options | {key: np.asarray(value).tolist() for key, value in self._errors.items()}

    def _corrector(self, solver: str, shield: bool) -> Corrector:
        require_solver(solver)
        arguments = solver, self._alpha, self._margin, self._condition
        if isinstance(self.barrier, HasOwnCorrector) and (own := self.barrier.corrector(*arguments)):
            return own
        if self.system.choices is not None:
            return NearestChoice(self.barrier, self._alpha, self._margin, defers=shield)
        if self._condition == "continuous":
            return ContinuousQp(self.barrier, solver, self._alpha, self._margin)
        return BarrierQp(self.barrier, solver, self._alpha, self._margin, abstains=shield)

    def __call__(self, state: Any, action: Any) -> tuple[Array, dict[str, Any]]:
        """Filter one action (n_u,) at one state (n_x,), or a batch (N, n_u) at (N, n_x).

        Returns the action to execute, in float32 unless it is discrete, and diagnostics under the wrappers' keys.
        `barrier_value` and `in_safe_set` describe the state that the action leads to.
        """
        x = self._states(state)
        u = as_shaped(action, (*x.shape[:-1], self.system.n_u), "action")
        self.system.actions.require(u)
        rows, single = x.reshape(-1, self.system.n_x), x.ndim == 1
        decision = self._session_for(rows).decide(rows, u.reshape(-1, self.system.n_u), single=single)
        info = decision.info_of_one(self.system.actions) if single else decision.info(self.system.actions)
        return copy(info["executed_action"]), info

    def _session_for(self, x: Array) -> Session:
        if self._session is None or self._session.count != len(x):
            self._session = Session(self.core, len(x))
        elif self._errors and (jumped := self._session.has_jumped(x)).any():
            self._session.restart(jumped)
        return self._session

    def reset(self) -> None:
        """Begin a new episode. Only with `sensor_noise` or `action_delay` does the filter remember anything."""
        self._session = None

    def in_safe_set(self, state: Any) -> Array:
        """Whether the filter, as configured, vouches for one state (n_x,) or each of a batch (N, n_x)."""
        x = self._states(state)
        return self.core.assess(x.reshape(-1, self.system.n_x))[1].reshape(x.shape[:-1])

    def _states(self, state: Any) -> Array:
        x, n_x = as_floats(state, "state"), self.system.n_x
        if x.ndim == 1 and len(x) == n_x and all_finite(x):
            return x
        return as_shaped(x, (len(x), n_x) if x.ndim == 2 else (n_x,), "state")
