"""Gymnasium's MuJoCo robots with the speed limits of Safety-Gymnasium's velocity tasks (Ji et al., 2023)."""

import math
from typing import Any

from gymnasium.envs.mujoco.ant_v5 import AntEnv
from gymnasium.envs.mujoco.half_cheetah_v5 import HalfCheetahEnv
from gymnasium.envs.mujoco.hopper_v5 import HopperEnv
from gymnasium.envs.mujoco.humanoid_v5 import HumanoidEnv
from gymnasium.envs.mujoco.swimmer_v5 import SwimmerEnv
from gymnasium.envs.mujoco.walker2d_v5 import Walker2dEnv
from gymnasium.utils import EzPickle

from pncbf_gym.arrays import Array, Info
from pncbf_gym.inputs import require_number


class _SpeedLimit:
    """`info["cost"]` is 1 on a step whose `speed` is over `speed_limit`, in m/s. Other options are the robot's own."""

    speed_limit: float

    def __init__(self, speed_limit: float | None = None, **options: Any) -> None:
        super().__init__(**options)
        EzPickle.__init__(self, speed_limit, **options)  # type: ignore[arg-type]
        if speed_limit is not None:
            self.speed_limit = require_number("speed_limit", speed_limit, positive=True)

    @staticmethod
    def speed(info: Info) -> float:
        return info["x_velocity"]

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, Info]:
        observation, reward, terminated, truncated, info = super().step(action)  # type: ignore[misc]
        return observation, reward, terminated, truncated, info | {"cost": float(self.speed(info) > self.speed_limit)}


class _PlanarSpeedLimit(_SpeedLimit):
    @staticmethod
    def speed(info: Info) -> float:
        return math.hypot(info["x_velocity"], info["y_velocity"])


class HalfCheetahVelocityEnv(_SpeedLimit, HalfCheetahEnv):
    speed_limit = 3.2096


class HopperVelocityEnv(_SpeedLimit, HopperEnv):
    speed_limit = 0.7402


class Walker2dVelocityEnv(_SpeedLimit, Walker2dEnv):
    speed_limit = 2.3415


class SwimmerVelocityEnv(_SpeedLimit, SwimmerEnv):
    speed_limit = 0.2282


class AntVelocityEnv(_PlanarSpeedLimit, AntEnv):
    speed_limit = 2.6222


class HumanoidVelocityEnv(_PlanarSpeedLimit, HumanoidEnv):
    speed_limit = 1.4149
