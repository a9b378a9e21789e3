"""What the env and the vector env of a system have in common, and what wrappers may ask of either."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.envs.plant import Plant
from pncbf_gym.models.system import System


def _error(name: str) -> Any:
    """Return a property for one of the ERRORS. It reads as one value if all the envs agree, and else as a list."""

    def read(env: "SystemEnvBase") -> object:
        values = env.errors_of_each(name)
        return values[0] if len(set(values)) == 1 else values

    def write(env: "SystemEnvBase", value: object) -> None:
        env.change_error(name, value, range(len(env.errors_of_each(name))))

    return property(read, write, doc=f"The env's {name}. Assign to change it from the next step on.")


class SystemEnvBase:
    """Gives an env f, g and h as methods, and the model's errors as attributes."""

    system: System
    _plant: Plant
    disturbance = _error("disturbance")
    sensor_noise = _error("sensor_noise")
    action_delay = _error("action_delay")

    def f(self, x: ArrayLike) -> Array:
        """Return the drift for one state or a batch, (..., n_x)."""
        return self.system.f(x)

    def g(self, x: ArrayLike) -> Array:
        """Return the control matrix, (..., n_x, n_u)."""
        return self.system.g(x)

    def h(self, x: ArrayLike) -> Array:
        """Return the constraint values, (..., n_h). Positive is unsafe."""
        return self.system.h(x)

    # The rest is for this package's own wrappers and training.

    error_names = ERRORS

    def readings(self) -> Array:
        """Return the measured states (N, n_x), not copied. A step replaces the array, and a reset writes into it."""
        return self._plant.measured

    def errors_of_each(self, name: str) -> list[Any]:
        """Return each env's value of one of the ERRORS."""
        return list(self._plant.imperfections.settings[name])

    def change_error(self, name: str, value: object, rows: Iterable[int]) -> None:
        """Set one of the ERRORS in the envs `rows`, from the next step on."""
        self._plant.imperfections.change(name, value, rows)

    @property
    def survives_overflow(self) -> bool:
        """Whether a step that gives NaN or inf keeps the state and reports an infinite h, in place of raising."""
        return self._plant.survives_overflow

    @survives_overflow.setter
    def survives_overflow(self, value: bool) -> None:
        self._plant.survives_overflow = value
