"""The filter as Gymnasium wrappers. The Stable-Baselines3 parts are in `pncbf_gym.sb3`."""

from pncbf_gym.wrappers.single import SafetyFilterWrapper
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

__all__ = ["SafetyFilterWrapper", "VectorSafetyFilterWrapper"]
