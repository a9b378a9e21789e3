"""The filter's decision, for one state or a batch. Everything that filters goes through `FilterCore.decide`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.filtering.model_error.estimator import after_queue
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BEST_EFFORT, CORRECTED, PASSED, STATUS_NAMES, Corrector, Proposal, Request
from pncbf_gym.filtering.qp.discrete import NOT_FINITE, not_finite
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.reasons import Reasons
from pncbf_gym.filtering.shield.shield import Shield, shield_for
from pncbf_gym.models.system import System
from pncbf_gym.plans.plan import FAILED, Plan

_STATUS_NAMES = np.array(STATUS_NAMES, dtype=object)


class Decision(NamedTuple):
    """The filter's answer for a batch. `value` and `safe` describe `after`, the states that its actions lead to.

    `reasons` (N, 2) are the limit and the steps until it, where an action was changed and that was asked for. `plan`
    is the shield's, if there is one.
    """

    nominal: Array
    action: Array
    correction: Array
    status: Array
    after: Array
    value: Array
    safe: Array
    reasons: Array
    plan: Plan | None

    def info(self, system: System, budget: Budget | None) -> dict[str, Any]:
        actions, changed = system.actions, self.correction > 0
        names = np.array([*system.constraint_names, None], object)
        return {
            "nominal_action": actions.for_env(self.nominal),
            "executed_action": actions.for_env(self.action),
            "intervened": changed,
            "correction": self.correction,
            "filter_status": _STATUS_NAMES[self.status],
            "barrier_value": self.value,
            "in_safe_set": self.safe,
            "limit": names[np.where(changed, self.reasons[:, 0], -1).astype(int)],
            "time_to_limit": np.where(changed, self.reasons[:, 1] * system.dt, np.inf),
            **({} if budget is None else {"out_of_time": np.full(len(changed), budget.ran_out)}),
        }

    def info_of_one(self, system: System, budget: Budget | None) -> dict[str, Any]:
        """`info` for a batch of one, in Python's own numbers."""
        actions, correction = system.actions, self.correction.item()
        limit, steps = self.reasons[0].tolist() if correction else (None, math.inf)
        return {
            "nominal_action": actions.for_env(self.nominal[0]),
            "executed_action": actions.for_env(self.action[0]),
            "intervened": correction > 0,
            "correction": correction,
            "filter_status": STATUS_NAMES[self.status.item()],
            "barrier_value": self.value.item(),
            "in_safe_set": self.safe.item(),
            "limit": None if limit is None else system.constraint_names[int(limit)],
            "time_to_limit": steps * system.dt,
            **({} if budget is None else {"out_of_time": budget.ran_out}),
        }


@hot_kernel
def _conclude(
    radius: Array,
    highest: float,
    nominal: Array,
    action: Array,
    status: Array,
    value: Array,
    out: Array,
    safe: Array,
) -> bool:
    """Write each action's distance from the nominal one, in half-ranges, and whether its next state is in the safe set.

    `highest` is the value up to which it is, or NaN to go by the shield's status. Returns whether every row is sound.
    """
    sound = True
    for n in range(len(action)):
        square, value[n] = 0.0, value[n] if value[n] < np.inf else np.inf
        for j in range(len(radius)):
            square += ((action[n, j] - nominal[n, j]) / radius[j]) ** 2
        out[n], safe[n] = math.sqrt(square), status[n] != BEST_EFFORT if math.isnan(highest) else value[n] <= highest
        sound &= math.isfinite(square) and status[n] != NOT_FINITE and value[n] > -np.inf
        if square == 0 and status[n] == CORRECTED:
            status[n] = PASSED
    return sound


@dataclass(frozen=True)
class FilterCore:
    """A barrier with its QP and its shield, on checked float64 batches. It remembers nothing of earlier steps.

    Attributes:
        correctors: The QP for batches, then that for one state.
        offers: What the shield gets from the QP, likewise.
        shield: Whether there is one.
        shield_first: Whether the QP is asked only about an action that the shield refuses.
        shield_margin: The least distance that the shield keeps from the limits, in levels.
    """

    system: System
    barrier: Barrier
    margin: float
    correctors: list[Corrector]
    offers: list[Any]
    errors: Uncertainty
    shield: bool
    shield_first: bool = False
    shield_margin: float = 0.0

    def allowing_for(self, errors: Uncertainty) -> "FilterCore":
        return replace(self, errors=errors)

    @cached_property
    def _shields(self) -> list[Shield]:
        return [shield_for(self.barrier, self.errors, self.shield_margin, qp, self.shield_first) for qp in self.offers]

    @property
    def planner(self) -> Planner:
        """That of the agent's own actions."""
        return self._shields[0].candidates[0].planner

    def decide(self, request: Request, single: bool = False, explains: bool = False) -> Decision:
        """Filter the agent's actions, which are clipped in place.

        `single` says that the caller has one state, not a batch that happens to be of one. It picks the solver.
        With `explains`, it has reasons.
        """
        system, nominal = self.system, request.nominal
        system.actions.admit(nominal)
        if self.shield:
            plan, status, values, reasons = self._shields[single].decide(request)
            action, after = plan.take(request.queue.shape[1])
            if request.allowed is not None:  # As a copy of the env has taken the backup policy's.
                action = system.actions.nearest_allowed(action[:, None], request.allowed)[:, 0]
            values = self.barrier.along(plan, after) if values is None else values
        else:
            plan, reasons = None, None
            action, status, after, values = self._by_qp_alone(request, self.correctors[single])
        known = np.zeros((len(after), 2)) if reasons is None else reasons
        decision = self.conclude(nominal, action, status, after, values, known, plan)
        if reasons is None and explains and len(rows := decision.correction.nonzero()[0]):
            known[rows] = self._reasons(request if len(rows) == len(after) else request.of(rows))
        return decision

    def conclude(
        self, nominal: Array, action: Array, status: Array, after: Array, values: Array, reasons: Array, plan: Any
    ) -> Decision:
        value, correction, safe = self.barrier.worst(after, values), np.empty(len(after)), np.empty(len(after), bool)
        highest = math.nan if self.shield else self._highest
        if not _conclude(self.system.control_radius, highest, nominal, action, status, value, correction, safe):
            raise not_finite(self.system)
        return Decision(nominal, action, correction, status, after, value, safe, reasons, plan)

    def warm_up(self, request: Request) -> None:
        """Go down every path once, so that nothing is left to compile or import."""
        self._reasons(request)
        for single, shield in enumerate(self._shields if self.shield else ()):
            stored = self.decide(request, bool(single)).plan
            for offer, planner, _ in shield.candidates:
                offer(planner, request._replace(stored=stored))

    @cached_property
    def _reasons(self) -> Reasons:
        return Reasons(self.barrier)

    def _by_qp_alone(self, request: Request, qp: Corrector) -> Proposal:
        """An action that the env forbids is replaced by the nearest safe one that it allows, or else by the nearest."""
        x, allowed, choices = after_queue(self.system, request.x, request.queue), request.allowed, self.system.choices
        proposal = qp.correct(x, request.nominal, self.errors, request.episodes)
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

    @cached_property
    def _highest(self) -> float:
        return -self.margin - self.errors.extra_margin

    def _is_inside(self, x: Array) -> Array:
        return self.barrier.worst(x, self.barrier.evaluate(x)) <= self._highest

    def passes(self, request: Request) -> Array:
        """For each state, which of the K discrete actions would go through unchanged: (N, K).

        Where none would, those that would act in their place count, so that an agent always has one to take.
        """
        choices, count = np.asarray(self.system.choices), len(request.x)
        acted = self.decide(request.repeated(len(choices))._replace(nominal=np.tile(choices, (count, 1)))).action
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
            middle = np.tile(self.system.control_centre, (len(x), self.errors.delay, 1))
            plan = self._shields[0].admit(request._replace(queue=middle if queue is None else queue, budget=None))
        if not all_finite(value := self.barrier.worst(x, self.barrier.along(plan, x))):
            raise not_finite(self.system)
        if plan is not None:
            return value, plan.ending != FAILED, plan
        inside = value <= self._highest
        return value, inside if queue is None else inside & self._is_inside(after_queue(self.system, x, queue)), None

    def is_safe(self, x: Array) -> Array:
        """Whether each state of the model is in the safe set."""
        return self.assess(Request(x, x, x))[1]
