"""The safety filter, with no environment."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, all_finite, as_floats, as_shaped, require_number
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.loading import load_barrier, resolve_barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.proposal import (
    BEST_EFFORT,
    CORRECTED,
    PASSED,
    STATUS_NAMES,
    Corrector,
    HasOwnCorrector,
    Proposal,
)
from pncbf_gym.filtering.qp import BarrierQp, not_finite
from pncbf_gym.filtering.shield import Shield
from pncbf_gym.filtering.single_state import SingleStateQp
from pncbf_gym.filtering.solvers import make_solver
from pncbf_gym.systems.system import System

_STATUS_NAMES = np.array(STATUS_NAMES, dtype=object)


@kernel
def _admit(low: Array, high: Array, actions: Array) -> None:
    """Clip to the limits and round to float32, in place, so that what is checked is what is sent."""
    for n in range(len(actions)):
        for j in range(len(low)):
            actions[n, j] = np.float32(min(max(actions[n, j], low[j]), high[j]))


@kernel
def _conclude(radius: Array, nominal: Array, action: Array, value: Array, status: Array, correction: Array) -> bool:
    """Write each action's distance from the nominal one, in half-ranges, and return whether all is finite."""
    finite = True
    for n in range(len(action)):
        square = 0.0
        for j in range(len(radius)):
            square += ((action[n, j] - nominal[n, j]) / radius[j]) ** 2
        correction[n] = math.sqrt(square)
        finite &= math.isfinite(square + value[n])
        if square == 0 and status[n] == CORRECTED:
            status[n] = PASSED
    return finite


@dataclass(slots=True)
class Decision:
    """The filter's answer for a batch. `value` and `vouched` describe `after`, the predicted next states."""

    nominal: Array
    action: Array
    correction: Array
    status: Array
    after: Array
    value: Array
    vouched: Array

    def info(self) -> dict[str, Any]:
        return {
            "nominal_action": self.nominal.astype(np.float32),
            "executed_action": self.action.astype(np.float32),
            "intervened": self.correction > 0,
            "correction": self.correction,
            "filter_status": _STATUS_NAMES[self.status],
            "barrier_value": self.value,
            "in_safe_set": self.vouched,
        }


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
        self._shield = None
        if shield and isinstance(barrier, NeuralBarrier):
            self._shield = Shield(barrier)
        elif shield:
            raise InputError(f"{type(barrier).__name__} has no backup policy for the shield. Pass shield=False.")
        self._for_one = self._corrector("proxqp" if solver is None else solver, single=True)
        self._for_many = self._corrector("compiled" if solver is None else solver, single=False)

    @property
    def alpha(self) -> float:
        return self._alpha

    @property
    def margin(self) -> float:
        return self._margin

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that make this filter again from its barrier."""
        shield = self._shield is not None
        return {"shield": shield, "alpha": self._alpha, "margin": self._margin, "condition": self._condition}

    def _corrector(self, name: str, *, single: bool) -> Corrector:
        barrier, solver = self.barrier, make_solver(name)
        if isinstance(barrier, HasOwnCorrector):
            return barrier.corrector(name, self._alpha, self._margin)
        if single and type(barrier) is NeuralBarrier and self._condition == "discrete" and not barrier.disturbance:
            return SingleStateQp(barrier, solver, self._alpha, self._margin)
        return BarrierQp(barrier, solver, self._alpha, self._margin, self._condition)

    def __call__(self, state: Any, action: Any) -> tuple[Array, dict[str, Any]]:
        """Filter one action (n_u,) at one state (n_x,), or a batch (N, n_u) at (N, n_x).

        Returns the float32 action to execute, and diagnostics under the wrappers' keys. `barrier_value` and
        `in_safe_set` describe the state that the action leads to.
        """
        x = self._states(state)
        u = as_shaped(action, (*x.shape[:-1], self.system.n_u), "action")
        info = self._decide_one(x[None], u[None])[1] if x.ndim == 1 else self._decide(x, u).info()
        return info["executed_action"].copy(), info

    def in_safe_set(self, state: Any) -> Array:
        """Whether the filter, as configured, vouches for one state (n_x,) or each of a batch (N, n_x)."""
        x = self._states(state)
        return self._assess(x.reshape(-1, self.system.n_x))[1].reshape(x.shape[:-1])

    def _states(self, state: Any) -> Array:
        x, n_x = as_floats(state, "state"), self.system.n_x
        if x.ndim == 1 and len(x) == n_x and all_finite(x):
            return x
        return as_shaped(x, (len(x), n_x) if x.ndim == 2 else (n_x,), "state")

    def _assess(self, x: Array) -> tuple[Array, Array]:
        """The barrier's value at checked states (N, n_x), and whether the filter vouches for each."""
        value = self.barrier.worst(x, self.barrier.evaluate(x))
        if not all_finite(value):
            raise not_finite(self.barrier)
        return value, value <= -self._margin if self._shield is None else self._shield.risk(x) <= 0

    def _propose(self, x: Array, nominal: Array, corrector: Corrector) -> tuple[Proposal, Array, Array]:
        """The final proposal for checked float64 batches, its corrections, and the barrier's value after it.

        `nominal` is clipped in place.
        """
        system = self.system
        _admit(system.control_low, system.control_high, nominal)
        proposal = corrector.correct(x, nominal)
        if self._shield is not None:
            self._shield.guard(x, proposal)
        value, correction = self.barrier.worst(proposal.after, proposal.values), np.empty(len(x))
        if not _conclude(system.control_radius, nominal, proposal.action, value, proposal.status, correction):
            raise not_finite(self.barrier)
        return proposal, correction, value

    def _decide(self, x: Array, nominal: Array) -> Decision:
        proposal, correction, value = self._propose(x, nominal, self._for_many)
        vouched = value <= -self._margin if self._shield is None else proposal.status != BEST_EFFORT
        return Decision(nominal, proposal.action, correction, proposal.status, proposal.after, value, vouched)

    def _decide_one(self, x: Array, nominal: Array) -> tuple[Proposal, dict[str, Any]]:
        """`_decide` for a batch of one, with the diagnostics as Python's own numbers."""
        proposal, corrections, values = self._propose(x, nominal, self._for_one)
        correction, value, status = corrections.item(), values.item(), proposal.status.item()
        return proposal, {
            "nominal_action": nominal[0].astype(np.float32),
            "executed_action": proposal.action[0].astype(np.float32),
            "intervened": correction > 0,
            "correction": correction,
            "filter_status": STATUS_NAMES[status],
            "barrier_value": value,
            "in_safe_set": value <= -self._margin if self._shield is None else status != BEST_EFFORT,
        }
