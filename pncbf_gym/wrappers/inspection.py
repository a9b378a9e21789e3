"""What a wrapper must find out about the env that it is given."""

from functools import reduce
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorObservationWrapper

from pncbf_gym.barriers.identity import Identity
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.envs.registration import find_system, known_system
from pncbf_gym.envs.sub_envs import layers, sub_envs
from pncbf_gym.errors import InputError
from pncbf_gym.models.system import System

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
# Where the state is the observation.
_CHANGES_STATE = dict.fromkeys(
    (gym.ObservationWrapper.__name__, VectorObservationWrapper.__name__, "FrameStackObservation"),
    "changes the observation, which is the filter's state",
)


def wrapper_types(env: Any) -> list[type]:
    return [*map(type, layers(env)), *(sub_envs(env).wrapper_types if isinstance(env, VectorEnv) else ())]


def require_plain_steps(env: Any, learned_from: Any) -> None:
    """A model that is learned from an env has that env's own wrappers in it, but none of a vector env."""
    learned = set() if learned_from is None else set(wrapper_types(learned_from))
    faults = _NOT_INSIDE if learned_from is None else _NOT_INSIDE | _CHANGES_STATE
    for kind in wrapper_types(env):
        if kind.__name__ in ("SafetyFilterWrapper", "VectorSafetyFilterWrapper"):
            raise InputError("The env is already filtered. Use one filter, with all the limits in its h.")
        if kind.__name__ == "ClipAction":  # It leaves the filter's actions as they are.
            continue
        for base in kind.__mro__ if kind not in learned or issubclass(kind, VectorEnv) else ():
            if base.__name__ in faults:
                fault = f"{kind.__name__} {faults[base.__name__]}"
                raise InputError(f"{fault}. Put the filter on first, and that wrapper outside it.")


def require_system(env: Any, system: System | None) -> System:
    """`system`, or the env's own, once it is known that each action reaches the env as one step of its controls."""
    if system is None:
        system = find_system(env) or known_system(env)
    require_plain_steps(env, system.model.env if isinstance(system, System) else None)
    if not isinstance(system, System):
        raise InputError(
            f"{env.unwrapped} has no System, so its limits are not known. State them as h=, or pass system=."
        )
    system.actions.require_space(
        env.single_action_space if isinstance(env, VectorEnv) else env.action_space, system.name
    )
    return system


def reports_h(env: Any, system: System) -> bool:
    """Whether an env of this package has the system's limits. It reports them at its true state, not a noisy one."""
    own = find_system(env)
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
