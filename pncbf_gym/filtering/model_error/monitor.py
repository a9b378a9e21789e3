"""Compare envs with their model, and bound the errors that nobody declared."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.model_error.error_bounds import ErrorHistory
from pncbf_gym.filtering.model_error.estimator import Rows
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty, disturbance_reach, step_reach
from pncbf_gym.models.angles import model_errors
from pncbf_gym.models.comparison import SAME, TOLERANCE
from pncbf_gym.models.system import System

_HALF_LIFE = 1.0  # Of an error that was seen, in horizons.
_CALM = 2  # The horizons after the last undeclared error at which the room for it is given up.
# The room for undeclared errors, in levels, grows from the least to the most as they grow to `_LARGE_ERROR`.
_LEAST_ROOM = 0.03
_MOST_ROOM = 0.12
_LARGE_ERROR = 0.003  # In one step, as a share of a state's scale.
_MOST_H_ROOM = 0.3  # An error of h itself gets its own size as room, up to this.
_LEEWAY = 1.1  # The factor on the first-order estimate of what declared errors can do.
_OFTEN = 0.5  # A random step may pass its scatter now and then. The env departs if this share of a horizon's steps do.
_HUGE = 1e9  # It stands for an error that is not finite.


@kernel
def _largest_gap(scale: Array, predicted: Array, actual: Array) -> float:
    """Return the largest error of a prediction as a share of `scale`. NaN counts as inf."""
    gap = 0.0
    for n in range(len(actual)):
        for i in range(len(scale)):
            share = abs(actual[n, i] - predicted[n, i]) / scale[i]
            if math.isnan(share):
                return np.inf
            gap = max(gap, share)
    return gap


class Departure(NamedTuple):
    """The step that the declared errors explain least.

    Attributes:
        action: The action that took effect.
        predicted, actual: The next state by the model, and by the env.
        entry: What differs most, as an index into the states followed by the limits.
    """

    action: Array
    predicted: Array
    actual: Array
    entry: int


class ErrorMonitor:
    """Watches `count` envs for errors beyond those that were `declared`.

    Attributes:
        errors: What the filter should allow for: `declared` itself, unless the envs have lately done worse.
        unexplained: The largest undeclared error that is allowed for, as a share of its state's scale, or of
            h_scale if only h shows it.
        departure: Set by a step whose error nothing declared explains, and left for the caller to clear.
    """

    def __init__(self, system: System, count: int, declared: Uncertainty) -> None:
        self._system = system
        self._count = count
        self._declared = declared
        self.departure: Departure | None = None
        self.forget()

    def forget(self) -> None:
        """Go back to the declared errors."""
        self.errors = self._declared
        self.unexplained = 0.0
        self._h_error = 0.0
        self._calm_steps = 0
        self._history: ErrorHistory | None = None
        # This is the error of each state that rounding and the declared errors can cause.
        self._explained = SAME * self._system.state_scale
        # This is the share of recent steps in which each state passed the scatter of a random model.
        self._outliers = np.zeros((self._count, self._system.n_x))

    def declare(self, declared: Uncertainty) -> None:
        """Replace the declared errors. What was seen beyond them is kept."""
        self._declared = declared
        self.errors = declared
        if self._history is not None:
            self._widen()

    def restart(self, rows: Rows) -> None:
        if self._history is not None:
            self._history.restart(rows)

    def _without_scatter(self, before: Array, action: Array, predicted: Array, actual: Array, rows: Rows) -> Array:
        """Return the `actual` states without the errors that a random model's scatter explains."""
        scatter = self._system.model.scatter(before, action)
        errors = actual - predicted
        beyond = errors - errors.clip(-scatter, scatter)
        self._outliers[rows] += ((np.abs(beyond) > self._explained) - self._outliers[rows]) / self._system.horizon
        return predicted + np.where(self._outliers[rows] > _OFTEN, beyond, 0.0)

    def compare(self, before: Array, action: Array, predicted: Array, actual: Array, rows: Rows) -> bool:
        """Take in a step of the envs `rows`. Return whether they reached the predicted states, but for rounding."""
        system = self._system
        declared = self._declared
        if declared.random:
            actual = self._without_scatter(before, action, predicted, actual, rows)
        gap = _largest_gap(self._explained, predicted, actual)
        if gap <= 1 and self._history is None:
            return not declared.is_bounded_error
        if gap > 1 and declared.is_bounded_error:
            reach = step_reach(system, before, action, declared)
            noise = declared.noise.copy()
            # A report is worked out from the noisy reading, so it errs about as much as its prediction does.
            reports = slice(system.n_x - len(system.model.reports), None)
            noise[reports] = np.maximum(noise, reach)[reports]
            self._explained = np.maximum(self._explained, _LEEWAY * (reach + noise))

        errors = model_errors(system, before, action, predicted, actual)
        errors = np.nan_to_num(errors, nan=_HUGE, posinf=_HUGE, neginf=-_HUGE)
        self._calm_steps += 1
        self._h_error *= 0.5 ** (1 / (_HALF_LIFE * system.horizon))
        self._look_for_departure(action, predicted, actual, errors)
        if self._calm_steps > _CALM * system.horizon:
            self.forget()
        elif self._history is not None:
            self._seen = self._history.add(errors, rows)
            self._widen()
        return False

    def _look_for_departure(self, action: Array, predicted: Array, actual: Array, errors: Array) -> None:
        """Note a departure if a step's `errors` are larger than the declared ones explain."""
        system = self._system
        rest = errors - errors.clip(-self._explained, self._explained)
        h_errors = system.comparison.h_errors(actual, rest)
        excess = system.comparison.excess(rest, h_errors)
        if not excess.max(initial=0) > 1:
            return
        if excess[:, : system.n_x].max() > 1:  # A wrong state says more than the h that follows from it.
            excess = excess[:, : system.n_x]
        row, entry = divmod(int(excess.argmax()), excess.shape[1])
        self.departure = Departure(action[row], predicted[row], actual[row], entry)
        self._calm_steps = 0
        self._h_error = max(self._h_error, float(np.fmin(h_errors.max(), _HUGE)))
        if self._history is None:
            self._history = ErrorHistory(system, self._count, _HALF_LIFE * system.horizon)

    def _widen(self) -> None:
        """Make `errors` cover what has been seen."""
        system = self._system
        declared = self._declared
        excess = self._seen.one_step - self._explained - TOLERANCE * system.error_scale
        largest = max(float((excess / system.state_scale).max()), 0.0)
        room = float(np.interp(largest, [0, _LARGE_ERROR], [_LEAST_ROOM, _MOST_ROOM]))
        drift = self._seen.drift - disturbance_reach(system, declared.disturbance)
        self.unexplained = largest or self._h_error
        self.errors = replace(
            declared,
            drift=np.maximum(declared.drift, np.where(excess > 0, drift, 0.0)),
            noise=np.maximum(declared.noise, np.where(excess > 0, self._seen.noise, 0.0)),
            room=declared.room + max(room, min(self._h_error, _MOST_H_ROOM)),
        )
