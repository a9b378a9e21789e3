"""Compare envs with their model, and bound the errors that nobody declared."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.model_error.error_bounds import ErrorBounds, ErrorHistory
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty, disturbance_reach, step_reach
from pncbf_gym.models.angles import model_errors
from pncbf_gym.models.comparison import SAME, TOLERANCE
from pncbf_gym.models.system import System

# In horizons: the half-life of an error that was seen, and how long after the last one the room is given up.
_HALF_LIFE, _CALM = 1.0, 2
# In levels. The room for undeclared errors grows from the first to the second, which an error of this share of a
# state's scale in one step gets.
_LEAST_ROOM, _MOST_ROOM, _LARGE_ERROR = 0.03, 0.12, 0.003
_MOST_H_ROOM = 0.3  # An error of h itself gets its own size as room, up to this.
# On the first-order estimate of what declared errors can do.
_LEEWAY = 1.1
_OFTEN = 0.5  # A random step may pass its scatter now and then. The env departs if this share of a horizon's do.


@kernel
def _largest_gap(scale: Array, predicted: Array, actual: Array) -> float:
    gap = 0.0
    for n in range(len(actual)):
        for i in range(len(scale)):
            share = abs(actual[n, i] - predicted[n, i]) / scale[i]
            gap = max(gap, share) if share == share else np.inf
    return gap


class Departure(NamedTuple):
    """The step that the declared errors explain least: the action that took effect, and the next state twice.

    `entry` counts the states, and then the limits.
    """

    action: Array
    predicted: Array
    actual: Array
    entry: int


class ErrorMonitor:
    """For `count` envs, whose errors were `declared`.

    Attributes:
        errors: What the filter should allow for: `declared` itself, unless the envs have lately done worse.
        unexplained: The largest undeclared error that is allowed for, as a share of its state's scale, or of
            h_scale if only h shows it.
        departure: Set by a step whose error nothing declared explains, and left for the caller to clear.
    """

    def __init__(self, system: System, count: int, declared: Uncertainty) -> None:
        self._system, self._count, self._declared = system, count, declared
        self.departure: Departure | None = None
        self.forget()

    def forget(self) -> None:
        self.errors, self.unexplained, self._h_error, self._calm_steps = self._declared, 0.0, 0.0, 0
        self._explained = SAME * self._system.state_scale  # The error of each state that rounding and those cause.
        self._history: ErrorHistory | None = None
        self._odd = np.zeros((self._count, self._system.n_x))  # The share of recent steps that passed their scatter.

    def declare(self, declared: Uncertainty) -> None:
        """Put these in place of the declared errors. What was seen beyond them is kept."""
        self.errors = self._declared = declared
        if self._history is not None:
            self._widen()

    def restart(self, rows: Any) -> None:
        if self._history is not None:
            self._history.restart(rows)

    def _less_chance(self, before: Array, action: Array, predicted: Array, actual: Array, rows: Any) -> Array:
        """`actual`, without the errors that a random model's scatter explains."""
        scatter, errors = self._system.model.scatter(before, action), actual - predicted
        beyond = errors - errors.clip(-scatter, scatter)
        self._odd[rows] += ((np.abs(beyond) > self._explained) - self._odd[rows]) / self._system.horizon
        return predicted + np.where(self._odd[rows] > _OFTEN, beyond, 0.0)

    def compare(self, before: Array, action: Array, predicted: Array, actual: Array, rows: Any) -> bool:
        """Take in a step of the envs `rows`. Returns whether they reached the predicted states, but for rounding."""
        if self._declared.random:
            actual = self._less_chance(before, action, predicted, actual, rows)
        system, declared, gap = self._system, self._declared, _largest_gap(self._explained, predicted, actual)
        if gap <= 1 and self._history is None:
            return not declared.is_bounded_error
        if gap > 1 and declared.is_bounded_error:
            reach = _LEEWAY * (step_reach(system, before, action, declared) + declared.noise)
            self._explained = np.maximum(self._explained, reach)
        errors = np.nan_to_num(
            model_errors(system, before, action, predicted, actual), nan=1e9, posinf=1e9, neginf=-1e9
        )
        rest = errors - errors.clip(-self._explained, self._explained)
        h_errors = system.comparison.h_errors(actual, rest)
        excess = system.comparison.excess(rest, h_errors)
        self._calm_steps += 1
        self._h_error *= 0.5 ** (1 / (_HALF_LIFE * system.horizon))
        if excess.max(initial=0) > 1:
            own = excess[:, : system.n_x]  # A wrong state says more than the h that follows from it.
            row, entry = divmod(int((worst := own if own.max() > 1 else excess).argmax()), worst.shape[1])
            self.departure, self._calm_steps = Departure(action[row], predicted[row], actual[row], entry), 0
            self._history = self._history or ErrorHistory(system, self._count, _HALF_LIFE * system.horizon)
            self._h_error = max(self._h_error, float(np.fmin(h_errors.max(), 1e9)))
        if self._calm_steps > _CALM * system.horizon:
            self.forget()
        elif self._history is not None:
            self._seen: ErrorBounds = self._history.add(errors, rows)
            self._widen()
        return False

    def _widen(self) -> None:
        system, declared, seen = self._system, self._declared, self._seen
        excess = seen.one_step - self._explained - TOLERANCE * system.error_scale
        of_states = max(float((excess / system.state_scale).max()), 0.0)
        room = float(np.interp(of_states, [0, _LARGE_ERROR], [_LEAST_ROOM, _MOST_ROOM]))
        drift = seen.drift - disturbance_reach(system, declared.disturbance)
        self.unexplained = of_states or self._h_error
        self.errors = replace(
            declared,
            drift=np.maximum(declared.drift, (excess > 0) * drift),
            noise=np.maximum(declared.noise, (excess > 0) * seen.noise),
            room=declared.room + max(room, min(self._h_error, _MOST_H_ROOM)),
        )
