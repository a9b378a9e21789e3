"""A filter at work on a batch of envs, step after step."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.core import Decision, FilterCore
from pncbf_gym.filtering.estimator import Estimator
from pncbf_gym.filtering.handover import decide_among
from pncbf_gym.filtering.monitor import ErrorMonitor
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.uncertainty import Uncertainty, step_reach
from pncbf_gym.models.comparison import SAME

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
        blind: The cycles since the last reading.
    """

    def __init__(self, core: FilterCore, count: int) -> None:
        self.core, self.count, self._declared, self._former = core, count, core, list[FilterCore]()
        self.monitor = ErrorMonitor(core.system, count, core.errors)
        self._estimator = Estimator(core.system, count, core.errors)
        self._episodes, self._covered = np.zeros((2, count), np.int64)
        self._steps, self._last, self._reuses = 0, tuple[Any, ...](), core.system.model.effort.reuses
        self.blind, self._doubt, self._sent = 0, core.errors.noise, np.empty(0)
        self.restart()

    def restart(self, rows: Any = ALL, queue: Array | None = None) -> None:
        """Begin new episodes, with a `queue` of actions in flight. What was learned about the env's errors is kept."""
        self._episodes[rows] = list(itertools.islice(_EPISODES, len(self._episodes[rows])))
        self._estimator.restart(rows, queue)
        self.monitor.restart(rows)

    def forget(self) -> None:
        """Go back to the declared errors."""
        self.monitor.forget()
        self._allow_for(self._declared.errors)

    def hand_over(self, core: FilterCore) -> None:
        """Go over to another filter on the same model. Each env keeps the present one until the new vouches for it."""
        self._former, self.core, self._declared = [self.core, *self._former], core, core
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
        rows: Any = ALL,
        *,
        single: bool = False,
        allowed: Array | None = None,
    ) -> Decision:
        """Filter the agent's actions, and take it that the result is sent. `allowed` is that of a `Request`."""
        core, estimator, self._steps = self.core, self._estimator, self._steps + 1
        if self._steps % _STEPS_BETWEEN_LOOKS == 1:
            core.system.model.functions.warn_of_changes()
        if reading is None:
            reading = x = self._predicted()
            core = core.allowing_for(replace(core.errors, noise=self._doubt)) if core.errors.is_bounded_error else core
        else:
            x, self.blind = estimator.estimate(reading, rows), 0
        covered = None
        if self._reuses and core.errors.is_exact:
            covered = _if_expected(self._covered[rows], estimator.expected[rows], core.system.error_scale, x)
        request = Request(x, nominal, estimator.queue[rows], covered, self._episodes[rows], allowed)
        if self._former and len(x):
            decision, needed = decide_among([core, *self._former], request, single)
            del self._former[needed - 1 :]
        else:
            decision = core.decide(request, single)
        self._sent = decision.action
        if self._reuses:
            self._covered[rows] = 0 if decision.covered is None else decision.covered
        if core.errors.is_exact:
            estimator.expected[rows] = decision.after
            self._last = reading, decision.action, decision.after, rows
        else:
            self._last = reading, estimator.advance(x, decision.action, rows), None, rows
        return decision

    def skip(self) -> None:
        """Take in a cycle in which the last actions were sent again."""
        x, self._covered[:] = self._predicted(), 0
        self._last = x, self._estimator.advance(x, self._sent, ALL), None, ALL

    def passes(self, reading: Array, allowed: Array | None) -> Array:
        """`FilterCore.passes` for every env as it stands."""
        return self.core.passes(reading, self._estimator.queue, allowed)

    def follow(self, reading: Array, gaps: bool = False) -> bool:
        """Take in the readings after the last decision's step. With `gaps`, the model fills in their NaN, in place.

        Returns whether that decision's description of the next state is out of date.
        """
        before, action, described, rows = self._last
        predicted = self.core.system.step_rows(before, action) if described is None else described
        if gaps:
            np.copyto(reading, predicted, where=np.isnan(reading))
        same = self.monitor.compare(before, action, predicted, reading, rows)
        self._allow_for(self.monitor.errors)
        return described is not None and not same
