"""What the filter remembers between steps: its estimate of the state, and the actions that have yet to take effect."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty, disturbance_reach
from pncbf_gym.models.system import System

Rows = slice | Array | list[int]  # An index of some envs.
_LEAST_GAIN = 0.25  # The least share of the way from the prediction to the reading that the estimate goes.


def after_queue(system: System, x: Array, queue: Array) -> Array:
    """Return where the model puts the states x once the actions `queue` (N, delay, n_u) have taken effect."""
    for step in range(queue.shape[1]):
        x = system.step_rows(x, queue[:, step])
    return x


class Estimator:
    """Blends the readings of `count` envs with the model's predictions.

    Attributes:
        queue: The actions that were sent and are still to come, the next one first, (count, delay, n_u).
        expected: The next state by the model, or NaN at the start of an episode.
    """

    def __init__(self, system: System, count: int, uncertainty: Uncertainty) -> None:
        self._system = system
        self.expected = np.full((count, system.n_x), np.nan)
        self.queue = np.tile(system.control_centre, (count, uncertainty.delay, 1))
        self.allow_for(uncertainty)

    def allow_for(self, uncertainty: Uncertainty) -> None:
        """Trust the model as far as the error that it can build up stays within that of a reading."""
        self._noise = uncertainty.noise
        self._is_noisy = bool(uncertainty.noise.any())
        per_step = uncertainty.drift + disturbance_reach(self._system, uncertainty.disturbance)
        self._trust = 1 - np.clip(2 * per_step / (self._noise + 1e-300), _LEAST_GAIN, 1.0)

    def restart(self, rows: Rows, queue: Array | None = None) -> None:
        """Begin new episodes in some envs. With no `queue`, the middle action is in flight."""
        self.expected[rows] = np.nan
        self.queue[rows] = self._system.control_centre if queue is None else queue

    def estimate(self, reading: Array, rows: Rows) -> Array:
        """Return the reading, moved toward the model's prediction, but never further than the noise allows."""
        if not self._is_noisy:
            return reading
        shift = self._trust * (self.expected[rows] - reading)
        bounded = np.minimum(np.maximum(shift, -self._noise), self._noise)
        return reading + np.where(np.isnan(shift), 0.0, bounded)

    def advance(self, x: Array, action: Array, rows: Rows) -> Array:
        """Note that `action` was sent at the estimates x, and return the action that takes effect now."""
        if self.queue.shape[1]:
            queue = np.concatenate([self.queue[rows], action[:, None]], axis=1)
            action = queue[:, 0]
            self.queue[rows] = queue[:, 1:]
        self.expected[rows] = self._system.step_rows(x, action)
        return action
