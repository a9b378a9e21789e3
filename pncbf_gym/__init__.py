"""Learned safety filters for Gymnasium. Importing the package registers its envs.

The public interface is the names in `__all__` here, in `pncbf_gym.limits`, `pncbf_gym.sb3` and `pncbf_gym.baselines`.
"""

from pncbf_gym import limits
from pncbf_gym.barriers import Barrier, NeuralBarrier, load_barrier
from pncbf_gym.envs.registration import register, register_built_ins
from pncbf_gym.episodes.evaluation import evaluate
from pncbf_gym.episodes.verification import verify
from pncbf_gym.errors import BarrierError, InputError, ModelError, PncbfError, PncbfWarning
from pncbf_gym.filtering import SafetyFilter
from pncbf_gym.models.obstacles import Obstacles
from pncbf_gym.simulation.snapshot import in_copy
from pncbf_gym.systems import System
from pncbf_gym.training.trainer import train
from pncbf_gym.wrappers import SafetyFilterWrapper, VectorSafetyFilterWrapper
from pncbf_gym.wrappers.mismatch import compare_model

__version__ = "0.1.0"
__all__ = [
    "Barrier",
    "BarrierError",
    "InputError",
    "ModelError",
    "NeuralBarrier",
    "Obstacles",
    "PncbfError",
    "PncbfWarning",
    "SafetyFilter",
    "SafetyFilterWrapper",
    "System",
    "VectorSafetyFilterWrapper",
    "compare_model",
    "evaluate",
    "in_copy",
    "limits",
    "load_barrier",
    "register",
    "train",
    "verify",
]

register_built_ins()
