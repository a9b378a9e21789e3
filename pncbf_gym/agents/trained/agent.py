"""A model with `predict`, run as in training: with its statistics, its action wrappers, its memory and its masks."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import ActionWrapper, spaces
from gymnasium.vector import VectorEnv

from pncbf_gym.agents.trained.loading import load_statistics
from pncbf_gym.agents.trained.normalisation import was_normalised
from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, PncbfWarning
from pncbf_gym.simulation.layers import chain


def _layout(space: Any) -> Any:
    """All of a space but the bounds and the type of its Boxes."""
    if isinstance(space, spaces.Dict):
        return {key: _layout(part) for key, part in space.items()}
    return space.shape if isinstance(space, spaces.Box) else space


def _require_spaces(model: Any, observations: Any, actions: Any) -> None:
    own = getattr(model, "observation_space", observations), getattr(model, "action_space", actions)
    remedy = "Pass the env with the observation wrappers that it was trained behind, or a function of the state."
    if (_layout(own[0]), _layout(own[1])) != (_layout(observations), _layout(actions)):
        raise InputError(f"The model maps {own[0]} to {own[1]}, but the env has {observations} and {actions}. {remedy}")
    if own[0] != observations:
        message = f"The model was trained on {own[0]}, and this env gives {observations}, so it may act wrongly."
        warnings.warn(f"{message} {remedy}", PncbfWarning, stacklevel=2)


def _are_blank(statistics: Any, steps: int) -> bool:
    """Whether they have seen no more than a few resets, though their model has been trained."""
    parts = getattr(statistics, "obs_rms", {}) if statistics.norm_obs else {}
    return any(part.count < min(steps, 64) / 2 for part in (parts.values() if isinstance(parts, dict) else [parts]))


def _way_to_env(model: Any, envs: VectorEnv, wrappers: Sequence[Any]) -> list[Callable[[Any], Any]]:
    """What the action wrappers of a model did, which are the given ones, or else those of its own env."""
    own, wanted = getattr(model, "action_space", None), envs.single_action_space
    if not isinstance(own, spaces.Box) or own == wanted or not own.is_bounded():
        return []
    trained_on = getattr(getattr(getattr(model, "env", None), "unwrapped", None), "envs", [None])[0]
    for layers in (wrappers, chain(trained_on)):
        if (layers := [layer for layer in layers if isinstance(layer, ActionWrapper)]) and layers[
            0
        ].action_space == own:
            return [layer.action for layer in layers]
    raise InputError(
        f"The model acts in {own}, and the env takes {wanted}. Pass the env with the action wrappers that the model "
        "was trained behind, such as RescaleAction, or give the command --rescaled."
    )


def _statistics(model: Any, given: Any, envs: VectorEnv) -> Any:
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
    return None if given is None or given is False else load_statistics(given)


class SB3Agent:
    """The deterministic actions of `model` on envs like `envs`, which may be stepped to tell if it needs statistics.

    Attributes:
        remembers: Whether its actions may depend on earlier observations.
        memory: The state of a recurrent model.
    """

    def __init__(self, model: Any, vec_normalize: Any, envs: VectorEnv, wrappers: Sequence[Any] = ()) -> None:
        _require_spaces(model, envs.single_observation_space, envs.single_action_space)
        self._statistics, self.memory = _statistics(model, vec_normalize, envs), None
        self._way = _way_to_env(model, envs, wrappers)
        stock = getattr(model.predict, "__module__", "").startswith(("stable_baselines3.", "sb3_contrib."))
        # Without its env and buffers, a model can be sent to a worker.
        self._policy = getattr(model, "policy", model) if stock else model
        self._takes = set(inspect.signature(self._policy.predict).parameters)
        self.remembers = "state" in self._takes and (not stock or hasattr(self._policy, "lstm_actor"))

    def __call__(self, observations: Any, fresh: Array, masks: Callable[[], Array | None]) -> Array:
        """The actions (N, n_u). `fresh` says which envs have just begun an episode."""
        if self._statistics is not None:
            observations = self._statistics.normalize_obs(observations)
        options = {"state": None if fresh.all() else self.memory, "episode_start": fresh, "deterministic": True}
        options |= {"action_masks": masks()} if "action_masks" in self._takes else {}
        actions, self.memory = self._policy.predict(
            observations, **{k: options[k] for k in options.keys() & self._takes}
        )
        for function in self._way:
            actions = [function(action) for action in actions]
        return np.reshape(actions, (len(fresh), -1)).astype(float)
