"""What training buys over the filter with no training, on Reacher with a `Clearance` and on Unitree's Go1.

    python benchmarks/training.py reacher
    python benchmarks/training.py go1 --model go1.xml

The Go1's model is that of MuJoCo Playground. Times are on the wall clock, so the machine should be idle. Each barrier
is kept in the folder `--output`, and a later run measures it again without training. It needs
`pncbf_gym[mujoco,sb3]`.
"""

import argparse
import json
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3 import PPO

from pncbf_gym import (
    Barrier,
    NeuralBarrier,
    SafetyFilter,
    System,
    VectorSafetyFilterWrapper,
    limits,
    load_barrier,
    train,
)
from pncbf_gym.arrays import Array
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.compiled.threads import single_threaded_algebra
from pncbf_gym.wrappers.sb3_vec_env import SB3VecEnv

_ENVS = 8
_ROLLOUT = 2048  # PPO's steps between two updates, in all envs.
_WARM_UP_STEPS = 20
_EPISODES = 64  # Of the random agent whose states measure the safe set.
_EPISODE_STEPS = 50
_STATES = 1000
_LOWEST = 0.15  # In metres: the Go1 has fallen if its IMU is lower.
_MOST_TILT = 0.6  # In radians.


class Go1(gym.Env[Array, Array]):
    """The Go1 earns its forward speed, and a fall ends its episode."""

    action_space = gym.spaces.Box(-1, 1, (12,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (35,), np.float64)

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model = model
        self.data = mujoco.MjData(model)
        self.home = model.key("home").qpos[7:].copy()
        self._imu = self.data.site("imu")

    def _observation(self) -> Array:
        return np.concatenate([self.data.qpos[2:], self.data.qvel])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        mujoco.mj_resetDataKeyframe(self.model, self.data, self.model.key("home").id)
        mujoco.mj_forward(self.model, self.data)
        return self._observation(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self.data.ctrl = self.home + 0.5 * np.asarray(action, float)
        mujoco.mj_step(self.model, self.data, 5)
        mujoco.mj_kinematics(self.model, self.data)
        has_fallen = bool(self._imu.xpos[2] < _LOWEST or self._imu.xmat[8] < math.cos(_MOST_TILT))
        return self._observation(), float(self.data.qvel[0]), has_fallen, False, {}


class Robot(NamedTuple):
    make_env: Callable[[], gym.Env[Any, Any]]
    make_system: Callable[[], System]


def reacher() -> Robot:
    make_env = partial(gym.make, "Reacher-v5")
    zone = limits.Clearance("body0", limits.Sphere([0.0, 0.16, 0.01], 0.04))
    return Robot(make_env, lambda: System.from_env(make_env(), zone))


def go1(path: str) -> Robot:
    model = mujoco.MjModel.from_xml_path(path)
    home = model.key("home").qpos[7:].copy()
    h = [limits.Inside("imu", [-np.inf, -np.inf, _LOWEST], [np.inf] * 3), limits.Upright("trunk", _MOST_TILT)]
    options: dict[str, Any] = {"frames": 5, "action_space": Go1.action_space, "start": "home"}
    return Robot(
        lambda: gym.wrappers.TimeLimit(Go1(model), 1000),
        lambda: System.from_mujoco(model, h, control=lambda x, u: home + 0.5 * u, **options),
    )


def trained(robot: Robot, path: Path, settings: dict[str, Any]) -> NeuralBarrier:
    """Return the barrier in a file, which is first trained if the file is missing."""
    if not path.exists():
        train(robot.make_system(), output=path, **settings)
    return load_barrier(path, robot.make_system())


def random_states(system: System) -> Array:
    """Return states that a smooth random agent reaches with no filter, before it breaks a limit."""
    rng = np.random.default_rng(1)
    x = system.sample_start(rng, _EPISODES)
    u = np.zeros((_EPISODES, system.n_u))
    states = []
    for _ in range(_EPISODE_STEPS):
        u = 0.9 * u + 0.3 * rng.normal(size=u.shape)
        x = system.step_rows(x, system.clip(u))
        is_within = system.h(x).max(axis=1) < 0
        x = x[is_within]
        u = u[is_within]
        states.append(x)
    return rng.permutation(np.concatenate(states))[:_STATES]


class Learning(NamedTuple):
    """PPO's `seconds`, the share of its actions that were `changed`, and its steps that broke a limit or fell."""

    seconds: float
    changed: float
    violations: int


def learn(robot: Robot, barrier: Barrier | None, steps: int) -> Learning:
    """Train Stable-Baselines3's PPO with its default settings, behind the barrier's filter if there is one."""
    envs: Any = SyncVectorEnv([robot.make_env] * _ENVS, autoreset_mode=AutoresetMode.SAME_STEP)
    if barrier is not None:
        envs = VectorSafetyFilterWrapper(envs, barrier, system=barrier.system)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(_WARM_UP_STEPS):
        envs.step(envs.action_space.sample())
    changed = []
    violations = []

    def count(variables: dict[str, Any], _: Any) -> bool:
        for info, done in zip(variables["infos"], variables["dones"], strict=True):
            has_fallen = done and not info["TimeLimit.truncated"]
            changed.append(info.get("intervened", False))
            violations.append(has_fallen or np.max(info.get("constraint_values", 0.0)) > 0)
        return True

    with single_threaded_algebra():
        model = PPO("MlpPolicy", SB3VecEnv(envs), n_steps=_ROLLOUT // _ENVS, seed=0, device="cpu")
        began = time.perf_counter()
        model.learn(steps, count)
        return Learning(time.perf_counter() - began, float(np.mean(changed)), int(np.sum(violations)))


def rows_for(robot: Robot, learned: NeuralBarrier, steps: int) -> list[dict[str, Any]]:
    SafetyFilter(system=robot.make_system())  # This compiles what the cache lacks.
    began = time.perf_counter()
    untrained = SafetyFilter(system=robot.make_system()).barrier
    ready = time.perf_counter() - began
    states = random_states(untrained.system)
    bare = learn(robot, None, steps)
    print(f"With no filter, PPO took {bare.seconds:.1f} s for {steps} steps, and fell {bare.violations} times.")
    rows = []
    for name, barrier, seconds in (
        ("no training", untrained, ready),
        ("trained", learned, learned.report["seconds"]),
    ):
        learning = learn(robot, barrier, steps)
        rows.append(
            {
                "filter": name,
                "ready in, s": seconds,
                "safe set": f"{SafetyFilter(barrier).in_safe_set(states).mean():.1%}",
                "changed": f"{learning.changed:.1%}",
                "PPO's time": learning.seconds / bare.seconds,
                "violations": learning.violations,
            }
        )
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("robot", choices=("reacher", "go1"))
    parser.add_argument("--model", help="the path of go1.xml")
    parser.add_argument("--output", type=Path, default=Path("results/training"), help="the folder for the barriers")
    parser.add_argument("--steps", type=int, default=4 * _ROLLOUT, help="PPO's steps")
    parser.add_argument("--settings", type=json.loads, default={}, help="settings of train, as JSON")
    arguments = parser.parse_args()
    if arguments.robot == "go1" and arguments.model is None:
        parser.error("go1 needs --model, the path of go1.xml")
    robot = go1(arguments.model) if arguments.robot == "go1" else reacher()
    arguments.output.mkdir(parents=True, exist_ok=True)
    barrier = trained(robot, arguments.output / f"{arguments.robot}.safetensors", arguments.settings)
    rows = rows_for(robot, barrier, arguments.steps)
    print(table(rows))
    return int(any(row["violations"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
