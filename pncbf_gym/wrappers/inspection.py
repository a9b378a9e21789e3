"""What a wrapper must find out about the env that it is given."""

from collections.abc import Mapping
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.arrays import Info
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
    """Return `system`, or the env's own if that is None."""
    if system is None:
        system = find_system(env) or known_system(env)
    if not isinstance(system, System):
        raise InputError(
            f"{env.unwrapped} has no System, so its limits are not known. State them as h=, or pass system=."
        )
    return system


def reader_for(env: Envs, system: System, source: StateSource) -> Reader:
    """Return the reader of an env's states, after checking that the env's actions are the system's controls."""
    reader = system.model.reader(env, source)
    space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
    system.actions.require_space(space, system.name)
    return reader


def reports_h(env: Envs, system: System) -> bool:
    """Return whether the env is one of this package's, with the system's limits.

    Such an env reports h at its true state, where the filter could read only a noisy one.
    """
    own = is_ours(env) and find_system(env)
    return isinstance(own, System) and (own is system.uncorrected or not Identity.of(own).difference(system))


def _attribute_of_each(env: Envs, name: str) -> list[Any]:
    """Return an attribute of one env, or of each env of a vector env. The list is empty if any lacks it."""
    if isinstance(env, VectorEnv):
        envs = sub_envs(env)
        return envs.get(name) if envs.has(name) else []
    return [env.get_wrapper_attr(name)] if env.has_wrapper_attr(name) else []


def declared_errors(env: Envs, given: Mapping[str, object] | None = None) -> Info:
    """Return the disturbance, sensor noise and action delay that an env has as attributes, where they are not 0.

    On a vector env, the largest bounds count. An error that is `given`, and is not None, overrules the env's.
    """
    found = {}
    for name in ERRORS:
        values = _attribute_of_each(env, name)
        if name == "action_delay" and len(set(values)) > 1:
            raise InputError("These envs differ in their action_delay. Give each its own SafetyFilterWrapper.")
        # An env of another package may use the name for something other than a bound.
        kinds = (Real, tuple, list, np.ndarray) if name == "sensor_noise" else (Real,)
        if all(isinstance(value, kinds) for value in values) and any(map(np.any, values)):
            found[name] = np.asarray(reduce(np.maximum, values)).tolist()
        if given and given[name] is not None:
            found[name] = given[name]
    return found
