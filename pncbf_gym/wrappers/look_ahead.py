"""Ask an agent what it will do next, and store that as the shield's plan. Its steps then need no rollouts.

What is foreseen here is only a proposal. The shield simulates it again, with the backup policy at its end.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from pncbf_gym.agents.double import Double
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.envs.plant import observe
from pncbf_gym.errors import InputError, warn
from pncbf_gym.filtering.supervisor import Supervisor

# In steps: the first stretch, which grows for as long as the agent follows it, and the longest. That is also the
# longest pause after a look that has led nowhere.
_SHORTEST, _LONGEST = 16, 256
_TRIES = 3  # Of ever shorter parts of a stretch.
_GLANCE = 16  # The steps between two looks at whether a stretch has broken a limit.
_HOPELESS = 6  # The looks in a row whose very first forecast was wrong, after which the user is told.
# From a state and an action to the next observation, the next state, and whether the episode ends there.
Forecaster = Callable[[Array, Array], tuple[Any, Array, bool]]


class LookAhead:
    def __init__(self, double: Double, supervisor: Supervisor) -> None:
        self._double = double
        self._supervisor = supervisor
        self._session = session = supervisor.session
        self._wrong = 0
        self._length, self._pause = np.full(session.count, _SHORTEST), np.ones(session.count, int)
        # The steps until the next look, and those of the last stretch that are done and still to come.
        self._wait, self._done, self._left = np.zeros((3, session.count), int)
        self._fresh = np.ones(session.count, bool)
        self._observations: Any = None

    def saw(self, observations: Any, restarted: Any = None) -> None:
        """Take in what a reset or a step has returned."""
        self._observations = observations
        if restarted is not None:
            self._fresh[restarted], self._wait[restarted], self._left[restarted] = True, 0, 0

    @contextmanager
    def _forecasting(self, row: int) -> Iterator[Forecaster]:
        """Give the function that takes one env's next steps: on a copy with all its wrappers, or else on the model."""
        system = self._supervisor.system
        reader = self._supervisor.reader
        forecast = reader.forecast(row)

        def on_model(x: Array, u: Array) -> tuple[Any, Array, bool]:
            after = system.step_rows(x[None], u[None])
            return reader.observations_of(after, lambda x: observe(system, x))[0], after[0], False

        def on_copy(x: Array, u: Array) -> tuple[Any, Array, bool]:
            assert forecast is not None
            after = forecast.step(None, u)[-1].copy()
            observation, has_ended = forecast.observed()
            return observation, after, has_ended

        with nullcontext() if forecast is None else forecast.start():
            yield on_model if forecast is None else on_copy

    def _stretch(self, row: int, x: Array, first: Array) -> tuple[Array, Array]:
        """The agent's actions from `first` on, and the states that they lead to, for as long as those are safe."""
        system, budget, actions, states = self._session.core.system, self._session.budget, [first], []
        with self._forecasting(row) as step, self._double.asked(row) as ask:
            while True:
                observation, x, ended = step(x, actions[-1])
                states.append(x)
                is_lost = len(states) % _GLANCE == 0 and not system.h(x).max() <= 0
                is_late = budget is not None and budget.left() < budget.seconds / 2
                if ended or is_lost or is_late or len(states) >= self._length[row] or not all_finite(x):
                    break
                if (u := ask(observation, x)).shape != first.shape:
                    raise InputError(f"The agent gave {len(u)} numbers", f"An action has {len(first)}.")
                system.actions.admit(u[None])
                actions.append(u)
        safe = np.logical_and.accumulate(system.h(np.array(states)).max(axis=1) <= 0)
        return np.array(actions)[safe], np.array(states)[safe]

    def _commit(self, row: int, x: Array, first: Array, simulators: Array | None) -> int:
        """The length of the stretch that became the plan, or 0. It ends where the barrier is deep, or else lowest."""
        (actions, states), barrier = self._stretch(row, x, first), self._session.core.barrier
        end = len(actions)
        for _ in range(_TRIES):
            if end < 2:
                break
            if barrier.program is not None:
                values = barrier(states[end - end // 8 - 1 : end])
                end -= int(np.maximum(values, -barrier.terminal_set.depth)[::-1].argmin())
            if self._session.commit(x, actions[:end], row, simulators):
                return end
            end = end * 2 // 3
        return 0

    def _missed(self, row: int) -> None:
        """The caller or the env has left the plan."""
        self._wrong = (self._wrong + 1) * (self._done[row] == 1)
        self._length[row], self._left[row] = _SHORTEST, 0
        self._wait[row], self._pause[row] = self._pause[row], min(2 * self._pause[row], _LONGEST)
        if self._wrong == _HOPELESS:
            warn(
                "The actions sent are not those that agent= gives when asked ahead, so the filter is no faster. "
                "Send its deterministic actions, and put the wrappers that it sees through inside the filter."
            )

    def before(self, x: Array, nominal: Array, rows: Any, simulators: Array | None) -> None:
        """Of a step of the envs `rows`, at which every env is at x and its agent wants `nominal`."""
        session = self._session
        self._double.saw(self._observations, self._fresh)
        self._fresh[rows] = False
        if not session.core.errors.is_exact:
            return
        planned = session.is_planned(x, nominal).tolist()
        for row in rows:
            if self._left[row] and not planned[row]:
                self._missed(row)
            if self._left[row]:
                self._done[row] += 1
                self._left[row] -= 1
                if not self._left[row]:
                    self._length[row], self._pause[row], self._wrong = min(4 * self._length[row], _LONGEST), 1, 0
            elif self._wait[row]:
                self._wait[row] -= 1
            elif length := self._commit(row, x[row], nominal[row], None if simulators is None else simulators[[row]]):
                self._done[row], self._left[row] = 1, length - 1
            else:
                self._length[row] = max(self._length[row] // 2, _SHORTEST)
                self._wait[row], self._pause[row] = self._pause[row], min(2 * self._pause[row], _SHORTEST)
