"""The half-cheetah with a speed limit, as in Safety-Gymnasium's velocity task (Ji et al., 2023)."""

from typing import Any

from gymnasium.envs.mujoco.half_cheetah_v5 import HalfCheetahEnv
from gymnasium.utils import EzPickle

from pncbf_gym.inputs import require_number


class HalfCheetahVelocityEnv(HalfCheetahEnv):
    """HalfCheetah-v5, where `info["cost"]` is 1 on a step whose `x_velocity` is over `speed_limit`, in m/s."""

    def __init__(self, speed_limit: float = 3.2096, **options: Any) -> None:
        super().__init__(**options)
        EzPickle.__init__(self, speed_limit, **options)
        self.speed_limit = require_number("speed_limit", speed_limit, positive=True)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, terminated, truncated, info | {"cost": float(info["x_velocity"] > self.speed_limit)}
