"""Ways in which an env can differ from its model: a disturbance, sensor noise and an action delay."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, as_shaped, require_count, require_number
from pncbf_gym.errors import InputError
from pncbf_gym.systems.system import System

# The disturbance jumps to a new corner of its box after this many seconds, on average. White noise would
# mostly cancel itself out.
_MEAN_HOLD = 1.0


class Imperfections:
    """The state of these errors for `count` envs. docs/model-error.md defines the three options."""

    def __init__(self, system: System, count: int, disturbance: float, sensor_noise: Any, action_delay: int) -> None:
        self._system = system
        self._bound = require_number("disturbance", disturbance) * system.control_radius
        self._delay = require_count("action_delay", action_delay, least=0)
        shares = np.full(system.n_x, sensor_noise) if np.ndim(sensor_noise) == 0 else sensor_noise
        self._noise = as_shaped(shares, (system.n_x,), "sensor_noise") * system.state_scale
        if (self._noise < 0).any():
            raise InputError(f"sensor_noise is {sensor_noise!r}. Pass a number of at least 0, or one per state.")
        self.alters_actions = bool(disturbance or action_delay)
        self.alters_readings = bool(self._noise.any())
        self._pushes = np.zeros((count, system.n_u))
        self._queue = np.zeros((self._delay, count, system.n_u))

    def _redraw(self, rng: np.random.Generator, mask: Array) -> None:
        self._pushes[mask] = self._bound * rng.choice([-1.0, 1.0], (mask.sum(), self._system.n_u))

    def reset(self, rng: np.random.Generator, mask: Array) -> None:
        if self.alters_actions:
            self._redraw(rng, mask)
            self._queue[:, mask] = self._system.control_centre

    def applied(self, rng: np.random.Generator, u: Array) -> Array:
        """The controls that reach the dynamics when `u` is commanded."""
        if self._delay:
            u, self._queue = self._queue[0], np.concatenate([self._queue[1:], u[None]])
        self._redraw(rng, rng.random(len(u)) < self._system.dt / _MEAN_HOLD)
        return u + self._pushes

    def measured(self, rng: np.random.Generator, x: Array) -> Array:
        return x + rng.uniform(-self._noise, self._noise, x.shape) if self.alters_readings else x
