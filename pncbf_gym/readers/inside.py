"""The wrappers that may not lie between a filter and its env."""

from collections.abc import Collection, Mapping

import gymnasium as gym
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorObservationWrapper

from pncbf_gym.errors import InputError
from pncbf_gym.readers.reader import Envs
from pncbf_gym.sub_envs import layers, sub_envs

_CHANGES_ACTIONS = "would change actions after the filter has checked them"
# These go by class name, since some are missing from older releases of Gymnasium and others need packages of their own.
NEVER_INSIDE = {
    VectorActionWrapper.__name__: _CHANGES_ACTIONS,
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
# A model that was not made from the env's wrappers knows nothing of what they do to actions.
NOT_IN_MODEL = NEVER_INSIDE | {gym.ActionWrapper.__name__: _CHANGES_ACTIONS}
NOT_IN_OBSERVATIONS = NOT_IN_MODEL | dict.fromkeys(
    (gym.ObservationWrapper.__name__, VectorObservationWrapper.__name__, "FrameStackObservation"),
    "changes the observation, which is the filter's state",
)


def wrapper_types(env: Envs) -> list[type]:
    """Return the classes of an env's wrappers, with those around each env of a vector env."""
    own = [type(layer) for layer in layers(env)]
    return own + sub_envs(env).wrapper_types if isinstance(env, VectorEnv) else own


def refuse_wrappers(env: Envs, faults: Mapping[str, str], in_model: Collection[type] = ()) -> None:
    """Refuse a wrapper whose class or base is among the `faults`, unless the model was made with it."""
    for kind in wrapper_types(env):
        if kind.__name__ in ("SafetyFilterWrapper", "VectorSafetyFilterWrapper"):
            raise InputError("The env is already filtered. Use one filter, with all the limits in its h.")
        is_modelled = kind in in_model and not issubclass(kind, VectorEnv)
        if is_modelled or kind.__name__ == "ClipAction":  # That leaves the filter's actions as they are.
            continue
        for base in kind.__mro__:
            if base.__name__ in faults:
                wrapper = "VectorSafetyFilterWrapper" if isinstance(env, VectorEnv) else "SafetyFilterWrapper"
                raise InputError(
                    f"{kind.__name__} {faults[base.__name__]}",
                    f"Put the filter on first, and that wrapper outside it: {kind.__name__}({wrapper}(env), ...).",
                )
