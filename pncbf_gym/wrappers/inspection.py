"""What a wrapper must find out about the env that it is given."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorEnv

from pncbf_gym.arrays import Array, as_shaped
from pncbf_gym.envs import SystemEnv, SystemVectorEnv
from pncbf_gym.envs.registration import find_system
from pncbf_gym.errors import InputError
from pncbf_gym.systems.system import System

StateSource = str | Callable[[Any], Any] | None


def _layers(env: Any) -> Iterator[Any]:
    while env is not env.unwrapped:
        yield env
        env = env.env


def require_system(env: Any, system: System | None) -> System:
    """`system`, or the env's own, once it is known that actions reach the env as the system's controls."""
    if system is None:
        system = find_system(env)
    if not isinstance(system, System):
        raise InputError(f"{env.unwrapped} has no System. Describe it with pncbf_gym.System, and pass system=.")
    vector = isinstance(env, VectorEnv)
    altering = (gym.ActionWrapper, VectorActionWrapper)
    inside = [type(layer).__name__ for layer in _layers(env) if isinstance(layer, altering)]
    if vector and hasattr(env.unwrapped, "call") and any(env.unwrapped.call("has_wrapper_attr", "action")):
        inside.append("An action wrapper of the sub-envs")
    if inside:
        raise InputError(
            f"{inside[0]} would change actions after the filter has checked them. "
            "Put the filter on first, and the action wrapper outside it."
        )
    space = env.single_action_space if vector else env.action_space
    if not isinstance(space, gym.spaces.Box) or space.shape != (system.n_u,) or space.dtype.kind != "f":
        raise InputError(f"The action space is {space}. {system.name} needs a float Box of shape ({system.n_u},).")
    if (space.low > system.control_low).any() or (space.high < system.control_high).any():
        raise InputError(
            f"{system.name}'s control limits, {system.control_low} to {system.control_high}, reach beyond the "
            f"env's action space, {space}. Narrow control_limits to what the env accepts."
        )
    return system


class StateReader:
    """Reads the physical state from an env or a vector env, as (N, n_x).

    `source` is the name of an attribute, or a function of the unwrapped env. If it is None, this package's
    envs give their `measured_state`, and others their `state`.
    """

    def __init__(self, env: Any, system: System, source: StateSource) -> None:
        self._core = core = env.unwrapped
        self._count = env.num_envs if isinstance(env, VectorEnv) else None
        self._n_x = system.n_x
        self._simulator = None
        self._remote = self._count is not None and hasattr(core, "get_attr")
        if source is None and isinstance(core, SystemEnv | SystemVectorEnv) and core.system.n_x == system.n_x:
            self._simulator = core._simulator
        if source is None:
            source = "measured_state" if self._has("show_filter_status") else "state"
        if callable(source) and self._remote and not hasattr(core, "envs"):
            raise InputError("An async vector env cannot run read_state in its workers. Pass an attribute's name.")
        self._source = source

    def _has(self, name: str) -> bool:
        if self._remote:
            return all(self._core.call("has_wrapper_attr", name))
        return hasattr(type(self._core), name) or hasattr(self._core, name)

    def __call__(self) -> Array:
        if self._simulator is not None:
            return self._simulator.measured
        core, source = self._core, self._source
        if callable(source):
            state = [source(env.unwrapped) for env in core.envs] if self._remote else source(core)
        elif self._remote and source == "measured_state":
            state = core.get_attr(source)
        elif self._has(source):
            state = core.get_attr(source) if self._remote else getattr(core, source)
        else:
            raise InputError(
                f"The env has no attribute {source!r}. Pass read_state=: a name, or a function of the env."
            )
        if self._count is None:
            return as_shaped(state, (self._n_x,), "env's state")[None]
        return as_shaped(np.asarray(state), (self._count, self._n_x), "env's state")
