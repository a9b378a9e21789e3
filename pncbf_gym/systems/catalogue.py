"""Systems by name: the built-in ones, with any constants, and those that users registered."""

import inspect
import math
from collections.abc import Callable
from functools import lru_cache
from numbers import Real

from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.models.system import System
from pncbf_gym.systems.double_integrator import double_integrator
from pncbf_gym.systems.f16 import f16
from pncbf_gym.systems.quadcopters import two_quadcopters
from pncbf_gym.systems.segway import segway

BUILT_IN: dict[str, Callable[..., System]] = {
    "DoubleIntegrator": double_integrator,
    "Segway": segway,
    "TwoQuadcopters": two_quadcopters,
    "F16": f16,
}
REGISTERED: dict[str, System] = {}
_ANY_SIGN = {"gravity", "min_altitude", "max_altitude", "min_alpha", "max_alpha"}
_MAY_BE_ZERO = {"base_friction", "pole_friction", "inertia"}


def default_constants(name: str) -> dict[str, float]:
    return {key: item.default for key, item in inspect.signature(BUILT_IN[name]).parameters.items()}


def built_in(name: str, **constants: float) -> System:
    """Return a built-in system. Equal requests share one object, so that it is checked and loaded once."""
    require_choice("system", name, BUILT_IN)
    defaults = default_constants(name)
    for key, value in constants.items():
        require_choice(f"option or constant of {name}", key, defaults)
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{name}: {key} is {value!r}. Pass a finite number.")
        if key not in _ANY_SIGN and (value < 0 or (value == 0 and key not in _MAY_BE_ZERO)):
            raise InputError(f"{name}: {key} is {value!r}. Pass a positive number.")
    return _build(name, tuple((key, float(value)) for key, value in (defaults | constants).items()))


@lru_cache(maxsize=32)
def _build(name: str, constants: tuple[tuple[str, float], ...]) -> System:
    return BUILT_IN[name](**dict(constants))


def env_id_of(system: System) -> str:
    return f"pncbf_gym/{system.name}-v0"
