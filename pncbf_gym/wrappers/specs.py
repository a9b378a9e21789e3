"""The spec of a filtered vector env. Gymnasium's own leaves vector wrappers out, and would rebuild it unfiltered."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

_ENTRY_POINT = f"{__name__}:make_filtered"


def filtered_spec(spec: EnvSpec | None, wrapper: type, options: Mapping[str, object]) -> EnvSpec | None:
    """Return a spec from which `gym.make_vec` builds the envs of `spec` inside `wrapper(envs, **options)`."""
    if spec is None:
        return None
    recipe = {"wrapper": f"{wrapper.__module__}:{wrapper.__name__}", "filter_options": options}
    if spec.vector_entry_point == _ENTRY_POINT:  # The env was itself made from such a spec.
        return replace(spec, kwargs=spec.kwargs | recipe)
    kwargs = {
        "num_envs": spec.kwargs.get("num_envs", 1),
        "vectorization_mode": "vector_entry_point",
        "unfiltered": spec,
        **recipe,
    }
    return replace(spec, kwargs=kwargs, entry_point=None, vector_entry_point=_ENTRY_POINT, additional_wrappers=())


def make_filtered(unfiltered: EnvSpec, wrapper: str, filter_options: Mapping[str, object], **kwargs: object) -> object:
    """Build a filtered vector env. This is the entry point of the specs that `filtered_spec` returns."""
    if kwargs.get("max_episode_steps") == unfiltered.max_episode_steps:  # Gymnasium adds this, and the user did not.
        kwargs.pop("max_episode_steps", None)
    envs = gym.make_vec(replace(unfiltered, kwargs=unfiltered.kwargs | kwargs))
    wrap: Callable[..., object] = load_env_creator(wrapper)
    return wrap(envs, **filter_options)
