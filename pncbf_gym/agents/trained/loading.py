"""Saved models of Stable-Baselines3 and sb3-contrib, and their statistics. These files hold pickles, which run code."""

import os
import pickle
import sys
import zipfile
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import json_to_data
from stable_baselines3.common.vec_env import VecNormalize

from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike

# A file names its policy's class, and not its algorithm. Of those that share a policy, the first here loads it.
_ALGORITHMS = {
    "stable_baselines3": ("PPO", "SAC", "TD3", "DQN"),
    "sb3_contrib": ("RecurrentPPO", "MaskablePPO", "TQC", "QRDQN", "CrossQ", "ARS"),
}


def _algorithm_of(policy: type) -> type[BaseAlgorithm] | None:
    """Return an algorithm that can load a model with this class of policy, or None."""
    # Reading the policy's class has imported its package.
    known = [getattr(sys.modules.get(package), name, None) for package, names in _ALGORITHMS.items() for name in names]
    return next(
        (kind for base in policy.__mro__ for kind in known if kind and base in kind.policy_aliases.values()), None
    )


def load_model(path: PathLike) -> BaseAlgorithm:
    """Load a saved model of any known algorithm, without its replay buffer."""
    file = Path(path) if Path(path).is_file() else Path(f"{path}.zip")
    try:
        with zipfile.ZipFile(file) as archive:
            policy = json_to_data(archive.read("data").decode())["policy_class"]
    except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
        raise InputError(f"Cannot read an SB3 model from {path}: {error}. Pass a file from model.save.") from None
    except ImportError as error:
        raise InputError(f"{path} needs the module {error.name}. Install it, or put it on the path.") from None
    algorithm = _algorithm_of(policy)
    if algorithm is None:
        raise InputError(f"{path} holds a {policy.__name__}. Load the model yourself, and pass the object.")
    # A replay buffer is of no use here. It would take hundreds of megabytes, and that of HER needs an env.
    unused: dict[str, Any] = {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}
    return algorithm.load(file, device="cpu", custom_objects=unused)


def load_statistics(source: object) -> VecNormalize:
    """Return a VecNormalize, given one or its saved file."""
    if isinstance(source, str | os.PathLike):
        try:
            source = pickle.loads(Path(source).read_bytes())
        except (OSError, pickle.UnpicklingError, EOFError) as error:
            raise InputError(f"Cannot read {source}: {error}. Pass a file from VecNormalize.save.") from None
    if not isinstance(source, VecNormalize):
        raise InputError(f"vec_normalize is a {type(source).__name__}. Pass a VecNormalize or its saved file.")
    return source
