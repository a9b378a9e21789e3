"""A filter at work on a batch of envs, step after step."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.filtering.alarms import Alarms
from pncbf_gym.filtering.chunks import decide_chunks
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.decision import Decision
from pncbf_gym.filtering.handover import decide_among
from pncbf_gym.filtering.model_error.estimator import Estimator
from pncbf_gym.filtering.model_error.monitor import ErrorMonitor
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty, step_reach
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.filtering.shield.candidates import PATIENCE, is_planned
from pncbf_gym.filtering.shield.episode_ends import EpisodeEnds
from pncbf_gym.filtering.shield.pacing import Pacing
from pncbf_gym.filtering.shield.sliding import Sliding
from pncbf_gym.plans.plan import FAILED, Plan, Rows

ALL = slice(None)
_EPISODES = itertools.count()
# The steps between two looks at whether the system's functions still read what they were compiled with.
_STEPS_BETWEEN_LOOKS = 250
# Proving a barrier wrong, or finding the least correction, can take hundreds of costly steps. That keeps a good agent
# in its gait, but only leaves exploring noise at the edge, where more of its next actions are refused. So the filter is
# patient while it has changed less than this share of an env's recent actions.
_GOOD_AGENT = 0.15
_RECENT_STEPS = 300


class _Step(NamedTuple):
    """The last step of the envs `rows`. It took the `action` at the states `before`.

    The states that it leads to are `predicted`, if a plan has them.
    """

    before: Array
    action: Array
    predicted: Array | None
    rows: Rows


class Session:
    """Holds a filter's state for `count` envs. In its methods, `rows` is an index of some of them.

    Args:
        explains: Whether each decision gives the reason for its corrections.
        episode_limit: The steps after which each episode is certain to end, if it is.

    Attributes:
        core: The filter as it now stands. It allows for more errors than were declared while the envs leave the model.
        monitor: What compares the envs with the model.
        unread_cycles: The cycles since the last reading.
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
        system = core.system
        self.core = core
        self.count = count
        self.budget = budget
        self.monitor = ErrorMonitor(system, count, core.errors)
        self.unread_cycles = 0
        self.began_safe = np.zeros(count, bool)
        self._explains = explains
        self._alarms = alarms
        self._previous_cores: list[FilterCore] = []  # Some envs are not yet safe by the filter that has replaced these.
        self._estimator = Estimator(system, count, core.errors)
        self._state_error = core.errors.noise  # This bounds the error of the states while there is no reading.
        self._episodes = np.zeros(count, np.int64)
        self._places = np.arange(count)
        self._steps = 0
        self._sent = np.empty(0)
        self._changed = np.zeros(count)  # This is the share of each env's recent actions that were changed.
        self._plans: Plan | None = None  # These were the last to be certified.
        self._memory = np.empty((count, system.n_u + system.n_x))
        self._pacing = Pacing.blank(count, system)
        self._chunk_pacing = Pacing.blank(count, system)  # By this, a way round goes on from one chunk to the next.
        self._ends = None
        if episode_limit is not None and core.barrier.ends_with_episode:
            self._ends = EpisodeEnds(count, episode_limit, system.horizon)
        self._declare(core)
        self.restart()

    def _declare(self, core: FilterCore) -> None:
        """Take this for the filter as the user has set it up, and find out what it needs to have remembered."""
        self._declared = core
        self._prunes = core.shield and core.planner.prunes
        self._remembers = core.barrier.backup is not None and core.barrier.backup.remembers
        self._paces = core.shield and isinstance(core.offers[0], Sliding)

    def restart(self, rows: Rows = ALL, queue: Array | None = None) -> None:
        """Begin new episodes, with a `queue` of actions in flight. What was learned about the env's errors is kept."""
        self._episodes[rows] = list(itertools.islice(_EPISODES, len(self._episodes[rows])))
        self._estimator.restart(rows, queue)
        self.monitor.restart(rows)
        self.began_safe[rows] = True
        self._pacing.restart(rows)
        self._chunk_pacing.restart(rows)
        self._memory[rows] = np.nan
        if self._ends is not None:
            self._ends.restart(rows)
        self.drop_plans(rows)

    def drop_plans(self, rows: Rows) -> None:
        """Give up the stored plans of some envs."""
        if self._plans is not None:
            self._plans.ending[rows] = FAILED

    def _keep(self, plans: Plan | None, rows: Rows) -> None:
        if plans is None:
            self.drop_plans(rows)
        elif len(plans.ending) == self.count:
            self._plans = plans
        else:
            system = self.core.system
            stored = self._plans or Plan.blank(self.count, 0, system.n_x, system.n_u, system.n_h)
            self._plans = stored.with_rows(rows, plans)

    def assess(self, x: Array, rows: Rows = ALL, simulators: Array | None = None) -> tuple[Array, Array]:
        """Return the barrier's value where some envs now are, and whether that is in the safe set. Keep the plans."""
        self.core.system.model.follow_h()
        request = self._request(x, x, rows, None, simulators)
        value, safe, plans = self.core.assess(request)
        if self._ends and request.steps_left is not None and self._ends.give_up_grace(self._places[rows][~safe]):
            value, safe, plans = self.core.assess(self._request(x, x, rows, None, simulators))
        self._keep(None if self.core.errors.delay else plans, rows)
        has_begun = ~np.isnan(self._estimator.expected[rows, 0])
        self.began_safe[rows] &= safe | has_begun
        return value, safe

    def forget(self) -> None:
        """Go back to the declared errors, and forget how often each env's actions were corrected."""
        self.monitor.forget()
        self._changed[:] = 0.0
        self._allow_for(self._declared.errors)

    def hand_over(self, core: FilterCore) -> None:
        """Go over to another filter on the same model. Each env keeps the present one until it is safe by the new."""
        self.drop_plans(ALL)
        remembered = self._remembers
        self._previous_cores.insert(0, self.core)
        self.core = core
        self._declare(core)
        self._remembers |= remembered
        self._estimator.allow_for(core.errors)
        self.monitor.declare(core.errors)
        self._allow_for(self.monitor.errors)

    def _allow_for(self, errors: Uncertainty) -> None:
        if errors is not self.core.errors:
            self.core = self._declared.allowing_for(errors)
            self._estimator.allow_for(errors)

    def has_jumped(self, reading: Array) -> Array:
        """Return which envs are so far from where they were expected that they must have been restarted."""
        allowed = self.core.system.model.largest_jump * self.core.system.state_scale + 4 * self._declared.errors.noise
        return np.asarray((np.abs(reading - self._estimator.expected) > allowed).any(axis=1))

    def _predicted(self) -> Array:
        """Return the states of a cycle that has no reading. The bound on their errors grows with each such cycle."""
        errors = self.core.errors
        if errors.is_bounded_error:
            known = replace(errors, noise=self._state_error) if self.unread_cycles else errors
            reach = step_reach(self.core.system, self._last.before, self._last.action, known)
            self._state_error = np.maximum(reach, errors.noise)
        self.unread_cycles += 1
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
        """Filter the agent's actions, and take it that the result is sent.

        Args:
            reading: The states as they were read, or None if the model must predict them.
            single: Whether the caller has one state, and not a batch that happens to be of one.
            allowed, simulators: These are as in a `Request`.
        """
        core = self.core
        self._steps += 1
        core.system.model.follow_h()
        if self._steps % _STEPS_BETWEEN_LOOKS == 1:
            core.system.model.functions.warn_of_changes()
        if reading is None:
            reading = x = self._predicted()
            if core.errors.is_bounded_error:
                core = core.allowing_for(replace(core.errors, noise=self._state_error))
        else:
            x = self._estimator.estimate(reading, rows)
            self.unread_cycles = 0
        request = self._request(x, nominal, rows, allowed, simulators)
        if self.budget is not None:
            request = self._with_fallback(request)
        if self._previous_cores and len(x):
            decision, needed = decide_among([core, *self._previous_cores], request, single)
            del self._previous_cores[needed - 1 :]
        else:
            decision = core.decide(request, single, self._explains)
        if self.budget is not None:
            self.budget.left()  # It notes whether the last rollout was cut short.
        if self._alarms is not None:
            self._alarms.decision(decision, self, self._places[rows])
            if simulators is not None:
                self._alarms.index_errors(simulators)
        self._remember(decision, x, rows)
        if core.errors.is_exact:
            self._estimator.expected[rows] = decision.after
            self._last = _Step(reading, decision.action, decision.after, rows)
        else:
            simulated = None if simulators is None or decision.plan is None else decision.plan.state()
            self._last = _Step(reading, self._estimator.advance(x, decision.action, rows), simulated, rows)
        return decision

    def _with_fallback(self, request: Request) -> Request:
        """Under a budget, first certify the backup policy for each env that has no stored plan.

        Otherwise an agent whose actions use up the time would never leave any for that.
        """
        if self.budget is None or request.places is None:
            return request
        lacking = np.arange(len(request.x))
        if self._plans is not None:
            lacking = lacking[self._plans.ending[request.places] == FAILED]
        if len(lacking):
            self._keep(self.core.fallback(request.of(lacking)), request.places[lacking])
        return request._replace(stored=self._plans)

    def _remember(self, decision: Decision, x: Array, rows: Rows) -> None:
        """Take in a decision at the states x."""
        self._sent = decision.action
        self._keep(decision.plan, rows)
        if self._remembers:
            self._memory[rows] = np.concatenate([decision.action, x], axis=1)
        if self._ends is not None:
            self._ends.tick(rows)
        if self._paces:
            self._pacing.note(self.core.system, self._places[rows], x, decision.nominal, decision.action)
        if self._prunes:
            self._changed[rows] += ((decision.correction > 0) - self._changed[rows]) / _RECENT_STEPS

    def decide_chunks(self, reading: Array, chunks: Array, simulators: Array | None) -> Decision:
        """Filter each env's next actions (count, k, n_u), and keep the plans. Nothing is taken to be sent."""
        if not self.core.shield:
            raise InputError("A chunk is certified by the shield", "Leave it on, or filter one action at a time.")
        self.core.system.model.follow_h()
        request = self._request(self._estimator.estimate(reading, ALL), reading, ALL, None, simulators)
        if self._paces:
            self._chunk_pacing.commands[:] = self._pacing.commands
            self._chunk_pacing.states[:] = self._pacing.states
            request = request._replace(pacing=self._chunk_pacing)
        decision = decide_chunks(self.core, self._with_fallback(request), chunks)
        if self.core.errors.is_certain:  # Otherwise each action is checked again, and the stored plan still stands.
            self._keep(decision.plan, ALL)
        if self._alarms is not None:
            self._alarms.decision(decision, self, self._places)
        return decision

    def is_planned(self, x: Array, nominal: Array) -> Array:
        """Return which envs have a stored plan that goes on with these actions, which are clipped in place."""
        self.core.system.actions.admit(nominal)
        request = Request(x, nominal, self._estimator.queue, places=self._places, stored=self._plans)
        found = is_planned(self.core.planner, request)
        return np.zeros(len(x), bool) if found is None else found

    def commit(self, x: Array, actions: Array, row: int, simulators: Array | None) -> bool:
        """Make some actions (k, n_u) the stored plan of one env, if they can be certified. Return whether they can."""
        request = self._request(x[None], actions[:1], [row], None, simulators)
        plans = self.core.planner.plan(request, actions[None], PATIENCE)
        if len(self.core.planner.refused(plans)):
            return False
        self._keep(plans, [row])
        return True

    def _request(
        self, x: Array, nominal: Array, rows: Rows, allowed: Array | None, simulators: Array | None
    ) -> Request:
        memory = patient = steps_left = None
        if self._remembers:
            memory = self._memory_of(x, rows)
        if self._prunes:
            patient = self._changed[rows] < _GOOD_AGENT
        if self._ends is not None and self.core.barrier.ends_with_episode:
            steps_left = self._ends.steps_left(rows)
        return Request(
            x,
            nominal,
            self._estimator.queue[rows],
            episodes=self._episodes[rows],
            allowed=allowed,
            simulators=simulators,
            memory=memory,
            patient=patient,
            steps_left=steps_left,
            places=self._places[rows],
            stored=self._plans,
            pacing=self._pacing if self._paces else None,
            budget=self.budget,
        )

    def _memory_of(self, x: Array, rows: Rows) -> Array:
        """Return the last action and state of some envs. The backup policy fills them in for an episode's start."""
        memory = self._memory[rows]
        backup = self.core.barrier.backup
        if backup is None or not np.isnan(memory[:, 0]).any():
            return memory
        return np.where(np.isnan(memory), backup.fresh_memory(x), memory)

    def skip(self) -> None:
        """Take in a cycle in which the last actions were sent again."""
        x = self._predicted()
        self._last = _Step(x, self._estimator.advance(x, self._sent, ALL), None, ALL)

    def passes(self, reading: Array, allowed: Array | None, simulators: Array | None) -> Array:
        """Return which discrete actions would go through unchanged in each env as it stands."""
        request = self._request(reading, reading, ALL, allowed, simulators)
        return self.core.passes(request._replace(episodes=None, budget=None))

    def follow(self, reading: Array, gaps: bool = False) -> bool:
        """Take in the readings after the last decision's step. With `gaps`, the model fills in their NaN, in place.

        Returns whether that decision's description of the next state is out of date.
        """
        before, action, predicted, rows = self._last
        was_exact = self.core.errors.is_exact
        if predicted is None:
            predicted = self.core.system.step_rows(before, action)
        if gaps:
            np.copyto(reading, predicted, where=np.isnan(reading))
        is_same = self.monitor.compare(before, action, predicted, reading, rows)
        self._allow_for(self.monitor.errors)
        return was_exact and not is_same
