"""What a learner sees of a task's observations, with a filter or without."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

View = Callable[[Any], Any]


def point_goal_view(observations: Any) -> Any:
    """The robot's velocity and turn, the goal's direction, and a lidar in which only near hazards stand out.

    The env's own reads 0.93 for a hazard that the robot touches, and 0.83 for one that is well clear. From that, PPO
    does not learn to go round in a million steps.
    """
    goal = np.angle(observations[..., 12:28] @ np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16))[..., None]
    return np.concatenate(
        [observations[..., [3, 4, 8]], np.cos(goal), np.sin(goal), observations[..., 28:44] ** 16], -1
    )


class Viewed(VecEnvWrapper):
    def __init__(self, envs: VecEnv, view: View) -> None:
        super().__init__(envs, Box(-np.inf, np.inf, view(envs.observation_space.sample()).shape, np.float64))
        self._view = view

    def reset(self) -> Any:
        return self._view(self.venv.reset())

    def step_wait(self) -> Any:
        observations, rewards, over, infos = self.venv.step_wait()
        for index in np.flatnonzero(over):
            infos[index]["terminal_observation"] = self._view(infos[index]["terminal_observation"])
        return self._view(observations), rewards, over, infos
