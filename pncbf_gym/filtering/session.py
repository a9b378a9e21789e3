"""A filter at work on a batch of envs, step after step."""

import itertools
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.core import Decision, FilterCore
from pncbf_gym.filtering.estimator import Estimator
from pncbf_gym.filtering.monitor import ErrorMonitor
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.uncertainty import SAME, Uncertainty

ALL = slice(None)
_EPISODES = itertools.count()
# In shares of each state's scale: a reading this far from its prediction, beyond the noise, is of a new episode.
_JUMP = 0.25

# The steps between two looks at whether the system's functions still read what they were compiled with.
_STEPS_BETWEEN_LOOKS = 250


@kernel
def _if_expected(covered: Array, expected: Array, scale: Array, x: Array) -> Array:
    """The steps that a rollout still covers, where the state is the one that it began from."""
    covered = covered.copy()
    for n in range(len(x)):
        for i in range(len(scale)):
            covered[n] *= abs(x[n, i] - expected[n, i]) <= SAME * scale[i]
    return covered


class Session:
    """Joins what a filter remembers of `count` envs. `rows` is an index of some of them.

    Attributes:
        core: The filter as it now stands. It allows for more than was declared while the envs leave the model.
        monitor: It compares them with the model.
    """

    def __init__(self, core: FilterCore, count: int) -> None:
        self.core, self.count, self._declared = core, count, core
        self.monitor = ErrorMonitor(core.system, count, core.errors)
        self._estimator = Estimator(core.system, count, core.errors)
        self._episodes, self._covered = np.zeros((2, count), np.int64)
        self._steps, self._last = 0, tuple[Any, ...]()
        self.restart()

    def restart(self, rows: Any = ALL) -> None:
        """Begin new episodes. What was learned about the env's errors is kept."""
        self._episodes[rows] = list(itertools.islice(_EPISODES, len(self._episodes[rows])))
        self._estimator.restart(rows)
        self.monitor.restart(rows)

    def forget(self) -> None:
        """Go back to the declared errors."""
        self.monitor.forget()
        self._allow_for(self._declared.errors)

    def _allow_for(self, errors: Uncertainty) -> None:
        if errors is not self.core.errors:
            self.core = self._declared.allowing_for(errors)
            self._estimator.allow_for(errors)

    def has_jumped(self, reading: Array) -> Array:
        """Which envs are so far from where they were expected that they must have been restarted."""
        allowed = _JUMP * self.core.system.state_scale + 4 * self._declared.errors.noise
        return np.asarray((np.abs(reading - self._estimator.expected) > allowed).any(axis=1))

    def decide(self, reading: Array, nominal: Array, rows: Any = ALL, *, single: bool = False) -> Decision:
        """Filter the agent's actions, and take it that the result is sent."""
        system, estimator, self._steps = self.core.system, self._estimator, self._steps + 1
        if self._steps % _STEPS_BETWEEN_LOOKS == 1:
            system.model.functions.warn_of_changes()
        x = estimator.estimate(reading, rows)
        covered = _if_expected(self._covered[rows], estimator.expected[rows], system.error_scale, x)
        decision = self.core.decide(
            Request(x, nominal, estimator.queue[rows], covered, self._episodes[rows]), single=single
        )
        if self.core.errors.is_exact:
            estimator.expected[rows], self._covered[rows] = decision.after, decision.covered
            self._last = reading, decision.action, decision.after, rows
        else:
            self._covered[rows] = 0
            self._last = reading, estimator.advance(x, decision.action, rows), None, rows
        return decision

    def passes(self, reading: Array) -> Array:
        """`FilterCore.passes` for every env as it stands."""
        return self.core.passes(reading, self._estimator.queue)

    def follow(self, reading: Array, readable: Array | None = None) -> bool:
        """Take in the readings after the last decision's step, of which only the `readable` count if that is given.

        Returns whether that decision's description of the next state is out of date.
        """
        before, action, described, rows = self._last
        predicted = self.core.system.step_rows(before, action) if described is None else described
        if readable is not None:
            reading = np.where(readable[:, None], reading, predicted)
        same = self.monitor.compare(before, action, predicted, reading, rows)
        self._allow_for(self.monitor.errors)
        return described is not None and not same
