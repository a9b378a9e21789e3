"""A filter at work on a batch of envs, step after step."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.filtering.alarms import Alarms
from pncbf_gym.filtering.chunks import decide_chunks
from pncbf_gym.filtering.core import Decision, FilterCore
from pncbf_gym.filtering.handover import decide_among
from pncbf_gym.filtering.model_error.estimator import Estimator
from pncbf_gym.filtering.model_error.monitor import ErrorMonitor
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty, step_reach
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.filtering.shield.candidates import PATIENCE, is_planned
from pncbf_gym.filtering.shield.episode_ends import EpisodeEnds
from pncbf_gym.filtering.shield.pacing import Pacing
from pncbf_gym.plans.plan import FAILED, Plan

Rows = slice | Array | list[int]  # An index of some envs.
ALL = slice(None)
_EPISODES = itertools.count()
# In shares of each state's scale: a reading this far from its prediction, beyond the noise, is of a new episode.
_JUMP = 0.25

# The steps between two looks at whether the system's functions still read what they were compiled with.
_STEPS_BETWEEN_LOOKS = 250
# Proving a barrier wrong, or finding the least correction, can take hundreds of costly steps. That keeps a good agent
# in its gait. Exploring noise is only left at the edge, where more of its next actions are refused. So those are tried
# while less than this share of an env's recent actions has been changed.
_GOOD_AGENT, _RECENT_STEPS = 0.15, 300


class Session:
    """Joins what a filter remembers of `count` envs. `rows` is an index of some of them.

    Attributes:
        core: The filter as it now stands. It allows for more than was declared while the envs leave the model.
        monitor: It compares them with the model.
        blind: The cycles since the last reading.
        budget: The time that a decision may take, if that is limited. The caller starts it.
        began_safe: False for an env whose start was found to be outside the safe set.
    """

    def __init__(
        self,
        core: FilterCore,
        count: int,
        explains: bool = True,
        budget: Budget | None = None,
        alarms: Alarms | None = None,
        episode_limit: int | None = None,
    ) -> None:
        self.budget = budget
        self._alarms = alarms
        self._pacing = (
            Pacing(count, core.system.control_radius) if core.barrier.program is None and core.shield else None
        )
        self._ends = None
        if episode_limit is not None and core.barrier.ends_with_episode:
            self._ends = EpisodeEnds(count, episode_limit, core.system.horizon)
        self.core, self.count, self._declared, self._former = core, count, core, list[FilterCore]()
        self.monitor = ErrorMonitor(core.system, count, core.errors)
        self._estimator = Estimator(core.system, count, core.errors)
        self._episodes, self._places = np.zeros(count, np.int64), np.arange(count)
        self._steps, self._last, self._sent, self._explains = 0, tuple[Any, ...](), np.empty(0), explains
        backup, n_x, n_u = core.barrier.backup, core.system.n_x, core.system.n_u
        self._memory = np.empty((count, n_u + n_x)) if backup is not None and backup.remembers else None
        self.blind, self._doubt = 0, core.errors.noise
        self._changed, self._prunes = np.zeros(count), core.shield and core.planner.prunes
        self.began_safe = np.zeros(count, bool)
        self._plans: Plan | None = None  # Those that were last certified.
        self.restart()

    def restart(self, rows: Rows = ALL, queue: Array | None = None) -> None:
        """Begin new episodes, with a `queue` of actions in flight. What was learned about the env's errors is kept."""
        self._episodes[rows] = list(itertools.islice(_EPISODES, len(self._episodes[rows])))
        self._estimator.restart(rows, queue)
        self.monitor.restart(rows)
        self.began_safe[rows] = True
        if self._ends is not None:
            self._ends.restart(rows)
        if self._pacing is not None:
            self._pacing.restart(rows)
        if self._memory is not None:
            self._memory[rows] = np.nan
        self._keep(None, rows)

    def _keep(self, plans: Plan | None, rows: Rows) -> None:
        if plans is None:
            if self._plans is not None:
                self._plans.ending[rows] = FAILED
        elif len(plans.ending) == self.count:
            self._plans = plans
        else:
            system = self.core.system
            stored = self._plans or Plan.blank(self.count, 0, system.n_x, system.n_u, system.n_h)
            self._plans = stored.with_rows(rows, plans)

    def assess(self, x: Array, rows: Rows = ALL, simulators: Array | None = None) -> tuple[Array, Array]:
        """The barrier's value where some envs now are, and whether that is in the safe set. The plan is kept."""
        self.core.system.model.follow_h()
        request = self._request(x, x, rows, None, simulators)
        value, safe, plans = self.core.assess(request)
        if self._ends is not None and self._ends.give_up_grace(self._places[rows][~safe]):
            value, safe, plans = self.core.assess(self._request(x, x, rows, None, simulators))
        self._keep(None if self.core.errors.delay else plans, rows)
        self.began_safe[rows] &= safe | ~np.isnan(self._estimator.expected[rows, 0])
        return value, safe

    def forget(self) -> None:
        """Go back to the declared errors, and to thinking well of the agent."""
        self.monitor.forget()
        self._changed[:] = 0.0
        self._allow_for(self._declared.errors)

    def hand_over(self, core: FilterCore) -> None:
        """Go over to another filter on the same model. Each env keeps the present one until it is safe by the new."""
        self._keep(None, ALL)
        self._former, self.core, self._declared = [self.core, *self._former], core, core
        self._prunes = core.shield and core.planner.prunes
        self._estimator.allow_for(core.errors)
        self.monitor.declare(core.errors)
        self._allow_for(self.monitor.errors)

    def _allow_for(self, errors: Uncertainty) -> None:
        if errors is not self.core.errors:
            self.core = self._declared.allowing_for(errors)
            self._estimator.allow_for(errors)

    def has_jumped(self, reading: Array) -> Array:
        """Which envs are so far from where they were expected that they must have been restarted."""
        allowed = _JUMP * self.core.system.state_scale + 4 * self._declared.errors.noise
        return np.asarray((np.abs(reading - self._estimator.expected) > allowed).any(axis=1))

    def _predicted(self) -> Array:
        """The states of a cycle with no reading. The bound on their errors grows with each such cycle."""
        errors, (before, action, *_) = self.core.errors, self._last
        if errors.is_bounded_error:
            known = replace(errors, noise=self._doubt) if self.blind else errors
            self._doubt = np.maximum(step_reach(self.core.system, before, action, known), errors.noise)
        self.blind += 1
        return self._estimator.expected.copy()

    def decide(
        self,
        reading: Array | None,
        nominal: Array,
        rows: Rows = ALL,
        *,
        single: bool = False,
        allowed: Array | None = None,
        simulators: Array | None = None,
    ) -> Decision:
        """Filter the agent's actions, and take it that the result is sent. The last two are those of a `Request`."""
        core, estimator, self._steps = self.core, self._estimator, self._steps + 1
        core.system.model.follow_h()
        if self._steps % _STEPS_BETWEEN_LOOKS == 1:
            core.system.model.functions.warn_of_changes()
        if reading is None:
            reading = x = self._predicted()
            core = core.allowing_for(replace(core.errors, noise=self._doubt)) if core.errors.is_bounded_error else core
        else:
            x, self.blind = estimator.estimate(reading, rows), 0
        request = self._request(x, nominal, rows, allowed, simulators)
        if self._former and len(x):
            decision, needed = decide_among([core, *self._former], request, single)
            del self._former[needed - 1 :]
        else:
            decision = core.decide(request, single, self._explains)
        if self._alarms is not None:
            self._alarms.decision(decision, self, self._places[rows])
        self._sent, plan = decision.action, decision.plan
        if self._memory is not None:
            self._memory[rows] = np.hstack([decision.action, x])
        if self._ends is not None:
            self._ends.tick(rows)
        if self._pacing is not None:
            self._pacing.note(self._places[rows], decision.nominal, decision.action)
        if self._prunes:
            self._changed[rows] += ((decision.correction > 0) - self._changed[rows]) / _RECENT_STEPS
        self._keep(plan, rows)
        if core.errors.is_exact:
            estimator.expected[rows] = decision.after
            self._last = reading, decision.action, decision.after, rows
        else:
            on_copies = None if simulators is None or plan is None else plan.state()
            self._last = reading, estimator.advance(x, decision.action, rows), on_copies, rows
        return decision

    def decide_chunks(self, reading: Array, chunks: Array, simulators: Array | None) -> Decision:
        """Filter each env's next actions (count, k, n_u), and keep the plans. Nothing is taken to be sent."""
        if not self.core.shield:
            raise InputError("A chunk is certified by the shield", "Leave it on, or filter one action at a time.")
        self.core.system.model.follow_h()
        request = self._request(self._estimator.estimate(reading, ALL), reading, ALL, None, simulators)
        self._keep((decision := decide_chunks(self.core, request, chunks)).plan, ALL)
        if self._alarms is not None:
            self._alarms.decision(decision, self, self._places)
        return decision

    def is_planned(self, x: Array, nominal: Array) -> Array:
        """Which envs have a stored plan that goes on with these actions, which are clipped in place."""
        self.core.system.actions.admit(nominal)
        request = Request(x, nominal, self._estimator.queue, places=self._places, stored=self._plans)
        return np.zeros(len(x), bool) if (found := is_planned(self.core.planner, request)) is None else found

    def commit(self, x: Array, actions: Array, row: int, simulators: Array | None) -> bool:
        """Make some actions (k, n_u) the stored plan of one env, if they can be certified."""
        request, planner = self._request(x[None], actions[:1], [row], None, simulators), self.core.planner
        if len(planner.refused(plans := planner.plan(request, actions[None], PATIENCE))):
            return False
        self._keep(plans, [row])
        return True

    def drop_plans(self, rows: Rows) -> None:
        self._keep(None, rows)

    def _request(
        self, x: Array, nominal: Array, rows: Rows, allowed: Array | None, simulators: Array | None
    ) -> Request:
        queue, episodes = self._estimator.queue[rows], self._episodes[rows]
        patient = self._changed[rows] < _GOOD_AGENT if self._prunes else None
        memory, places = self._remembered(x, rows), self._places[rows]
        left = None if self._ends is None else self._ends.steps_left(rows)
        last = None if self._pacing is None else self._pacing.last[rows]
        columns = (allowed, simulators, memory, patient, left, None, last, places)
        return Request(x, nominal, queue, episodes, *columns, self._plans, self.budget)

    def _remembered(self, x: Array, rows: Rows) -> Array | None:
        if self._memory is None or (backup := self.core.barrier.backup) is None:
            return None
        return np.where(np.isnan(memory := self._memory[rows]), backup.fresh_memory(x), memory)

    def skip(self) -> None:
        """Take in a cycle in which the last actions were sent again."""
        x = self._predicted()
        self._last = x, self._estimator.advance(x, self._sent, ALL), None, ALL

    def passes(self, reading: Array, allowed: Array | None, simulators: Array | None) -> Array:
        """`FilterCore.passes` for every env as it stands."""
        request = self._request(reading, reading, ALL, allowed, simulators)
        return self.core.passes(request._replace(episodes=None, budget=None))

    def follow(self, reading: Array, gaps: bool = False) -> bool:
        """Take in the readings after the last decision's step. With `gaps`, the model fills in their NaN, in place.

        Returns whether that decision's description of the next state is out of date.
        """
        (before, action, known, rows), was_exact = self._last, self.core.errors.is_exact
        predicted = self.core.system.step_rows(before, action) if known is None else known
        if gaps:
            np.copyto(reading, predicted, where=np.isnan(reading))
        same = self.monitor.compare(before, action, predicted, reading, rows)
        self._allow_for(self.monitor.errors)
        return was_exact and not same
