"""What the env and the vector env of a system have in common, and what wrappers may ask of either."""

from collections.abc import Iterable
from typing import Any

from pncbf_gym.arrays import Array
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.envs.plant import Plant
from pncbf_gym.models.system import System


def _error(name: str) -> Any:
    def read(env: "SystemEnvBase") -> Any:
        values = env.errors_of_each(name)
        return values[0] if len(set(values)) == 1 else values

    def write(env: "SystemEnvBase", value: Any) -> None:
        env.change_error(name, value, range(len(env.errors_of_each(name))))

    return property(read, write, doc=f"The env's {name}. Assign to change it from the next step on.")


class SystemEnvBase:
    """f, g and h as methods, and the model's errors as attributes."""

    system: System
    _plant: Plant
    disturbance, sensor_noise, action_delay = _error("disturbance"), _error("sensor_noise"), _error("action_delay")

    def f(self, x: Any) -> Array:
        """The drift for one state or a batch, (..., n_x)."""
        return self.system.f(x)

    def g(self, x: Any) -> Array:
        """The control matrix, (..., n_x, n_u)."""
        return self.system.g(x)

    def h(self, x: Any) -> Array:
        """The constraint values, (..., n_h). Positive is unsafe."""
        return self.system.h(x)

    # The rest is for this package's own wrappers and training.

    error_names = ERRORS

    def readings(self) -> Array:
        # The measured states (N, n_x), not copied. A step replaces the array, and a reset writes into it.
        return self._plant.measured

    def errors_of_each(self, name: str) -> list[Any]:
        return list(self._plant.imperfections.settings[name])

    def change_error(self, name: str, value: Any, rows: Iterable[int]) -> None:
        self._plant.imperfections.change(name, value, rows)

    @property
    def survives_overflow(self) -> bool:
        # A step that gives NaN or inf then leaves the state as it was and reports an infinite h, in place of raising.
        return self._plant.survives_overflow

    @survives_overflow.setter
    def survives_overflow(self, value: bool) -> None:
        self._plant.survives_overflow = value
