"""What a wrapper must find out about the env that it is given."""

from collections.abc import Callable
from functools import reduce
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorEnv

from pncbf_gym.arrays import Array, as_shaped
from pncbf_gym.envs.base import SystemEnvBase
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.envs.registration import find_system
from pncbf_gym.envs.sub_envs import layers, sub_envs
from pncbf_gym.errors import InputError
from pncbf_gym.systems.system import System

StateSource = str | Callable[[Any], Any] | None

_CHANGES_ACTIONS = "would change actions after the filter has checked them"
# By class name, since some are missing from older releases of Gymnasium and others need packages of their own.
_NOT_INSIDE = {
    **dict.fromkeys((gym.ActionWrapper.__name__, VectorActionWrapper.__name__), _CHANGES_ACTIONS),
    **dict.fromkeys(
        ("RepeatAction", "MaxAndSkipObservation", "MaxAndSkipEnv", "AtariPreprocessing"),
        "would take several steps on an action that the filter has checked for one",
    ),
    **dict.fromkeys(
        ("ArrayConversion", "NumpyToTorch", "JaxToTorch", "JaxToNumpy"),
        "takes other arrays than the filter's, which are NumPy's",
    ),
    "DictInfoToList": "turns the info, to which the filter adds its keys, into a list",
}


def _require_plain_steps(env: Any) -> None:
    kinds = [type(layer) for layer in layers(env)] + (sub_envs(env).wrapper_types if isinstance(env, VectorEnv) else [])
    for kind in kinds:
        for base in kind.__mro__:
            if base.__name__ in _NOT_INSIDE:
                fault = f"{kind.__name__} {_NOT_INSIDE[base.__name__]}"
                raise InputError(f"{fault}. Put the filter on first, and that wrapper outside it.")


def require_system(env: Any, system: System | None) -> System:
    """`system`, or the env's own, once it is known that each action reaches the env as one step of its controls."""
    if system is None:
        system = find_system(env)
    if not isinstance(system, System):
        raise InputError(f"{env.unwrapped} has no System. Describe it with pncbf_gym.System, and pass system=.")
    _require_plain_steps(env)
    space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
    if not isinstance(space, gym.spaces.Box) or space.shape != (system.n_u,) or space.dtype.kind != "f":
        raise InputError(f"The action space is {space}. {system.name} needs a float Box of shape ({system.n_u},).")
    if (space.low > system.control_low).any() or (space.high < system.control_high).any():
        raise InputError(
            f"{system.name}'s control limits, {system.control_low} to {system.control_high}, reach beyond the "
            f"env's action space, {space}. Narrow control_limits to what the env accepts."
        )
    return system


def declared_errors(env: Any) -> dict[str, Any]:
    """The errors that an env has as attributes. Of a vector env's bounds, the largest count."""
    subs, found = sub_envs(env) if isinstance(env, VectorEnv) else None, {}
    for name in ERRORS:
        if env.has_wrapper_attr(name) if subs is None else subs.has(name):
            values = [env.get_wrapper_attr(name)] if subs is None else subs.get(name)
            if name == "action_delay" and len(set(values)) > 1:
                raise InputError("These envs differ in their action_delay. Give each its own SafetyFilterWrapper.")
            # An env of another's may use the name for something else than a bound.
            kinds: Any = Real | tuple | list | np.ndarray if name == "sensor_noise" else Real
            if all(isinstance(value, kinds) for value in values) and any(map(np.any, values)):
                found[name] = np.asarray(reduce(np.maximum, values)).tolist()
    return found


class StateReader:
    """Reads the physical state from an env or a vector env, as (N, n_x).

    `source` is the name of an attribute or a method, or a function of the unwrapped env. If it is None, this package's
    envs give their `measured_state`, MuJoCo's their `state_vector()`, and others their `state`.

    Attributes:
        ours: Whether the env is one of this package's.
    """

    def __init__(self, env: Any, system: System, source: StateSource) -> None:
        self._core = core = env.unwrapped
        self._subs = subs = sub_envs(env) if isinstance(env, VectorEnv) else None
        self._shape = (system.n_x,) if subs is None else (env.num_envs, system.n_x)
        self.ours = isinstance(core, SystemEnvBase) if subs is None else subs.has(SystemEnvBase.readings.__name__)
        self._direct = source is None and isinstance(core, SystemEnvBase) and core.system.n_x == system.n_x
        if callable(source) and subs is not None and subs.separate and not hasattr(core, "envs"):
            raise InputError("An async vector env cannot run read_state in its workers. Pass an attribute's name.")
        self._source = ("measured_state" if self.ours else "state") if source is None else source
        self._found = self.ours and source is None
        if source is None and not self.ours and self._has("state_vector"):
            self._source = "state_vector"

    def _has(self, name: str) -> bool:
        return self._subs.has(name) if self._subs is not None and self._subs.separate else hasattr(self._core, name)

    def __call__(self) -> Array:
        if self._direct:
            return self._core.readings()
        core, source, subs = self._core, self._source, self._subs
        separate = subs if subs is not None and subs.separate else None
        if callable(source):
            state = source(core) if separate is None else [source(env.unwrapped) for env in core.envs]
        elif self._found or self._has(source):
            state, self._found = getattr(core, source) if separate is None else core.call(source), True
            state = state() if callable(state) else state
        else:
            raise InputError(
                f"The env has no attribute {source!r}. Pass read_state=: a name, or a function of the env."
            )
        return as_shaped(state if subs is None else np.asarray(state), self._shape, "env's state").reshape(
            -1, self._shape[-1]
        )
