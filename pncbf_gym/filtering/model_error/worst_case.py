"""Planners that roll out several cases of the errors, and judge each plan by its worst case.

The first case has no errors, and gives the plan its steps.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.network import beyond, feature_bounds
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.model_error.estimator import after_queue
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.planner import RobustPlanner
from pncbf_gym.plans.backup import seeds_for
from pncbf_gym.plans.detours import Adversary
from pncbf_gym.plans.plan import Plan
from pncbf_gym.plans.terminal import TerminalSet

_TARGETS = 3  # The limits that the adversary attacks. With the case that has no errors, they fill the vector lanes.
_SWITCHES = 12  # How often in a horizon the adversary may change the signs of the errors.
_CORNERS = 6  # The constant errors that are tried where there is no adversary.
# V is distrusted if a rollout exceeds it by `_V_TOLERANCE`, and comes within `_NEAR_LIMIT` of a limit. Both are levels.
_V_TOLERANCE = 0.05
_NEAR_LIMIT = 0.45
_SAMPLES = 8  # The rollouts of a random model from each state.
# The standard deviations that must fit between the mean of those rollouts and each limit. So few samples say little of
# the tails, and an agent tries its luck at every step.
_DEVIATIONS = 5.0


def _worst_of(plans: Plan, cases: int) -> Plan:
    """Return the first of each state's `cases` plans, with the verdict of the worst of them."""
    return plans.of(np.arange(0, len(plans.worst), cases))._replace(
        worst=plans.worst.reshape(-1, cases).max(axis=1),
        time_left=plans.time_left.reshape(-1, cases).min(axis=1),
        ending=plans.ending.reshape(-1, cases).min(axis=1),
        violation=plans.violation.reshape(-1, cases).min(axis=1),
    )


def _scatters_too_near(courses: Array, h_scale: Array) -> Array:
    """Return whether the mean level is ever too few deviations from a limit, given h as (N, samples, steps, n_h).

    Each step is judged apart. Peaks would not do: where most lie at the start, they hide how far the others scatter.
    A step that not all samples reached has NaN, and passes.
    """
    with np.errstate(all="ignore"):
        mean = courses.mean(axis=1) / h_scale
        spread = courses.std(axis=1, ddof=1) / h_scale
        return np.asarray((np.arcsinh(mean) + _DEVIATIONS * spread / np.sqrt(1 + mean**2) > 0).any(axis=(1, 2)))


@kernel
def _contradicts_v(values: Array, h: Array, peaks: Array, h_scale: Array) -> Array:
    """Return where V calls a state lost, or misses a close call that the `peaks` of its rollout show."""
    found = np.zeros(len(values), np.bool_)
    for n in range(len(values)):
        for i in range(len(h_scale)):
            expected = max(values[n, i], math.asinh(h[n, i] / h_scale[i])) + _V_TOLERANCE
            found[n] |= values[n, i] > 0 or math.asinh(peaks[n, i] / h_scale[i]) > max(expected, -_NEAR_LIMIT)
    return found


class WorstCasePlanner(RobustPlanner):
    """Has a case for each sample of a random model, and for each way to miss cycles."""

    def __init__(self, barrier: Barrier, errors: Uncertainty, tightening: float) -> None:
        super().__init__(barrier, errors, tightening)
        self._samples = _SAMPLES if errors.random else 1
        # Each row is the steps for which the chosen action is held, and those for which each later one is. One case
        # misses no cycle. The others miss all that they may, and differ in when the backup policy first acts.
        holds = [(1, 1)]
        if errors.missed:
            holds += [(first, 1 + errors.missed) for first in range(1, 2 + errors.missed)]
        self._holds = np.array(holds, float)
        self._cases = self._samples * len(holds)

    def _plan(self, request: Request, first: Array, **detours: Any) -> Plan:
        if self.errors.random:  # Where the actions in flight lead is a matter of chance, so those steps count too.
            detours.pop("unjudged", None)
        return self._worst_case(request, first, 1, **detours)

    def _worst_case(self, request: Request, first: Array, variants: int, **detours: Any) -> Plan:
        """Roll out each case in so many `variants`. A state's rows go by holds, then by variant, then by sample."""
        cases = variants * self._cases
        rows = len(first) * cases
        if self.errors.missed:
            detours["holds"] = np.tile(self._holds.repeat(variants * self._samples, axis=0), (len(first), 1))
        if self.errors.random:
            detours["seeds"] = seeds_for(request.x, cases)
            detours["course"] = np.full((rows, self.system.horizon + 1, self.system.n_h), np.nan)
        plans = super()._plan(request.repeated(cases), first.repeat(cases, axis=0), **detours)
        if self.errors.random:
            courses = detours["course"].reshape(-1, self._samples, *detours["course"].shape[1:])
            worst = plans.worst[:: self._samples]
            np.maximum(worst, 0.0, out=worst, where=_scatters_too_near(courses, self.terminal_set.h_scale))
        return _worst_of(plans, cases)

    @cached_property
    def _sizes(self) -> Array:
        """The errors of each control and of each state in a step, and then of each reading, (n_u + 2 n_x,)."""
        return self.errors.inflation * self.errors.bounds(self.system)


class AdversaryPlanner(WorstCasePlanner):
    """Adds bounded errors that follow the slopes of V, against each of the limits that V puts nearest.

    One case has no errors, since any push is a help where the backup policy wavers between two ways out.
    """

    def _plan(self, request: Request, first: Array, **detours: Any) -> Plan:
        barrier = self._barrier
        assert barrier.adversary is not None
        values = np.fmin(barrier.evaluate(after_queue(self.system, request.x, first)), np.inf)
        variants = min(_TARGETS, values.shape[1]) + 1
        targets = np.full((len(first), variants), -1, np.int64)
        targets[:, 1:] = (-values).argsort(axis=1)[:, :_TARGETS]
        targets = np.tile(targets.repeat(self._samples, axis=1), len(self._holds))
        every = math.ceil(self.system.horizon / _SWITCHES)
        adversary = Adversary(barrier.adversary.address, barrier.parameters, every, self._sizes)
        plans = self._worst_case(request, first, variants, attack=(adversary, targets.ravel()))
        np.maximum(plans.worst, 0.0, out=plans.worst, where=self._is_misled(request.x, values, plans))
        return plans

    @cached_property
    def _sampled_features(self) -> Array:
        return feature_bounds(self.system, lenient=False)

    def _is_misled(self, x: Array, values: Array, plans: Plan) -> Array:
        """Return where V may have misled the adversary. Such a plan is not certified.

        That is where the rollout with no errors contradicts V, or comes back from far beyond the states that V was
        trained on, as when an integrator unwinds. A state that stays out there does no harm.
        """
        system = self.system
        misled = _contradicts_v(values, system.h(x), plans.peaks, self.terminal_set.h_scale)
        starts_far = beyond(self._sampled_features, system.features(x))
        if starts_far.any():
            ends_far = beyond(self._sampled_features, system.features(plans.last))
            misled |= (starts_far & ~ends_far).any(axis=1)
        return misled


class CornerPlanner(WorstCasePlanner):
    """Adds constant bounded errors at some corners of their box, in opposite pairs. It needs no slopes of V."""

    @cached_property
    def _corners(self) -> Array:
        """The errors at each corner, (_CORNERS, n_u + 2 n_x)."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS // 2, len(self._sizes)))
        signs[0] = 1.0
        signs[1, : self.system.n_u] = -1.0
        return np.vstack([signs, -signs]) * self._sizes

    def _plan(self, request: Request, first: Array, **detours: Any) -> Plan:
        plans = self._worst_case(request, first, 1)
        # A plan that fails with no errors needs no further rollouts.
        rows = np.delete(np.arange(len(first)), self.refused(plans))
        if len(rows):
            pushed = self._at_corners(request.of(rows), first[rows])
            plans.worst[rows] = np.maximum(plans.worst[rows], pushed.worst)
            for name in ("time_left", "ending", "violation"):
                getattr(plans, name)[rows] = np.minimum(getattr(plans, name)[rows], getattr(pushed, name))
        return plans

    def _cornered(self, request: Request) -> tuple[Request, Array]:
        """Return each state once for each corner, moved by that corner's noise, and the pushes of its rollout."""
        pushes, shifts = np.hsplit(np.tile(self._corners, (len(request.x), 1)), [self.system.n_u + self.system.n_x])
        cases = request.repeated(_CORNERS)
        return cases._replace(x=cases.x + shifts), pushes

    def _at_corners(self, request: Request, first: Array) -> Plan:
        """Return each state's plan with the verdict of the worst corner."""
        cases, pushes = self._cornered(request)
        plans = self._worst_case(cases, first.repeat(_CORNERS, axis=0), 1, pushes=pushes.repeat(self._cases, axis=0))
        return _worst_of(plans, _CORNERS)

    def roll_out(self, request: Request, chosen: Array, terminal: TerminalSet, **detours: Any) -> Plan:
        """Roll out as `Planner.roll_out` does. A `course` of h gets what the worst corner adds to it.

        A correction that aimed at the bare limits would never be certified. Neighbouring rows with the same state are
        tries of similar actions, so the corners are rolled out for the first of them alone.
        """
        plans = super().roll_out(request, chosen, terminal, **detours)
        if "course" in detours:
            course = detours["course"]
            is_first = np.append(True, (request.x[1:] != request.x[:-1]).any(axis=1))
            cases, pushes = self._cornered(request.of(np.flatnonzero(is_first)))
            pushed = np.full((len(pushes), *course.shape[1:]), np.nan)
            super().roll_out(cases, chosen[is_first].repeat(_CORNERS, axis=0), terminal, pushes=pushes, course=pushed)
            added = pushed.reshape(-1, _CORNERS, *course.shape[1:]).max(axis=1) - course[is_first]
            course += np.fmax(added, 0.0)[is_first.cumsum() - 1]
        return plans
