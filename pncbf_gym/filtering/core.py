"""The filter's decision, for one state or a batch. Everything that filters goes through `FilterCore.decide`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.filtering.estimator import after_queue
from pncbf_gym.filtering.proposal import BEST_EFFORT, CORRECTED, PASSED, STATUS_NAMES, Corrector, Proposal, Request
from pncbf_gym.filtering.qp import NOT_FINITE, not_finite
from pncbf_gym.filtering.shield import Shield
from pncbf_gym.filtering.uncertainty import Uncertainty
from pncbf_gym.models.actions import Actions
from pncbf_gym.models.system import System

_STATUS_NAMES = np.array(STATUS_NAMES, dtype=object)


class Decision(NamedTuple):
    """The filter's answer for a batch. `value` and `vouched` describe `after`, the predicted next states.

    `covered` is that of the next `Request`, if it is made at those states.
    """

    nominal: Array
    action: Array
    correction: Array
    status: Array
    after: Array
    value: Array
    vouched: Array
    covered: Array | None

    def info(self, actions: Actions) -> dict[str, Any]:
        return {
            "nominal_action": actions.for_env(self.nominal),
            "executed_action": actions.for_env(self.action),
            "intervened": self.correction > 0,
            "correction": self.correction,
            "filter_status": _STATUS_NAMES[self.status],
            "barrier_value": self.value,
            "in_safe_set": self.vouched,
        }

    def info_of_one(self, actions: Actions) -> dict[str, Any]:
        """`info` for a batch of one, in Python's own numbers."""
        correction = self.correction.item()
        return {
            "nominal_action": actions.for_env(self.nominal[0]),
            "executed_action": actions.for_env(self.action[0]),
            "intervened": correction > 0,
            "correction": correction,
            "filter_status": STATUS_NAMES[self.status.item()],
            "barrier_value": self.value.item(),
            "in_safe_set": self.vouched.item(),
        }


@kernel
def _conclude(
    radius: Array,
    highest: float,
    nominal: Array,
    action: Array,
    status: Array,
    value: Array,
    out: Array,
    vouched: Array,
) -> bool:
    """Write each action's distance from the nominal one, in half-ranges, and whether its next state is vouched for.

    `highest` is the value up to which it is, or NaN to go by the shield's status. Returns whether every row is sound.
    """
    sound = True
    for n in range(len(action)):
        square = 0.0
        for j in range(len(radius)):
            square += ((action[n, j] - nominal[n, j]) / radius[j]) ** 2
        out[n], vouched[n] = math.sqrt(square), status[n] != BEST_EFFORT if math.isnan(highest) else value[n] <= highest
        sound &= math.isfinite(square) and status[n] != NOT_FINITE and value[n] > -np.inf
        if square == 0 and status[n] == CORRECTED:
            status[n] = PASSED
    return sound


@dataclass(frozen=True)
class FilterCore:
    """A barrier with its QP and its shield, on checked float64 batches. It remembers nothing of earlier steps.

    `correctors` are the QP for batches, then that for one state. With the `shield_first`, the QP is asked only
    about an action that the shield refuses.
    """

    system: System
    barrier: Barrier
    margin: float
    correctors: list[Corrector]
    shield: Shield | None
    errors: Uncertainty
    shield_first: bool = False

    def allowing_for(self, errors: Uncertainty) -> "FilterCore":
        return replace(self, shield=self.shield and self.shield.allowing_for(errors), errors=errors)

    def decide(self, request: Request, single: bool = False) -> Decision:
        """Filter the agent's actions, which are clipped in place.

        `single` says that the caller has one state, not a batch that happens to be of one. It picks the solver.
        """
        system, nominal = self.system, request.nominal
        # 1. Clip and round the action, and predict the state at which it will take effect.
        system.actions.admit(nominal)
        ahead = after_queue(system, request.x, request.queue) if self.errors.delay else request.x
        # 2. The CBF-QP: pass it, or find the nearest one that meets the barrier's condition, or use the backup's.
        # 3. The shield: keep that if the backup policy can follow it up safely, or else let the backup act.
        # The shield can miss the worst bounded error, so under such errors the QP always has its say.
        corrector = self.correctors[single]
        if self.shield is not None and self.shield_first and (self.errors.random or not self.errors.needs_room):
            proposal = Proposal.taking(self.barrier, ahead, nominal)
            covered: Array | None = self.shield.guard(request, ahead, proposal, corrector)
        else:
            proposal = corrector.correct(ahead, nominal, self.errors, request.episodes)
            covered = None if self.shield is None else self.shield.guard(request, ahead, proposal)
        if request.allowed is not None and self._make_legal(ahead, request.allowed, proposal):
            covered = None

        action, status, after, values = proposal
        value, correction, vouched = self.barrier.worst(after, values), np.empty(len(after)), np.empty(len(after), bool)
        highest = self._highest if self.shield is None else math.nan
        if not _conclude(system.control_radius, highest, nominal, action, status, value, correction, vouched):
            raise not_finite(self.barrier)
        return Decision(nominal, action, correction, status, after, value, vouched, covered)

    def _make_legal(self, x: Array, allowed: Array, proposal: Proposal) -> bool:
        """Replace each action that the env forbids by the nearest safe one that it allows, or else by the nearest.

        Returns whether any was replaced.
        """
        choices = np.asarray(self.system.choices)
        distances = (((choices - proposal.action[:, None]) / self.system.control_radius) ** 2).sum(axis=2)
        for row in np.flatnonzero(illegal := ~(allowed & (distances == 0)).any(axis=1)):
            options = choices[allowed[row]][distances[row, allowed[row]].argsort(kind="stable")]
            tried = Proposal.taking(self.barrier, x[row, None].repeat(len(options), axis=0), options)
            safe = self._is_inside(tried.after) if self.shield is None else self.shield.vouches(tried.after)
            tried.status[:] = max(proposal.status[row], CORRECTED) if safe.any() else BEST_EFFORT
            proposal.put(np.array([row]), tried.of(np.array([safe.argmax()])))
        return bool(illegal.any())

    @cached_property
    def _highest(self) -> float:
        return -self.margin - self.errors.extra_margin

    def _is_inside(self, x: Array) -> Array:
        return self.barrier.worst(x, self.barrier.evaluate(x)) <= self._highest

    def passes(self, x: Array, queue: Array, allowed: Array | None = None) -> Array:
        """For each state (N, n_x), which of the K discrete actions would go through unchanged: (N, K).

        Where none would, those that would act in their place count, so that an agent always has one to take.
        """
        choices, count = np.asarray(self.system.choices), len(x)
        x, queue, none = (array.repeat(len(choices), axis=0) for array in (x, queue, np.full(count, -1)))
        allowed = None if allowed is None else allowed.repeat(len(choices), axis=0)
        acted = self.decide(Request(x, np.tile(choices, (count, 1)), queue, None, none, allowed)).action
        same = (acted.reshape(count, len(choices), 1, -1) == choices).all(axis=3)
        kept = same.diagonal(axis1=1, axis2=2)
        return np.where(kept.any(axis=1, keepdims=True), kept, same.any(axis=1))

    def assess(self, x: Array, queue: Array | None = None) -> tuple[Array, Array]:
        """The barrier's value at each state (N, n_x), and whether the filter vouches for it, with this `queue`."""
        value = self.barrier.worst(x, self.barrier.evaluate(x))
        if not all_finite(value):
            raise not_finite(self.barrier)
        if self.shield is not None:
            return value, self.shield.vouches(x, queue)
        inside = value <= self._highest
        return value, inside if queue is None else inside & self._is_inside(after_queue(self.system, x, queue))
