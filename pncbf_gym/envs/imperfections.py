"""Ways in which an env can differ from its model: a disturbance, sensor noise and an action delay."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_shaped, require_count, require_number
from pncbf_gym.models.system import System

ERRORS = ("disturbance", "sensor_noise", "action_delay")
MOST_DELAY = 1000  # No delay may be of more steps.
# The disturbance jumps to a new corner of its box after this many seconds, on average. White noise would
# mostly cancel itself out.
_MEAN_HOLD = 1.0


def checked_error(name: str, value: Any, n_x: int) -> Any:
    """Check the value of one of the ERRORS. Return a number, or for sensor noise maybe one for each state."""
    if name == "action_delay":
        return require_count(name, value, least=0, most=MOST_DELAY)
    if name == "disturbance" or np.ndim(value) == 0:
        return require_number(name, value.item() if isinstance(value, np.ndarray) and not value.ndim else value)
    shares = as_shaped(value, (n_x,), name)
    if (shares < 0).any():
        raise InputError(f"sensor_noise is {value!r}. Pass a number of at least 0, or one per state.")
    return tuple(shares.tolist())


class Imperfections:
    """The state of these errors for `count` envs. docs/model-error.md defines the three options.

    Attributes:
        settings: For each option, its value in each env.
    """

    def __init__(self, system: System, count: int, **errors: object) -> None:
        self._system = system
        self.settings = {name: [checked_error(name, errors[name], system.n_x)] * count for name in ERRORS}
        self._signs = np.zeros((count, system.n_u))
        self._everyone = np.arange(count)
        self._queue = np.zeros((0, count, system.n_u))
        self._apply_settings()

    def change(self, name: str, value: object, rows: Iterable[int]) -> None:
        """Set one option for the envs `rows`, from the next step on."""
        value = checked_error(name, value, self._system.n_x)
        for row in rows:
            self.settings[name][row] = value
        self._apply_settings()

    def _apply_settings(self) -> None:
        """Work out the bounds in the system's units, and give the queue of delayed actions its length."""
        system = self._system
        disturbances, noises, delays = self.settings.values()
        self._bounds = np.outer(disturbances, system.control_radius)
        self._delays = np.array(delays)
        shares = {noise: np.broadcast_to(noise, system.n_x) for noise in set(noises)}
        self._noise = np.array([shares[noise] for noise in noises]) * system.state_scale
        waiting = np.tile(system.control_centre, (max(delays), len(delays), 1))
        self._queue = np.concatenate([self._queue, waiting])[: max(delays)]  # The newest action comes first.
        self.alters_actions = bool(self._bounds.any() or self._delays.any())
        self.alters_readings = bool(self._noise.any())

    def _redraw(self, rng: np.random.Generator, mask: Array) -> None:
        """Move the disturbance of the envs `mask` to a random corner of its box."""
        count = np.count_nonzero(mask)
        if count:
            self._signs[mask] = rng.choice([-1.0, 1.0], (count, self._system.n_u))

    def reset(self, rng: np.random.Generator, mask: Array) -> None:
        """Give the envs `mask` a new disturbance, and the middle action as all that is in flight."""
        if self.alters_actions:
            self._redraw(rng, mask)
            self._queue[:, mask] = self._system.control_centre

    def applied(self, rng: np.random.Generator, u: Array) -> Array:
        """Return the controls that reach the dynamics when `u` is commanded."""
        if len(self._queue):
            queue = np.concatenate([u[None], self._queue])
            u = queue[self._delays, self._everyone]
            self._queue = queue[:-1]
        self._redraw(rng, (rng.random(len(u)) < self._system.dt / _MEAN_HOLD) | (self._signs[:, 0] == 0))
        return u + self._bounds * self._signs

    def measured(self, rng: np.random.Generator, x: Array, rows: Array | slice = slice(None)) -> Array:
        """Return noisy readings of the states x of the envs `rows`."""
        if not self.alters_readings:
            return x
        return x + self._noise[rows] * (2 * rng.random(x.shape) - 1)
