"""The filter's decision, for one state or a batch. Everything that filters goes through `FilterCore.decide`."""

import math
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, all_finite
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.proposal import BEST_EFFORT, CORRECTED, PASSED, STATUS_NAMES, AllowsForErrors, Corrector
from pncbf_gym.filtering.qp import NOT_FINITE, not_finite
from pncbf_gym.filtering.shield import Shield
from pncbf_gym.filtering.uncertainty import Uncertainty

_STATUS_NAMES = np.array(STATUS_NAMES, dtype=object)
# The calls between two looks at whether the system's functions still read what they were compiled with.
_CALLS_BETWEEN_LOOKS = 250


class Decision(NamedTuple):
    """The filter's answer for a batch. `value` and `vouched` describe `after`, the predicted next states."""

    nominal: Array
    action: Array
    correction: Array
    status: Array
    after: Array
    value: Array
    vouched: Array
    covered: Array

    def status_names(self) -> Array:
        return _STATUS_NAMES[self.status]

    def info(self) -> dict[str, Any]:
        return {
            "nominal_action": self.nominal.astype(np.float32),
            "executed_action": self.action.astype(np.float32),
            "intervened": self.correction > 0,
            "correction": self.correction,
            "filter_status": self.status_names(),
            "barrier_value": self.value,
            "in_safe_set": self.vouched,
        }

    def info_of_one(self) -> dict[str, Any]:
        """`info` for a batch of one, in Python's own numbers."""
        correction = self.correction.item()
        return {
            "nominal_action": self.nominal[0].astype(np.float32),
            "executed_action": self.action[0].astype(np.float32),
            "intervened": correction > 0,
            "correction": correction,
            "filter_status": STATUS_NAMES[self.status.item()],
            "barrier_value": self.value.item(),
            "in_safe_set": self.vouched.item(),
        }


@kernel
def _admit(low: Array, high: Array, actions: Array) -> None:
    """Clip to the limits and round to float32, in place, so that what is checked is what is sent."""
    for n in range(len(actions)):
        for j in range(len(low)):
            actions[n, j] = np.float32(min(max(actions[n, j], low[j]), high[j]))


@kernel
def _conclude(radius: Array, nominal: Array, action: Array, status: Array, value: Array, correction: Array) -> bool:
    """Write each action's distance from the nominal one, in half-ranges, and return whether every row is sound."""
    sound = True
    for n in range(len(action)):
        square = 0.0
        for j in range(len(radius)):
            square += ((action[n, j] - nominal[n, j]) / radius[j]) ** 2
        correction[n] = math.sqrt(square)
        sound &= math.isfinite(square) and status[n] != NOT_FINITE and value[n] > -np.inf
        if square == 0 and status[n] == CORRECTED:
            status[n] = PASSED
    return sound


class FilterCore:
    """A barrier with its QP and its shield, on checked float64 batches. It remembers nothing of earlier steps.

    `correctors` are the QP for batches, then that for one state.
    """

    def __init__(
        self, barrier: Barrier, margin: float, correctors: list[Corrector], shield: Shield | None, errors: Uncertainty
    ) -> None:
        self.barrier, self.system, self.shield, self.declared = barrier, barrier.system, shield, errors
        self._own_margin, self._correctors, self._calls = margin, correctors, 0
        self._told = [corrector for corrector in correctors if isinstance(corrector, AllowsForErrors)]
        self.allow_for(errors)

    def allow_for(self, errors: Uncertainty) -> None:
        self.room, self._margin = errors.room, self._own_margin + errors.extra_margin
        for corrector in self._told:
            corrector.retune(self._margin, errors.disturbance)
        if self.shield is not None:
            self.shield.allow_for(errors)

    def decide(
        self,
        x: Array,
        nominal: Array,
        queue: Array | None = None,
        *,
        single: bool = False,
        covered: Array | None = None,
    ) -> Decision:
        """Filter the agent's actions `nominal` (N, n_u), which are clipped in place, at the states x (N, n_x).

        `queue` (N, delay, n_u) are the earlier actions that have yet to take effect. It is None for an exact model.
        `single` says that the caller has one state, not a batch that happens to be of one. It picks the solver.
        `covered` (N,) are the backup policy's steps from each state that the shield has simulated, and found safe.
        """
        system, ahead = self.system, x
        self._calls += 1
        if self._calls % _CALLS_BETWEEN_LOOKS == 1:
            system.model.functions.warn_of_changes()

        # 1. Clip and round the action, and predict the state at which it will take effect.
        _admit(system.control_low, system.control_high, nominal)
        if system.choices is not None:
            np.rint(nominal, out=nominal)
        for step in range(0 if queue is None else queue.shape[1]):
            ahead = system.step_rows(ahead, queue[:, step])  # type: ignore[index]
        # 2. The CBF-QP: pass it, or find the nearest one that meets the barrier's condition, or use the backup's.
        action, status, after, values = proposal = self._correctors[single].correct(ahead, nominal)
        # 3. The shield: keep that if the backup policy can follow it up safely, or else move toward the backup's.
        if self.shield is None:
            covered = np.zeros(len(x), np.int64)
        else:
            covered = self.shield.guard(x, queue, ahead, nominal, proposal, covered)

        value, correction = self.barrier.worst(after, values), np.empty(len(x))
        if not _conclude(system.control_radius, nominal, action, status, value, correction):
            raise not_finite(self.barrier)
        vouched = value <= -self._margin if self.shield is None else status != BEST_EFFORT
        return Decision(nominal, action, correction, status, after, value, vouched, covered)

    def passes(self, x: Array, queue: Array | None) -> Array:
        """For each state (N, n_x), which of the K discrete actions would go through unchanged: (N, K).

        Where none would, those that would act in their place count, so that an agent always has one to take.
        """
        choices = np.asarray(self.system.choices)
        queue = None if queue is None else queue.repeat(len(choices), axis=0)
        acted = self.decide(x.repeat(len(choices), axis=0), np.tile(choices, (len(x), 1)), queue).action
        same = (acted.reshape(len(x), len(choices), 1, -1) == choices).all(axis=3)
        kept = same.diagonal(axis1=1, axis2=2)
        return np.where(kept.any(axis=1, keepdims=True), kept, same.any(axis=1))

    def assess(self, x: Array) -> tuple[Array, Array]:
        """The barrier's value at each state (N, n_x), and whether the filter vouches for it."""
        value = self.barrier.worst(x, self.barrier.evaluate(x))
        if not all_finite(value):
            raise not_finite(self.barrier)
        return value, value <= -self._margin if self.shield is None else self.shield.vouches(x)
