"""Plans that begin with given actions: on the plain model, or against the worst errors that can be found."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.network import beyond, feature_bounds
from pncbf_gym.compiled.jit import hot_kernel, kernel
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.filtering.model_error.estimator import after_queue
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.plans.backup import dice_for
from pncbf_gym.plans.detours import Adversary
from pncbf_gym.plans.plan import IN_TERMINAL_SET, Plan
from pncbf_gym.plans.terminal import TerminalSet

# Under errors: how many limits are attacked, which with the rollout that has no errors fills the vector lanes; and how
# often in a horizon the adversary may change its signs.
_TARGETS, _SWITCHES = 3, 12
_CORNERS = 6  # The constant errors that are tried in its place where a barrier has no slopes.
# In levels: a rollout that passes the barrier's value by the first, and comes within the second of a limit, belies it.
_MISSED, _CLOSE = 0.05, 0.45
# Of a random model: the rollouts from each state, and the standard deviations that must fit between their mean and each
# limit. So few say little of the tails, and an agent tries its luck at every step.
_SAMPLES, _DEVIATIONS = 8, 5.0


@hot_kernel
def _find_refused(ending: Array, worst: Array, highest: float, rows: Array) -> int:
    count = 0
    for row in range(len(worst)):
        rows[count] = row
        count += not (ending[row] >= IN_TERMINAL_SET and worst[row] <= highest)
    return count


@kernel
def _keep_worst(cases: int, worst: Array, time_left: Array, ending: Array, violation: Array) -> None:
    """Make the first of each state's `cases` rollouts stand for them all."""
    for first in range(0, len(worst), cases):
        worst[first], time_left[first] = worst[first : first + cases].max(), time_left[first : first + cases].min()
        ending[first], violation[first] = ending[first : first + cases].min(), violation[first : first + cases].min()


def _is_chancy(courses: Array, h_scale: Array) -> Array:
    """From h in `courses` (N, samples, steps, n_h), whether the mean level is ever too few deviations from a limit.

    Each step is judged apart. Peaks would not do: where most lie at the start, they hide how far the others scatter.
    A step that not all samples reached has NaN, and passes.
    """
    with np.errstate(all="ignore"):
        mean, spread = courses.mean(axis=1) / h_scale, courses.std(axis=1, ddof=1) / h_scale
        return np.asarray((np.arcsinh(mean) + _DEVIATIONS * spread / np.sqrt(1 + mean**2) > 0).any(axis=(1, 2)))


@kernel
def _belied(values: Array, h: Array, peaks: Array, h_scale: Array) -> Array:
    """Where the barrier calls a state lost, or misses a close call that is still to come."""
    belied = np.zeros(len(values), np.bool_)
    for n in range(len(values)):
        for i in range(len(h_scale)):
            expected = max(values[n, i], math.asinh(h[n, i] / h_scale[i])) + _MISSED
            belied[n] |= values[n, i] > 0 or math.asinh(peaks[n, i] / h_scale[i]) > max(expected, -_CLOSE)
    return belied


class Planner(Transient):
    """Rolls out a barrier's backup policy into its terminal set, under each case of the `errors`.

    The first case has no errors, and gives the plan its steps. Its `worst` and its `ending` are those of the worst.

    Args:
        tightening: In h_scale: how far from every limit a plan must stay to be certified.
    """

    def __init__(self, barrier: Barrier, errors: Uncertainty, tightening: float) -> None:
        assert barrier.backup is not None
        self.system, self.backup, self.tightening = barrier.system, barrier.backup, tightening
        self._barrier, self.errors, self._samples = barrier, errors, _SAMPLES if errors.random else 1
        # There is a case with no cycle missed, and others with all that may be: one for each step at which the backup
        # policy may first act.
        holds = [(1, 1), *((first, 1 + errors.missed) for first in range(1, 2 + errors.missed))]
        self._holds = np.array(holds, float) if errors.missed else None
        sizes = np.concatenate([errors.disturbance * self.system.control_radius, errors.drift, errors.noise])
        self.prunes = errors.is_certain and barrier.program is not None and self.system.model.checks.prunes
        self._kept = self.system.model.effort.kept
        self._sizes = errors.inflation * sizes if errors.is_bounded_error else None

    @cached_property
    def _terminal_sets(self) -> tuple[TerminalSet, TerminalSet]:
        terminal = self._barrier.terminal_set._replace(ceiling=-self.tightening * self._barrier.terminal_set.h_scale)
        return terminal, terminal._replace(values=0)

    @property
    def terminal_set(self) -> TerminalSet:
        """A rollout stops at the tightened limits. A barrier has learned nothing of a limit that has changed."""
        return self._terminal_sets[self.system.model.functions.h_has_changed]

    def refused(self, plans: Plan) -> Array:
        """The rows of those that cannot be certified."""
        rows = np.empty(len(plans.worst), np.int64)
        return rows[: _find_refused(plans.ending, plans.worst, -self.tightening, rows)]

    def plan(self, request: Request, chosen: Array, patience: Array | int | None = None, **detours: Any) -> Plan:
        """The plans in which the actions `chosen` (N, k, n_u) follow those in the queue, as far as the env allows.

        With `patience`, a plan on a costly model is given up if the barrier calls it lost after so many steps.
        """
        chosen, delay = self.system.actions.nearest_allowed(chosen, request.allowed), request.queue.shape[1]
        first = np.concatenate([request.queue, chosen], axis=1) if delay else chosen
        if self._sizes is not None:
            return self._attacked(request, first)
        if self.prunes and patience is not None:
            detours["patience"] = np.full(len(chosen), patience)
        # What the queue leads to is past changing, unless it is a matter of chance.
        detours["unjudged"] = (delay + 1) * (chosen.shape[1] > 0 and self._samples == 1)
        if self._samples == 1 and self._holds is None:
            terminal = request.within_time(self.terminal_set)
            return self.backup.roll_out(request.starts, terminal, first=first, kept=self._kept, **detours)
        return self._worst_case(request, first, np.full((len(first), 1), -1), None, **detours)

    def first_certified(self, request: Request, options: Array) -> Plan:
        """That of the first of each state's `options` (N, K, n_u) that can be certified, if any can."""
        count = min(options.shape[1], self.system.model.effort.options)
        plans = self.plan(request.repeated(count), options[:, :count].reshape(-1, 1, self.system.n_u), patience=0)
        if count > 1:
            certified = np.ones(len(plans.worst), bool)
            certified[self.refused(plans)] = False
            plans = plans.of(certified.reshape(-1, count).argmax(axis=1) + np.arange(0, len(certified), count))
        if count < options.shape[1] and len(rows := self.refused(plans)) and request.has_time():
            return plans.with_rows(rows, self.first_certified(request.of(rows), options[rows, count:]))
        return plans

    def nothing(self, count: int) -> Plan:
        """Plans that have failed."""
        system = self.system
        return Plan.blank(count, self.errors.delay + 1 + self._kept, system.n_x, system.n_u, system.n_h)

    def roll_out(self, request: Request, chosen: Array, terminal: TerminalSet, **detours: Any) -> Plan:
        """With no errors, into another set. It certifies nothing."""
        first = np.concatenate([request.queue, chosen], axis=1)
        return self.backup.roll_out(
            request.starts, request.within_time(terminal), first=first, unjudged=first.shape[1], **detours
        )

    def _worst_case(self, request: Request, first: Array, targets: Array, adversary: Any, **detours: Any) -> Plan:
        """There is a case for each of the `targets` (N, cases) of the `adversary`, each sample and each way to miss."""
        targets = targets.repeat(self._samples, 1)
        if self._holds is not None:
            detours["holds"] = np.tile(self._holds.repeat(targets.shape[1], 0), (len(first), 1))
            targets = np.tile(targets, len(self._holds))
        cases, h_scale = targets.shape[1], self.terminal_set.h_scale
        if self._samples > 1:
            courses = np.full(
                (targets.size // self._samples, self._samples, self.system.horizon + 1, len(h_scale)), np.nan
            )
            detours |= {"dice": dice_for(request.x, cases), "course": courses.reshape(targets.size, *courses.shape[2:])}
        detours |= {"attack": adversary and (adversary, targets.ravel()), "kept": self._kept}
        terminal = request.within_time(self.terminal_set)
        plans = self.backup.roll_out(request.repeated(cases).starts, terminal, first=first.repeat(cases, 0), **detours)
        if self._samples > 1:
            worst = plans.worst[:: self._samples]
            np.maximum(worst, 0.0, out=worst, where=_is_chancy(courses, h_scale))
        _keep_worst(cases, plans.worst, plans.time_left, plans.ending, plans.violation)
        return plans.of(np.arange(0, targets.size, cases))

    def _attacked(self, request: Request, first: Array) -> Plan:
        """With errors that follow the barrier's slopes, against each limit that it puts nearest.

        One case has no errors. Where the backup wavers between two ways out, any push is a help.
        """
        barrier, x = self._barrier, request.x
        assert self._sizes is not None
        if barrier.adversary is None:
            return self._pushed(request, first, self._sizes)
        values = np.fmin(barrier.evaluate(after_queue(self.system, x, first)), np.inf)
        targets = np.full((len(x), min(_TARGETS, values.shape[1]) + 1), -1, np.int64)
        targets[:, 1:] = (-values).argsort(axis=1)[:, :_TARGETS]
        every = -(-self.system.horizon // _SWITCHES)
        adversary = Adversary(barrier.adversary.address, barrier.parameters, every, self._sizes)
        plans = self._worst_case(request, first, targets, adversary)
        np.maximum(plans.worst, 0.0, out=plans.worst, where=self._is_blind(x, values, plans))
        return plans

    def _pushed(self, request: Request, first: Array, sizes: Array) -> Plan:
        """For a barrier with no slopes: with constant errors, at some corners of their box, in opposite pairs."""
        system, count = self.system, len(first)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS // 2, len(sizes)))
        signs[0], signs[1, : system.n_u] = 1.0, -1.0
        errors = np.tile(np.vstack([0 * signs[:1], signs, -signs]) * sizes, (count, 1))
        pushes, shifts = np.hsplit(errors, [system.n_u + system.n_x])
        cases, times = request.repeated(1 + _CORNERS), self._samples * (1 if self._holds is None else len(self._holds))
        plans = self._worst_case(
            cases._replace(x=cases.x + shifts),
            first.repeat(1 + _CORNERS, 0),
            np.full((len(errors), 1), -1),
            None,
            pushes=pushes.repeat(times, 0),
        )
        _keep_worst(1 + _CORNERS, plans.worst, plans.time_left, plans.ending, plans.violation)
        return plans.of(np.arange(0, len(errors), 1 + _CORNERS))

    @cached_property
    def _sampled(self) -> Array:
        return feature_bounds(self.system, lenient=False)

    def _is_blind(self, x: Array, values: Array, plans: Plan) -> Array:
        """Where the adversary, which steers by the barrier, cannot be relied on. Such a plan is not certified.

        That is where the rollout with no errors belies the barrier; or where it comes back from far beyond the sampled
        states, as when an integrator unwinds. A state that stays out does no harm.
        """
        system = self.system
        blind = _belied(values, system.h(x), plans.peaks, self.terminal_set.h_scale)
        if (far := beyond(self._sampled, system.features(x))).any():
            blind |= (far & ~beyond(self._sampled, system.features(plans.last))).any(axis=1)
        return blind
