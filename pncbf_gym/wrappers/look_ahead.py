"""Ask an agent what it will do next, and store that as the shield's plan. Its steps then need no rollouts.

A forecast is only a proposal. The shield simulates it again, with the backup policy at its end.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from pncbf_gym.agents.double import Double
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.envs.plant import observe
from pncbf_gym.errors import InputError, warn
from pncbf_gym.filtering.supervisor import Supervisor

# A forecast has this many steps at first, and grows for as long as the agent follows it.
_SHORTEST = 16
# No forecast has more steps than this, and no pause between two forecasts either.
_LONGEST = 256
# This many ever shorter parts of a forecast are offered to the shield.
_TRIES = 3
# A forecast is checked against the limits once in this many steps, so that a doomed one ends early.
_CHECK_EVERY = 16
# The user is warned after this many forecasts in a row were wrong from their first predicted action on.
_MOST_WRONG = 6

# It maps a state and an action to the next observation, the next state, and whether the episode ends there.
Stepper = Callable[[Array, Array], tuple[object, Array, bool]]


@dataclass
class _Schedule:
    """When one env's agent is next asked ahead, and how far. All the numbers are steps.

    Attributes:
        length: How long the next forecast may be.
        pause: How long to wait after the next forecast that fails.
        wait: How long until the next forecast.
        done, left: How much of the present forecast has been taken, and how much is still to come.
    """

    length: int = _SHORTEST
    pause: int = 1
    wait: int = 0
    done: int = 0
    left: int = 0

    def back_off(self, longest_pause: int) -> None:
        """Wait before the next forecast, and twice as long after the next failure."""
        self.wait = self.pause
        self.pause = min(2 * self.pause, longest_pause)


class LookAhead:
    """Forecasts the actions of each env's agent, by asking a `double` of it, and offers them to the shield."""

    def __init__(self, double: Double, supervisor: Supervisor) -> None:
        self._double = double
        self._supervisor = supervisor
        self._session = supervisor.session
        self._schedules = [_Schedule() for _ in range(self._session.count)]
        self._is_new_episode = np.ones(self._session.count, bool)
        self._observations: object = None
        self._wrong_in_a_row = 0

    def saw(self, observations: object, restarted: Array | int | None = None) -> None:
        """Take in the observations from a reset or a step, and the mask or index of the envs that have restarted."""
        self._observations = observations
        if restarted is None:
            return
        self._is_new_episode[restarted] = True
        for row in np.atleast_1d(np.arange(self._session.count)[restarted]):
            self._schedules[row].wait = 0
            self._schedules[row].left = 0

    def before(self, x: Array, nominal: Array, rows: list[int], simulators: Array | None) -> None:
        """Prepare a step of the envs `rows`, given every env's state x and its agent's action `nominal`."""
        self._double.saw(self._observations, self._is_new_episode)
        self._is_new_episode[rows] = False
        if not self._session.core.errors.is_exact:
            return
        is_planned = self._session.is_planned(x, nominal).tolist()
        for row in rows:
            schedule = self._schedules[row]
            if schedule.left and not is_planned[row]:
                self._missed(schedule)
            if schedule.left:
                self._followed(schedule)
            elif schedule.wait:
                schedule.wait -= 1
            elif steps := self._commit(row, x[row], nominal[row], simulators):
                schedule.done = 1
                schedule.left = steps - 1
            else:
                schedule.length = max(schedule.length // 2, _SHORTEST)
                schedule.back_off(_SHORTEST)

    def _followed(self, schedule: _Schedule) -> None:
        """Count a step that went as forecast. After a whole forecast has come true, the next may be longer."""
        schedule.done += 1
        schedule.left -= 1
        if not schedule.left:
            schedule.length = min(4 * schedule.length, _LONGEST)
            schedule.pause = 1
            self._wrong_in_a_row = 0

    def _missed(self, schedule: _Schedule) -> None:
        """Drop a forecast that the agent or the env has left."""
        self._wrong_in_a_row = self._wrong_in_a_row + 1 if schedule.done == 1 else 0
        schedule.length = _SHORTEST
        schedule.left = 0
        schedule.back_off(_LONGEST)
        if self._wrong_in_a_row == _MOST_WRONG:
            warn(
                "The actions sent are not those that agent= gives when asked ahead, so the filter is no faster. "
                "Send its deterministic actions, and put the wrappers that it sees through inside the filter."
            )

    def _commit(self, row: int, x: Array, first: Array, simulators: Array | None) -> int:
        """Make as much of a new forecast as can be certified one env's plan. Return its steps, or 0 if none can."""
        actions, states = self._forecast(row, x, first)
        barrier = self._session.core.barrier
        if simulators is not None:
            simulators = simulators[[row]]
        end = len(actions)
        for _ in range(_TRIES):
            if end < 2:
                break
            if barrier.program is not None:
                # Within its last eighth, end the plan at the last state that is deep in the safe set, or the deepest.
                values = barrier(states[end - end // 8 - 1 : end])
                end -= int(np.maximum(values, -barrier.terminal_set.depth)[::-1].argmin())
            if self._session.commit(x, actions[:end], row, simulators):
                return end
            end = end * 2 // 3
        return 0

    def _forecast(self, row: int, x: Array, first: Array) -> tuple[Array, Array]:
        """Return the agent's actions from `first` on, and the states that they lead to, until a limit is broken."""
        system = self._session.core.system
        budget = self._session.budget
        actions = [first]
        states = []
        with self._stepper(row) as step, self._double.asked(row) as ask:
            while True:
                observation, x, has_ended = step(x, actions[-1])
                states.append(x)
                is_doomed = len(states) % _CHECK_EVERY == 0 and not system.h(x).max() <= 0
                is_late = budget is not None and budget.left() < budget.seconds / 2
                is_complete = len(states) >= self._schedules[row].length
                if has_ended or is_doomed or is_late or is_complete or not all_finite(x):
                    break
                u = ask(observation, x)
                if u.shape != first.shape:
                    raise InputError(f"The agent gave {len(u)} numbers", f"An action has {len(first)}.")
                system.actions.admit(u[None])
                actions.append(u)
        is_safe_so_far = np.logical_and.accumulate(system.h(np.array(states)).max(axis=1) <= 0)
        return np.array(actions)[is_safe_so_far], np.array(states)[is_safe_so_far]

    @contextmanager
    def _stepper(self, row: int) -> Iterator[Stepper]:
        """Yield a function that takes one env's next steps: on a copy with all its wrappers, or else on the model."""
        copy = self._supervisor.reader.forecast(row)
        if copy is None:
            yield self._step_model
            return

        def step_copy(x: Array, u: Array) -> tuple[object, Array, bool]:
            after = copy.step(None, u)[-1].copy()
            observation, has_ended = copy.observed()
            return observation, after, has_ended

        with copy.start():
            yield step_copy

    def _step_model(self, x: Array, u: Array) -> tuple[object, Array, bool]:
        system = self._supervisor.system
        after = system.step_rows(x[None], u[None])
        observations = self._supervisor.reader.observations_of(after, partial(observe, system))
        return observations[0], after[0], False
