"""Lagrangian PPO on Stable-Baselines3: the reward less a multiplier times the cost, with the multiplier learned.

The multiplier follows Stooke, Achiam and Abbeel (2020): the cost over its limit, plus the integral of that.
"""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn


class LagrangianReward(VecEnvWrapper):
    """Put it outside the monitor, so that returns stay the task's. An env with no `cost` has a fall for one.

    Args:
        every: The steps of each env between two changes of the multiplier. PPO's `n_steps` suits.
        rate: What one unit of cost an episode over the `limit` adds to the multiplier each time, in units of reward.
    """

    def __init__(self, envs: VecEnv, every: int, rate: float, limit: float = 0.01) -> None:
        super().__init__(envs)
        self._every, self._rate, self._limit = every, rate, limit
        self.multiplier = self._integral = 0.0
        self._steps, self._running, self._finished = 0, np.zeros(envs.num_envs), list[Any]()

    def reset(self) -> VecEnvObs:
        self._running[:] = 0
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        costs = np.array(
            [
                info.get("cost", done and not info["TimeLimit.truncated"])
                for info, done in zip(infos, dones, strict=True)
            ]
        )
        rewards = rewards - np.float32(self.multiplier) * costs.astype(np.float32)
        self._running, self._steps = self._running + costs, self._steps + 1
        self._finished += self._running[dones].tolist()
        self._running[dones] = 0
        if self._steps % self._every == 0 and self._finished:
            excess = self._rate * (float(np.mean(self._finished)) - self._limit)
            self._integral = max(self._integral + excess, 0.0)
            self.multiplier, self._finished = max(self._integral + excess, 0.0), []
        return observations, rewards, dones, infos
