"""The filter's decision, for one state or a batch. Everything that filters goes through `FilterCore.decide`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.model_error.estimator import after_queue
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BEST_EFFORT, CORRECTED, PASSED, Corrector, Proposal, Request
from pncbf_gym.filtering.qp.discrete import NOT_FINITE, not_finite
from pncbf_gym.filtering.shield.offer import Corrections
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.reasons import Reasons
from pncbf_gym.filtering.shield.shield import Shield, shield_for
from pncbf_gym.models.system import System
from pncbf_gym.plans.plan import FAILED, Plan


@hot_kernel
def _conclude(
    radius: Array,
    highest: float,
    nominal: Array,
    action: Array,
    status: Array,
    value: Array,
    correction: Array,
    safe: Array,
) -> bool:
    """Write each action's `correction`, and whether its next state is `safe`. Return whether all numbers are sound.

    A state is safe up to the value `highest`. If that is NaN, it is safe unless the shield has made a best effort.
    """
    is_sound = True
    for n in range(len(action)):
        square = 0.0
        for j in range(len(radius)):
            square += ((action[n, j] - nominal[n, j]) / radius[j]) ** 2
        correction[n] = math.sqrt(square)
        if math.isnan(value[n]):
            value[n] = np.inf
        safe[n] = status[n] != BEST_EFFORT if math.isnan(highest) else value[n] <= highest
        is_sound &= math.isfinite(square) and status[n] != NOT_FINITE and value[n] > -np.inf
        if square == 0 and status[n] == CORRECTED:
            status[n] = PASSED
    return is_sound


@dataclass(frozen=True)
class FilterCore:
    """A barrier with its QP and its shield, on checked float64 batches. It remembers nothing of earlier steps.

    Attributes:
        correctors: The QP for batches, and then that for one state.
        offers: The corrections that the shield may try, for batches and for one state. None stands for no QP.
        shield: Whether there is a shield.
        shield_first: Whether the QP is asked only about an action that the shield refuses.
        shield_margin: The least distance that the shield keeps from the limits, in levels.
    """

    system: System
    barrier: Barrier
    margin: float
    correctors: list[Corrector]
    offers: list[Corrections | None]
    errors: Uncertainty
    shield: bool
    shield_first: bool = False
    shield_margin: float = 0.0

    def allowing_for(self, errors: Uncertainty) -> "FilterCore":
        """Return the same filter for other errors."""
        return replace(self, errors=errors)

    @cached_property
    def _shields(self) -> list[Shield]:
        return [shield_for(self.barrier, self.errors, self.shield_margin, qp, self.shield_first) for qp in self.offers]

    @cached_property
    def _reasons(self) -> Reasons:
        return Reasons(self.barrier)

    @cached_property
    def _highest_safe_value(self) -> float:
        return -self.margin - self.errors.extra_margin

    @property
    def planner(self) -> Planner:
        """The planner that certifies the agent's own actions."""
        return self._shields[0].strict

    def fallback(self, request: Request) -> Plan:
        """Return the backup policy's plan from each state. It has FAILED unless the shield could fall back on it."""
        shield = self._shields[0]
        return shield._replace(starts=shield.lenient).admit(request)

    def decide(self, request: Request, single: bool = False, explains: bool = False) -> Decision:
        """Filter the agent's actions, which are clipped in place.

        Args:
            single: Whether the caller has one state, and not a batch that happens to be of one. It picks the solver.
            explains: Whether the decision must give the reason for each correction.
        """
        actions = self.system.actions
        actions.admit(request.nominal)
        plan = reasons = None
        if self.shield:
            plan, status, values, reasons = self._shields[single].decide(request)
            action, after = plan.take(request.queue.shape[1])
            if request.allowed is not None:  # A copy of the env has done the same with the backup policy's action.
                action = actions.nearest_allowed(action[:, None], request.allowed)[:, 0]
            if values is None:
                values = self.barrier.along(plan, after)
        else:
            action, status, after, values = self._by_qp_alone(request, self.correctors[single])
        lacks_reasons = reasons is None and explains
        if reasons is None:
            reasons = np.zeros((len(after), 2))
        decision = self.conclude(request.nominal, Proposal(action, status, after, values), reasons, plan)
        if lacks_reasons:
            rows = decision.correction.nonzero()[0]
            if len(rows):
                reasons[rows] = self._reasons(request if len(rows) == len(after) else request.of(rows))
        return decision

    def conclude(self, nominal: Array, chosen: Proposal, reasons: Array, plan: Plan | None) -> Decision:
        """Return the decision for the `chosen` actions. Raise if any of its numbers is not sound."""
        action, status, after, values = chosen
        value = self.barrier.worst(after, values)
        correction = np.empty(len(after))
        safe = np.empty(len(after), bool)
        highest = math.nan if self.shield else self._highest_safe_value
        if not _conclude(self.system.control_radius, highest, nominal, action, status, value, correction, safe):
            raise not_finite(self.system)
        return Decision(nominal, action, correction, status, after, value, safe, reasons, plan)

    def warm_up(self, request: Request) -> None:
        """Go down every path once, so that nothing is left to compile or import."""
        self._reasons(request)
        if not self.shield:
            return
        for single, shield in enumerate(self._shields):
            stored = self.decide(request, bool(single)).plan
            for offer, planner, _ in shield.candidates:
                offer(planner, request._replace(stored=stored))
            if corrections := self.offers[single]:  # Under a low alpha, a safe action does not get as far as the QP.
                corrections(shield.strict, request, refused=True)

    def _by_qp_alone(self, request: Request, qp: Corrector) -> Proposal:
        """Return the QP's actions. One that the env forbids gives way to the nearest that is allowed, and safe."""
        x = after_queue(self.system, request.x, request.queue)
        proposal = qp.correct(x, request.nominal, self.errors, request.episodes)
        allowed = request.allowed
        choices = self.system.choices
        if allowed is None or choices is None:
            return proposal
        distances = (((choices - proposal.action[:, None]) / self.system.control_radius) ** 2).sum(axis=2)
        for row in np.flatnonzero(~(allowed & (distances == 0)).any(axis=1)):
            options = choices[allowed[row]][distances[row, allowed[row]].argsort(kind="stable")]
            tried = Proposal.taking(self.barrier, x[row, None].repeat(len(options), axis=0), options)
            safe = self._is_inside(tried.after)
            tried.status[:] = max(proposal.status[row], CORRECTED) if safe.any() else BEST_EFFORT
            proposal.put(np.array([row]), tried.of(np.array([safe.argmax()])))
        return proposal

    def _is_inside(self, x: Array) -> Array:
        return self.barrier.worst(x, self.barrier.evaluate(x)) <= self._highest_safe_value

    def passes(self, request: Request) -> Array:
        """Return which of the K discrete actions would go through unchanged at each state, (N, K).

        Where none would, those that would act in their place count, so that an agent always has one to take.
        """
        choices = np.asarray(self.system.choices)
        count = len(request.x)
        every_choice = request.repeated(len(choices))._replace(nominal=np.tile(choices, (count, 1)))
        acted = self.decide(every_choice).action
        same = (acted.reshape(count, len(choices), 1, -1) == choices).all(axis=3)
        kept = same.diagonal(axis1=1, axis2=2)
        return np.where(kept.any(axis=1, keepdims=True), kept, same.any(axis=1))

    def assess(self, request: Request, queue: Array | None = None) -> tuple[Array, Array, Plan | None]:
        """Return the barrier's value at each state, whether that is in the safe set as a start, and the plan from it.

        The request's actions, queue and budget play no part. With no `queue`, the middle action is in flight.
        """
        x = request.x
        plan = None
        if self.shield:
            if queue is None:
                queue = np.tile(self.system.control_centre, (len(x), self.errors.delay, 1))
            plan = self._shields[0].admit(request._replace(queue=queue, budget=None))
        value = self.barrier.worst(x, self.barrier.along(plan, x))
        if not all_finite(value):
            raise not_finite(self.system)
        if plan is not None:
            return value, plan.ending != FAILED, plan
        inside = value <= self._highest_safe_value
        if queue is not None:
            inside &= self._is_inside(after_queue(self.system, x, queue))
        return value, inside, None

    def is_safe(self, x: Array) -> Array:
        """Return whether each state of the model is in the safe set."""
        return self.assess(Request(x, x, x))[1]
