"""A Stable-Baselines3 model as a controller of physical states."""

import json
import os
import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize

from pncbf_gym.arrays import Array
from pncbf_gym.envs.plant import observe
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike
from pncbf_gym.models.system import System
from pncbf_gym.sb3.normalisation import was_normalised

# A2C shares PPO's policy, and DDPG shares TD3's.
_LOADERS: dict[str, Any] = {"common": PPO, "sac": SAC, "td3": TD3}


def _load_model(path: PathLike) -> Any:
    file = Path(path) if Path(path).is_file() else Path(f"{path}.zip")
    try:
        with zipfile.ZipFile(file) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
    except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
        raise InputError(f"Cannot read an SB3 model from {path}: {error}. Pass a file from model.save.") from None
    family = module.removeprefix("stable_baselines3.").split(".")[0]
    if family not in _LOADERS:
        raise InputError(f"{path} holds a policy from {module}. Load the model yourself, and pass the object.")
    # A replay buffer is of no use here, and its default size would take hundreds of megabytes.
    return _LOADERS[family].load(file, device="cpu", custom_objects={"buffer_size": 1})


def _load_statistics(source: Any) -> VecNormalize | None:
    if isinstance(source, str | os.PathLike):
        try:
            source = pickle.loads(Path(source).read_bytes())
        except (OSError, pickle.UnpicklingError, EOFError) as error:
            raise InputError(f"Cannot read {source}: {error}. Pass a file from VecNormalize.save.") from None
    if source is not None and not isinstance(source, VecNormalize):
        raise InputError(f"vec_normalize is a {type(source).__name__}. Pass a VecNormalize or its saved file.")
    return source


def _model_and_statistics(model: Any, vec_normalize: Any) -> tuple[Any, VecNormalize | None]:
    model = _load_model(model) if isinstance(model, str | os.PathLike) else model
    if vec_normalize is None and hasattr(model, "get_vec_normalize_env"):
        vec_normalize = model.get_vec_normalize_env()
    return model, _load_statistics(vec_normalize)


def observing_policy(model: Any, vec_normalize: Any) -> Callable[[Any], Array]:
    """The model's deterministic actions for a batch of an env's own observations."""
    model, statistics = _model_and_statistics(model, vec_normalize)
    model = getattr(model, "policy", model)  # Without its env and buffers, it can be sent to a worker.
    return lambda seen: model.predict(statistics.normalize_obs(seen) if statistics else seen, deterministic=True)[0]


class SB3Policy:
    """The model's deterministic action for the observation that this package's envs give of a state.

    SB3's files hold pickles, which run code when they load. Pass only files that you trust.
    """

    def __init__(self, model: Any, system: System, vec_normalize: Any = None) -> None:
        self._system = system
        model, self._statistics = _model_and_statistics(model, vec_normalize)
        self._model = getattr(model, "policy", model)
        shapes = (model.observation_space.shape, model.action_space.shape)
        if shapes != ((system.n_features,), (system.n_u,)):
            raise InputError(
                f"The model maps observations {shapes[0]} to actions {shapes[1]}, but {system.name} has "
                f"{system.n_features} features and {system.n_u} controls. Use a model trained on its env, or pass "
                "a function of the state that builds the observation and calls model.predict."
            )
        if self._statistics is None and was_normalised(model, system):
            raise InputError(
                "This model was trained under VecNormalize, and acts wrongly without its statistics. "
                "Pass vec_normalize=, or --vec-normalize, with the file from VecNormalize.save."
            )

    def __call__(self, x: Array) -> Array:
        observations: Any = observe(self._system, x)
        if self._statistics is not None:
            observations = self._statistics.normalize_obs(observations)
        actions, space = self._model.predict(observations, deterministic=True)[0], self._model.action_space
        # A model that was trained behind RescaleAction has a box of its own.
        unit = (2 * actions - space.low - space.high) / (space.high - space.low)
        return self._system.control_centre + self._system.control_radius * unit
