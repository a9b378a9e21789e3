"""Saved Stable-Baselines3 models name their replay buffer's class by this module, so it must stay importable."""

from pncbf_gym.sb3.learning import ExecutedActionReplayBuffer

__all__ = ["ExecutedActionReplayBuffer"]
