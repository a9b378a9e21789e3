"""One env and one native vector env, for any system."""

from pncbf_gym.envs.env import SystemEnv
from pncbf_gym.envs.registration import register
from pncbf_gym.envs.vector import SystemVectorEnv

__all__ = ["SystemEnv", "SystemVectorEnv", "register"]
