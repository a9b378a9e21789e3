"""What the filter with no training costs: in a step, through each interface, and for a learner.

    python benchmarks/no_training.py steps [--envs Reacher-v5 ...]
    python benchmarks/no_training.py interfaces
    python benchmarks/no_training.py learners
    python benchmarks/no_training.py go1 --robots FOLDER
    python benchmarks/no_training.py go1-learner --robots FOLDER

Each figure is a ratio of times in one run, so use an idle machine. Meta-World, robosuite and gym-hil are installed by
`make test-simulators`. FOLDER has MuJoCo Playground's go1.xml and go1_policy.onnx.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import meta_world
import numpy as np
from arms import ZONES, bang_bang, robosuite_lift, smooth
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from training import go1

from pncbf_gym import SafetyFilter, SafetyFilterWrapper, System, VectorSafetyFilterWrapper, limits
from pncbf_gym.arrays import Array
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.plans.backup import Backup
from pncbf_gym.plans.plan import Plan
from pncbf_gym.sb3 import make_filtered_vec_env

Row = dict[str, Any]
_FIRST_SEED = 500
_ZONE = ZONES["Reacher-v5"][1]


class Pushed(gym.Env[Array, Array]):
    """A point on a line, in plain Python, that gets a random push at each step."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Row]:
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, 2)
        return self.state.copy(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Row]:
        place, speed = self.state
        speed += 0.1 * action[0] + self.np_random.normal(0, 0.015)
        self.state = np.array([place + 0.05 * speed, speed])
        return self.state.copy(), 0.0, False, False, {}


def _gym_hil() -> Any:
    import gym_hil  # noqa: F401

    return gym.make("gym_hil/PandaPickCube-v0")


# Each has its env, its limits and the steps that are timed.
ENVS: dict[str, tuple[Callable[[], Any], Any, int]] = {
    "Reacher-v5": (*ZONES["Reacher-v5"], 5000),
    "Pusher-v5": (*ZONES["Pusher-v5"], 3000),
    "random pushes": (Pushed, lambda x: abs(x[0]) - 1, 800),
    "Meta-World": (
        lambda: meta_world.make("reach-v3", 0),
        limits.Clearance(meta_world.ARM, limits.Sphere([0.1, 0.7, 0.25], 0.04)),
        100,
    ),
    "robosuite": (robosuite_lift, ZONES["robosuite Lift"][1], 15),
    "gym-hil": (_gym_hil, lambda x, info: info.site("pinch")[2] - 0.45, 15),
}


def _play(env: Any, steps: int, make: Any = smooth) -> tuple[float, Counter[str]]:
    """Return the seconds of a step, and how often each status, a violation and the end of an episode came."""
    agent = make(env.action_space, _FIRST_SEED)
    observation = env.reset(seed=_FIRST_SEED)[0]
    seconds = 0.0
    counts = Counter[str]()
    for _ in range(steps):
        action = agent(observation)
        began = time.perf_counter()
        observation, _, terminated, truncated, info = env.step(action)
        seconds += time.perf_counter() - began
        counts.update({info.get("filter_status"): 1, "violations": int(info.get("cost", 0)), "ends": int(terminated)})
        if terminated or truncated:
            observation = env.reset()[0]
    return seconds / steps, counts


def _outcome(counts: Counter[str], steps: int) -> Row:
    changed = 1 - counts["passed"] / steps
    return {"changed": f"{changed:.0%}", "best effort": counts["best effort"], "violations": counts["violations"]}


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def step_costs(name: str) -> Row:
    make, h, steps = ENVS[name]
    bare = make()
    ready, env = _timed(SafetyFilterWrapper, bare, h=h)
    _play(env, steps // 5, bang_bang)  # This compiles the corrections.
    reset = _timed(env.reset)[0]
    simulated = []
    roll_out = Backup.roll_out

    def counted(*arguments: Any, **options: Any) -> Plan:
        plans = roll_out(*arguments, **options)
        simulated.append(plans.steps)
        return plans

    with patch.object(Backup, "roll_out", counted):
        seconds, counts = _play(env, steps)
    own = _play(bare, steps)[0]
    return {
        "env": name,
        "ready, s": round(ready, 1),
        "reset, s": round(reset, 3),
        "step, ms": round(1e3 * seconds, 2),
        "step / the env's": round(seconds / own),
        "simulated steps": round(np.concatenate(simulated).sum() / steps),
        **_outcome(counts, steps),
    }


def interfaces(steps: int = 1000) -> Iterator[Row]:
    """Yield the time for each action on Reacher, over that of the env's own step."""
    bare = gym.make("Reacher-v5")
    env = SafetyFilterWrapper(gym.make("Reacher-v5"), h=_ZONE)
    _play(env, steps)
    own = _play(bare, steps)[0]
    times = {"SafetyFilterWrapper": _play(env, steps)[0]}
    for count in (2, 16, 128):
        envs = VectorSafetyFilterWrapper(gym.make_vec("Reacher-v5", count, "sync"), h=_ZONE)
        agent = smooth(envs.action_space, _FIRST_SEED)
        envs.reset(seed=_FIRST_SEED)
        calls = [_timed(envs.step, agent(None))[0] for _ in range(200)]
        times[f"vector wrapper, {count} envs"] = float(np.mean(calls)) / count

    agent = smooth(bare.action_space, _FIRST_SEED)
    core: Any = bare.unwrapped
    safety = SafetyFilter(system=System.from_mujoco(core.model, _ZONE, frames=2))
    calls = []
    for step in range(steps):
        if step % 50 == 0:
            bare.reset(seed=_FIRST_SEED + step)
            safety.reset()
        seconds, (action, _) = _timed(safety, core.state_vector(), agent(None))
        calls.append(seconds)
        bare.step(action)
    times["SafetyFilter"] = float(np.mean(calls[steps // 2 :]))

    env = SafetyFilterWrapper(gym.make("Reacher-v5", max_episode_steps=1000), h=_ZONE)
    for length in (16, 160):
        calls = []
        for seed in range(_FIRST_SEED, _FIRST_SEED + 10):
            env.reset(seed=seed)
            calls.append(_timed(env.filter_chunk, np.tile([1.0, 0.0], (length, 1)))[0])
        times[f"filter_chunk of {length}, at the zone"] = float(np.mean(calls)) / length
    for name, seconds in times.items():
        yield {"interface": name, "time for an action / the env's step": round(seconds / own, 1)}


def _learning(name: str, learner: Any, make: Callable[[], Any], count: int, steps: int, **options: Any) -> Row:
    """Time a learner with its default settings, without the filter and behind it."""
    bare = make_vec_env(make, count, _FIRST_SEED)
    filtered = make_filtered_vec_env(make, count, seed=_FIRST_SEED, **options)
    rollouts = {"n_steps": 2048 // count} if learner is PPO else {}
    counts = Counter[str]()

    def note(local: Row, _: Row) -> bool:
        for info in local["infos"]:
            counts.update({info.get("filter_status"): 1, "violations": int(info.get("cost", 0))})
        return True

    filtered.reset()
    for _ in range(50):  # This compiles the corrections.
        filtered.step(np.tile(filtered.action_space.high, (count, 1)))  # type: ignore[attr-defined]
    times = []
    for envs in (bare, filtered):
        counts.clear()
        model = learner("MlpPolicy", envs, seed=_FIRST_SEED, **rollouts)
        times.append(_timed(model.learn, steps, note)[0])
    row = {"env": name, "learner": learner.__name__, "envs": count, "steps": steps}
    return row | {"time / with no filter": round(times[1] / times[0], 2), **_outcome(counts, steps)}


def learners() -> Iterator[Row]:
    for learner, count, steps in ((PPO, 1, 12288), (PPO, 8, 24576), (SAC, 1, 1500)):
        yield _learning("Reacher-v5", learner, lambda: gym.make("Reacher-v5"), count, steps, h=_ZONE)


def _walking(folder: Path, core: Any) -> Callable[[Any, int], Callable[[Any], Array]]:
    """Return what makes the Go1's own policy, under a command that changes every two seconds."""
    import onnxruntime

    session = onnxruntime.InferenceSession(str(folder / "go1_policy.onnx"))
    home = core.model.key("home").qpos[7:]

    def make(space: Any, seed: int) -> Callable[[Any], Array]:
        commands = iter(np.random.default_rng(seed).uniform(-1, 1, (100, 3)).repeat(100, axis=0) * [0.8, 0.4, 0.8])
        action = np.zeros(len(home))

        def act(observation: Any) -> Array:
            data = core.data
            sensors = [data.sensor("local_linvel").data, data.sensor("gyro").data, -data.site("imu").xmat[6:]]
            seen = np.concatenate([*sensors, data.qpos[7:] - home, data.qvel[6:], action, next(commands)])
            action[:] = session.run(None, {"obs": seen[None].astype(np.float32)})[0][0]
            return action.astype(np.float32)

        return act

    return make


def quadruped(folder: Path) -> Iterator[Row]:
    robot = go1(str(folder / "go1.xml"))
    bare = robot.make_env()
    env = SafetyFilterWrapper(bare, system=robot.make_system())
    agents = {"bang-bang": bang_bang, "smooth": smooth, "its walking policy": _walking(folder, bare.unwrapped)}
    for name, make in agents.items():
        own, alone = _play(bare, 1000, make)
        seconds, counts = _play(env, 1000, make)
        row = {"agent": name, "falls, no filter": alone["ends"], "filtered": counts["ends"]}
        yield row | _outcome(counts, 1000) | {"step / the env's": round(seconds / own)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("steps", "interfaces", "learners", "go1", "go1-learner"))
    parser.add_argument("--envs", nargs="+", choices=ENVS, default=list(ENVS)[:3])
    parser.add_argument("--robots", type=Path, default=Path())
    options = parser.parse_args()
    if options.part == "steps":
        rows = list(map(step_costs, options.envs))
    elif options.part == "go1":
        rows = list(quadruped(options.robots))
    elif options.part == "go1-learner":
        robot = go1(str(options.robots / "go1.xml"))
        rows = [_learning("Go1", PPO, robot.make_env, count, 2048, system=robot.make_system()) for count in (1, 8)]
    else:
        rows = list(interfaces() if options.part == "interfaces" else learners())
    print(table(rows))


if __name__ == "__main__":
    main()
