"""Stable-Baselines3 through the filter. Importing this module imports torch."""

from pncbf_gym.sb3.learning import ExecutedActionReplayBuffer, SafetyCallback
from pncbf_gym.sb3.refining import RefineCallback
from pncbf_gym.wrappers.sb3_vec_env import SB3VecEnv, make_filtered_vec_env

__all__ = ["ExecutedActionReplayBuffer", "RefineCallback", "SB3VecEnv", "SafetyCallback", "make_filtered_vec_env"]
