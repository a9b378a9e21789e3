"""The spec of a filtered vector env. Gymnasium's own leaves vector wrappers out, and would rebuild it unfiltered."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

_ENTRY_POINT = f"{__name__}:make_filtered"


def filtered_spec(spec: EnvSpec | None, wrapper: type, options: dict[str, Any]) -> EnvSpec | None:
    if spec is None:
        return None
    recipe = {"wrapper": f"{wrapper.__module__}:{wrapper.__name__}", "filter_options": options}
    if spec.vector_entry_point == _ENTRY_POINT:
        return replace(spec, kwargs=spec.kwargs | recipe)
    kwargs = {
        "num_envs": spec.kwargs.get("num_envs", 1),
        "vectorization_mode": "vector_entry_point",
        "unfiltered": spec,
    }
    changes: dict[str, Any] = {"entry_point": None, "vector_entry_point": _ENTRY_POINT, "additional_wrappers": ()}
    return replace(spec, kwargs=kwargs | recipe, **changes)


def make_filtered(unfiltered: EnvSpec, wrapper: str, filter_options: dict[str, Any], **kwargs: Any) -> Any:
    if kwargs.get("max_episode_steps") == unfiltered.max_episode_steps:  # Gymnasium adds this, and the user did not.
        kwargs.pop("max_episode_steps", None)
    envs = gym.make_vec(replace(unfiltered, kwargs=unfiltered.kwargs | kwargs))
    wrap: Any = load_env_creator(wrapper)
    return wrap(envs, **filter_options)
