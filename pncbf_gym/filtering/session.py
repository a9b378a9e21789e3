"""A filter at work on a batch of envs, step after step."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.assurance import Assurance
from pncbf_gym.filtering.core import Decision, FilterCore
from pncbf_gym.filtering.estimator import Estimator
from pncbf_gym.filtering.monitor import ErrorMonitor
from pncbf_gym.systems.angles import model_errors

ALL = slice(None)
# In shares of each state's scale. Below the first, a state counts as the predicted one: float32 envs differ
# by about 1e-7. Above the second, the model is wrong.
SAME, TOLERANCE = 1e-6, 1e-4
# In horizons: the half-life of an error that was seen, and how long after the last one the room is given up.
_HALF_LIFE, _CALM = 1.0, 2
# The room for undeclared errors, in levels, runs from the first to the second as they grow.
_LEAST_ROOM, _MOST_ROOM = 0.03, 0.12


@kernel
def _largest_gap(scale: Array, predicted: Array, actual: Array) -> float:
    gap = 0.0
    for n in range(len(actual)):
        for i in range(len(scale)):
            gap = max(gap, abs(actual[n, i] - predicted[n, i]) / scale[i])
    return gap


class Departure(NamedTuple):
    """The step that the declared errors explain least: the action that took effect, and the next state twice."""

    action: Array
    predicted: Array
    actual: Array
    state: int


class Session:
    """Estimates the state, keeps the delayed actions, and widens the filter's room while the env leaves the model.

    Attributes:
        model_error: The largest undeclared error that is allowed for at present, as a share of its state's scale.
        departure: Set by a step whose error nothing declared explains, and left for the caller to clear.
    """

    def __init__(self, core: FilterCore, count: int) -> None:
        self.core, self.count, self._system, self._declared = core, count, core.system, core.declared
        self._exact = not (core.declared.is_bounded_error or core.declared.delay)
        self._explained = TOLERANCE * core.system.error_scale  # The largest error seen that needs no more room.
        self._monitor: ErrorMonitor | None = None
        costly = core.shield is not None and core.system.model.costly
        self._assurance = Assurance(core.system, count, SAME) if costly else None
        self._last: tuple[Any, ...] = ()
        self.model_error, self._calm_steps = 0.0, 0
        self.departure: Departure | None = None

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._system, self.count, self._declared)

    def restart(self, rows: Any = ALL) -> None:
        """Begin new episodes. What was learned about the env's errors is kept."""
        self._estimator.restart(rows)
        if self._monitor is not None:
            self._monitor.restart(rows)

    def forget(self) -> None:
        """Go back to the declared errors."""
        self._explained = TOLERANCE * self._system.error_scale
        if self._monitor is not None:
            self._monitor, self.model_error = None, 0.0
            self.core.allow_for(self._declared)
            self._estimator.retune(self._declared)

    def has_jumped(self, reading: Array) -> Array:
        """Which envs are so far from where they were expected that they must have been restarted."""
        return (
            np.abs(reading - self._estimator.expected) > 0.25 * self._system.state_scale + 4 * self._declared.noise
        ).any(axis=1)

    def decide(self, reading: Array, nominal: Array, rows: Any = ALL, *, single: bool = False) -> Decision:
        """Filter the actions of the envs `rows`, and take it that the result is sent."""
        if self._exact and self._monitor is None:
            covered = None if self._assurance is None else self._assurance.covered(reading, rows)
            decision = self.core.decide(reading, nominal, single=single, covered=covered)
            if self._assurance is not None:
                self._assurance.note(decision, rows)
            self._last = reading, decision.action, decision.after, rows
            return decision
        x = self._estimator.estimate(reading, rows)
        decision = self.core.decide(x, nominal, self._estimator.queue[rows], single=single)
        self._last = reading, self._estimator.advance(x, decision.action, rows), None, rows
        return decision

    def passes(self, reading: Array) -> Array:
        """`FilterCore.passes` for every env as it stands."""
        return self.core.passes(reading, None if self._exact and self._monitor is None else self._estimator.queue)

    def follow(self, reading: Array, readable: Array | None = None) -> bool:
        """Take in the readings after the last decision's step, of which only the `readable` count if that is given.

        Returns whether that decision's description of the next state is out of date.
        """
        system, (before, action, predicted, rows) = self._system, self._last
        plain = predicted is not None
        predicted = predicted if plain else system.step_rows(before, action)
        if readable is not None:
            reading = np.where(readable[:, None], reading, predicted)
        if plain and (gap := _largest_gap(system.error_scale, predicted, reading)) <= TOLERANCE:
            return gap > SAME
        if self._monitor is None and not plain and _largest_gap(self._explained, predicted, reading) <= 1:
            return False
        errors = model_errors(system, before, action, predicted, reading)
        if not self._exact and _largest_gap(self._explained, predicted, reading) > 1:
            self._explained = np.maximum(self._explained, self._explainable(before, action, predicted))
        excess = (np.abs(errors) - self._explained) / system.state_scale
        self._calm_steps += 1
        if excess.max(initial=0) > 0:
            row, state = np.unravel_index(excess.argmax(), excess.shape)
            self.departure, self._calm_steps = Departure(action[row], predicted[row], reading[row], int(state)), 0
            if self._monitor is None:
                self._monitor = ErrorMonitor(system, self.count, _HALF_LIFE * system.horizon)
                self._estimator.expected[:] = np.nan
        if self._calm_steps > _CALM * system.horizon:
            self.forget()
        elif self._monitor is not None:
            self._widen(*self._monitor.add(errors, rows))
        return plain

    def _explainable(self, before: Array, action: Array, predicted: Array) -> Array:
        """The largest error of each state that the declared ones can cause in any of these steps, to first order."""
        system, declared = self._system, self._declared
        moves = np.diag(np.concatenate([declared.noise, declared.disturbance * system.control_radius]))
        moved = (np.hstack([before, action])[:, None] + np.concatenate([moves, -moves])).reshape(-1, len(moves))
        after = system.step_rows(moved[:, : system.n_x], moved[:, system.n_x :]).reshape(len(before), 2, len(moves), -1)
        spread = np.nan_to_num(np.abs(after - predicted[:, None, None])).max(axis=1).sum(axis=1).max(axis=0)
        return 1.1 * (spread + declared.noise + declared.drift) + TOLERANCE * system.state_scale

    def _widen(self, drift: Array, noise: Array) -> None:
        declared = self._declared
        unexplained = drift + noise / 0.6 - self._explained
        self.model_error = max(float((unexplained / self._system.state_scale).max()), 0.0)
        beyond = unexplained > 0
        drift = np.maximum(declared.drift, beyond * (drift - declared.disturbance * self._estimator.reach))
        room = declared.room + min(_LEAST_ROOM + 30 * self.model_error, _MOST_ROOM)
        widened = declared._replace(drift=drift, noise=np.maximum(declared.noise, beyond * noise), room=room)
        widened = widened._replace(extra_margin=declared.extra_margin + 2 * (room - declared.room))
        self.core.allow_for(widened)
        self._estimator.retune(widened)
