"""A model with `predict`, run as in training: with its statistics, its action wrappers, its memory and its masks."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import ActionWrapper, spaces
from gymnasium.vector import VectorEnv

from pncbf_gym.agents.trained.loading import load_statistics
from pncbf_gym.agents.trained.normalisation import was_normalised
from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, warn
from pncbf_gym.simulation.layers import chain


def _layout(space: spaces.Space) -> object:
    """Describe a space without the bounds and the dtypes of its Boxes."""
    if isinstance(space, spaces.Dict):
        return {key: _layout(part) for key, part in space.items()}
    return space.shape if isinstance(space, spaces.Box) else space


def _require_spaces(model: object, observations: spaces.Space, actions: spaces.Space) -> None:
    """Raise an error if a model's spaces have other shapes than the env's. Warn if only the bounds differ."""
    takes = getattr(model, "observation_space", observations)
    gives = getattr(model, "action_space", actions)
    remedy = "Pass the env with the observation wrappers that it was trained behind, or a function of the state."
    if _layout(takes) != _layout(observations) or _layout(gives) != _layout(actions):
        raise InputError(f"The model maps {takes} to {gives}, but the env has {observations} and {actions}. {remedy}")
    if takes != observations:
        warn(f"The model was trained on {takes}, and this env gives {observations}, so it may act wrongly. {remedy}")


def _are_blank(statistics: Any, steps: int) -> bool:
    """Return whether a VecNormalize has seen no more than a few resets, though its model has trained for `steps`."""
    if not statistics.norm_obs:
        return False
    moments = getattr(statistics, "obs_rms", {})
    parts = moments.values() if isinstance(moments, dict) else [moments]
    return any(part.count < min(steps, 64) / 2 for part in parts)


def _action_maps(model: object, envs: VectorEnv, wrappers: Sequence[object]) -> list[Callable[[Array], Array]]:
    """Return the functions that turn a model's action into the env's, in order.

    They are those of the given `wrappers`, or else those of the env on which the model was trained.
    """
    own = getattr(model, "action_space", None)
    wanted = envs.single_action_space
    if not isinstance(own, spaces.Box) or own == wanted or not own.is_bounded():
        return []
    trained_on = getattr(getattr(getattr(model, "env", None), "unwrapped", None), "envs", [None])[0]
    for layers in (wrappers, chain(trained_on)):
        changers = [layer for layer in layers if isinstance(layer, ActionWrapper)]
        if changers and changers[0].action_space == own:
            return [layer.action for layer in changers]
    raise InputError(
        f"The model acts in {own}, and the env takes {wanted}. Pass the env with the action wrappers that the model "
        "was trained behind, such as RescaleAction, or give the command --rescaled."
    )


def _statistics(model: Any, given: object, envs: VectorEnv) -> Any:
    """Return the VecNormalize under which a model must act, or None. Raise an error if it is missing."""
    if given is None and hasattr(model, "get_vec_normalize_env"):
        given = model.get_vec_normalize_env()
        if given is not None and _are_blank(given, model.num_timesteps):
            raise InputError(
                "This model's VecNormalize is new, and lacks the statistics that it was trained under. Make it with "
                "VecNormalize.load, or pass the file from VecNormalize.save as vec_normalize=."
            )
    if given is None and was_normalised(model, envs):
        raise InputError(
            "This model was trained under VecNormalize, and acts wrongly without its statistics. Pass vec_normalize=, "
            "or --vec-normalize, with the file from VecNormalize.save. If it needs none, as with "
            "norm_obs=False, pass vec_normalize=False."
        )
    if given is None or given is False:
        return None
    return load_statistics(given)


class SB3Agent:
    """Gives the deterministic actions of `model`. The `envs` may be stepped, to tell whether it needs statistics.

    Attributes:
        remembers: Whether its actions may depend on earlier observations.
        memory: The state of a recurrent model.
    """

    def __init__(self, model: Any, vec_normalize: object, envs: VectorEnv, wrappers: Sequence[object] = ()) -> None:
        _require_spaces(model, envs.single_observation_space, envs.single_action_space)
        self._statistics = _statistics(model, vec_normalize, envs)
        self.memory = None
        self._action_maps = _action_maps(model, envs, wrappers)
        is_stock = getattr(model.predict, "__module__", "").startswith(("stable_baselines3.", "sb3_contrib."))
        # Without its env and buffers, a model can be sent to a worker.
        self._policy = getattr(model, "policy", model) if is_stock else model
        self._takes = set(inspect.signature(self._policy.predict).parameters)
        self.remembers = "state" in self._takes and (not is_stock or hasattr(self._policy, "lstm_actor"))

    def __call__(self, observations: object, fresh: Array, masks: Callable[[], Array | None]) -> Array:
        """Return the actions (N, n_u). `fresh` says which envs have just begun an episode."""
        if self._statistics is not None:
            observations = self._statistics.normalize_obs(observations)
        options = {"state": None if fresh.all() else self.memory, "episode_start": fresh, "deterministic": True}
        if "action_masks" in self._takes:
            options["action_masks"] = masks()
        taken = {name: value for name, value in options.items() if name in self._takes}
        actions, self.memory = self._policy.predict(observations, **taken)
        for function in self._action_maps:
            actions = [function(action) for action in actions]
        return np.reshape(actions, (len(fresh), -1)).astype(float)
