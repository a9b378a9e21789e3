"""What a wrapper must find out about the env that it is given."""

from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.barriers.identity import Identity
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.envs.registration import find_system, known_system
from pncbf_gym.errors import InputError
from pncbf_gym.models.system import System
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.readers.state import is_ours
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.sub_envs import sub_envs


def require_system(env: Envs, system: System | None) -> System:
    """Return `system`, or else the env's own."""
    if system is None:
        system = find_system(env) or known_system(env)
    if not isinstance(system, System):
        raise InputError(
            f"{env.unwrapped} has no System, so its limits are not known. State them as h=, or pass system=."
        )
    return system


def reader_for(env: Envs, system: System, source: StateSource) -> Reader:
    """Return the system's reader for an env, once each action is known to reach the env as one step of its controls."""
    reader = system.model.reader(env, source)
    space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
    system.actions.require_space(space, system.name)
    return reader


def reports_h(env: Any, system: System) -> bool:
    """Whether an env of this package has the system's limits. It reports them at its true state, not a noisy one."""
    own = find_system(env) if is_ours(env) else None
    return own is not None and (own is system.uncorrected or not Identity.of(own).difference(system))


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
