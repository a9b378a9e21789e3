"""What a learner sees of a task, with a filter or without: which numbers, and how often."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

View = Callable[[Any], Any]


def point_goal_view(observations: Any) -> Any:
    """The robot's velocity and turn, the goal's direction, and a lidar in which only near hazards stand out.

    The env's own reads 0.93 for a hazard that the robot touches, and 0.83 for one that is well clear. From that, PPO
    does not learn to go round in a million steps. A goal out of the lidar's range is sought towards the hazards.
    """
    goal, hazards = observations[..., 12:28], observations[..., 28:44]
    aim = np.where(goal.any(axis=-1, keepdims=True), goal, hazards)
    bearing = np.angle(aim @ np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16))[..., None]
    return np.concatenate([observations[..., [3, 4, 8]], np.cos(bearing), np.sin(bearing), hazards**16], -1)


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


class Held(VecEnvWrapper):
    """Holds each action for `steps` steps, or until an episode ends. `info["earlier"]` has the others' infos."""

    def __init__(self, envs: VecEnv, steps: int) -> None:
        super().__init__(envs)
        self._steps = steps

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        steps = [self.venv.step(self._actions)]
        while len(steps) < self._steps and not steps[-1][2].any():
            steps.append(self.venv.step(self._actions))
        observations, rewards, over, infos = zip(*steps, strict=True)
        merged = [last | {"earlier": earlier} for *earlier, last in zip(*infos, strict=True)]
        return observations[-1], np.sum(rewards, axis=0), over[-1], merged
