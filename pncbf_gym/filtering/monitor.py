"""Compare envs with their model, and bound the errors that nobody declared."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.error_bounds import ErrorBounds, ErrorHistory
from pncbf_gym.filtering.uncertainty import SAME, TOLERANCE, Uncertainty, disturbance_reach
from pncbf_gym.models.angles import model_errors
from pncbf_gym.models.system import System

# In horizons: the half-life of an error that was seen, and how long after the last one the room is given up.
_HALF_LIFE, _CALM = 1.0, 2
# In levels. The room for undeclared errors grows from the first to the second, which an error of this share of a
# state's scale in one step gets.
_LEAST_ROOM, _MOST_ROOM, _LARGE_ERROR = 0.03, 0.12, 0.003
# On the first-order estimate of what declared errors can do.
_LEEWAY = 1.1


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


class ErrorMonitor:
    """For `count` envs, whose errors were `declared`.

    Attributes:
        errors: What the filter should allow for: `declared` itself, unless the envs have lately done worse.
        unexplained: The largest undeclared error that is allowed for, as a share of its state's scale.
        departure: Set by a step whose error nothing declared explains, and left for the caller to clear.
    """

    def __init__(self, system: System, count: int, declared: Uncertainty) -> None:
        self._system, self._count, self._declared = system, count, declared
        self.departure: Departure | None = None
        self.forget()

    def forget(self) -> None:
        self.errors, self.unexplained, self._calm_steps = self._declared, 0.0, 0
        self._explained = TOLERANCE * self._system.error_scale  # The largest error of each state that needs no room.
        self._history: ErrorHistory | None = None

    def restart(self, rows: Any) -> None:
        if self._history is not None:
            self._history.restart(rows)

    def compare(self, before: Array, action: Array, predicted: Array, actual: Array, rows: Any) -> bool:
        """Take in a step of the envs `rows`. Returns whether they reached the predicted states, but for rounding."""
        system, gap = self._system, _largest_gap(self._explained, predicted, actual)
        if gap <= 1 and self._history is None:
            return gap <= SAME / TOLERANCE
        if gap > 1 and self._declared.is_bounded_error:
            self._explained = np.maximum(self._explained, self._explainable(before, action, predicted))
        errors = model_errors(system, before, action, predicted, actual)
        excess = (np.abs(errors) - self._explained) / system.state_scale
        self._calm_steps += 1
        if excess.max(initial=0) > 0:
            row, state = np.unravel_index(excess.argmax(), excess.shape)
            self.departure, self._calm_steps = Departure(action[row], predicted[row], actual[row], int(state)), 0
            self._history = self._history or ErrorHistory(system, self._count, _HALF_LIFE * system.horizon)
        if self._calm_steps > _CALM * system.horizon:
            self.forget()
        elif self._history is not None:
            self._widen(self._history.add(errors, rows))
        return False

    def _explainable(self, before: Array, action: Array, predicted: Array) -> Array:
        """The largest error of each state that the declared ones can cause in any of these steps, to first order."""
        system, declared = self._system, self._declared
        moves = np.diag(np.concatenate([declared.noise, declared.disturbance * system.control_radius]))
        moved = (np.hstack([before, action])[:, None] + np.concatenate([moves, -moves])).reshape(-1, len(moves))
        after = system.step_rows(moved[:, : system.n_x], moved[:, system.n_x :]).reshape(len(before), 2, len(moves), -1)
        spread = np.nan_to_num(np.abs(after - predicted[:, None, None])).max(axis=1).sum(axis=1).max(axis=0)
        return _LEEWAY * (spread + declared.noise + declared.drift) + TOLERANCE * system.state_scale

    def _widen(self, seen: ErrorBounds) -> None:
        declared, excess = self._declared, seen.one_step - self._explained
        self.unexplained = max(float((excess / self._system.state_scale).max()), 0.0)
        drift = seen.drift - disturbance_reach(self._system, declared.disturbance)
        self.errors = replace(
            declared,
            drift=np.maximum(declared.drift, (excess > 0) * drift),
            noise=np.maximum(declared.noise, (excess > 0) * seen.noise),
            room=declared.room + float(np.interp(self.unexplained, [0, _LARGE_ERROR], [_LEAST_ROOM, _MOST_ROOM])),
        )
