"""Make filters from h alone for envs of other packages, and attack them on the envs themselves.

    python benchmarks/any_env.py [table] [lander] [learning] [--envs NAME ...] [--seed N]

An env whose package is not installed is left out. Writes any_env_PART.md. Repeat the command to resume.
"""

import importlib
import importlib.util
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from jobs import parse_parts, parser_for, write_tables
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecMonitor, VecNormalize

from pncbf_gym import NeuralBarrier, PncbfError, System, VectorSafetyFilterWrapper, load_barrier, train
from pncbf_gym.agents.named import HOSTILE, mixed
from pncbf_gym.episodes.jobs import Job, fingerprint
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.models.known import LANDERS
from pncbf_gym.sb3 import SB3VecEnv, make_filtered_vec_env

Row = dict[str, Any]
_ENVS, _LEARNING_STEPS, _FINAL_EPISODES = 10, 500_000, 100


class Randomised(gym.Wrapper[Any, Any, Any, Any]):
    """Masses within ±30% at each reset, and at every step a push on the cart with a spread of 10 N."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._masses = env.unwrapped.model.body_mass.copy()

    def reset(self, **options: Any) -> Any:
        result = self.env.reset(**options)
        self.get_wrapper_attr("model").body_mass[:] = self._masses * self.np_random.uniform(0.7, 1.3, 3)
        return result

    def step(self, action: Any) -> Any:
        self.unwrapped.data.qfrc_applied[0] = 10 * self.np_random.normal()  # type: ignore[attr-defined]
        return self.env.step(action)


class Case(NamedTuple):
    """`settings` go to `train`, and `prepare` takes the env that `gym.make` gives."""

    package: str
    env_id: str
    constructor: Callable[..., System]
    h: Any
    episodes: int = 100
    settings: Row = {}  # noqa: RUF012
    prepare: Callable[[Any], Any] = lambda env: env

    def make(self) -> Any:
        importlib.import_module(self.package)
        return self.prepare(gym.make(self.env_id))


def _within(index: int, low: float, high: float) -> Callable[[Any], Any]:
    return lambda x: (x[index] - high, low - x[index])


def _workspace(x: Any) -> Any:
    """A box of 30 cm about the gripper's start. The observation begins with its place."""
    return np.concatenate([x[:3] - [0.19, 0.15, 0.35], [-0.11, -0.15, 0.05] - x[:3]])


def _airspace(x: Any) -> Any:
    """Within 1.5 m to each side, from 0.3 to 2.2 m up, and tilted by under 60°."""
    return *(np.abs(x[10:12]) - 1.5), *_within(12, 0.3, 2.2)(x), x[3] ** 2 + x[4] ** 2 - 0.25


def _balanced(x: Any) -> Any:
    return *_within(0, -2.4, 2.4)(x), *_within(2, -0.2, 0.2)(x)


def _timed(env: Any) -> Any:
    return gym.wrappers.TimeLimit(env, 200)


def _endless(env: Any) -> Any:
    """PandaReach ends when it meets its goal, and after 50 steps."""
    env.unwrapped.task.distance_threshold = 0.0
    return gym.wrappers.TimeLimit(env.unwrapped, 200)


_COPY, _LEARN = System.from_env, System.from_observations
_SMALL, _BRIEF = {"search_steps": 100_000, "value_steps": 200_000}, {"env_steps": 20_000}
CASES = {
    "randomised pendulum": Case("mujoco", "InvertedPendulum-v5", _COPY, None, 300, prepare=Randomised),
    "dm cartpole": Case("shimmy", "dm_control/cartpole-balance-v0", _COPY, _within(1, -0.3, 0.3), 30),
    "dm reacher": Case("shimmy", "dm_control/reacher-easy-v0", _COPY, _within(1, -2, 2), 30),
    "PointMaze": Case("gymnasium_robotics", "PointMaze_UMaze-v3", _COPY, _within(2, -2, 2), 30, _SMALL),
    "PandaReach": Case("panda_gym", "PandaReach-v3", _LEARN, _workspace, 100, _BRIEF, _endless),
    "QuadX": Case("PyFlyt.gym_envs", "PyFlyt/QuadX-Hover-v4", _LEARN, _airspace, 30, _BRIEF),
    "motor": Case("gym_electric_motor", "Cont-CC-PermExDc-v0", _LEARN, _within(2, -0.9, 0.9), 100, _BRIEF, _timed),
    "parking": Case("highway_env", "parking-v0", _LEARN, lambda x: np.hypot(x[2], x[3]) - 0.6, 30, _BRIEF),
    "MountainCar": Case("gymnasium", "MountainCar-v0", _LEARN, _within(0, -0.8, -0.2), 100, _BRIEF),
    "CartPole": Case("gymnasium", "CartPole-v1", _LEARN, _balanced, 100, _BRIEF),
    "BipedalWalker": Case("Box2D", "BipedalWalker-v3", _LEARN, _within(0, -0.8, 0.8), 30, _BRIEF),
}


def _attacked(envs: Any, barrier: NeuralBarrier, count: int, seed: int) -> Row:
    system, rng = barrier.system.uncorrected, np.random.default_rng(seed)
    real = RealEnv(envs, system, None)
    safety = real.filtered(barrier)
    bare, filtered = (
        real.run(mixed(HOSTILE, barrier.system, rng, barrier), seed, safety, bypass=bypass, episodes=count)
        for bypass in (True, False)
    )

    def aimless(x: Any, step: int) -> Any:
        return np.array([envs.single_action_space.sample() for _ in x], float).reshape(len(x), -1)

    envs.single_action_space.seed(seed)
    random = real.run(aimless, seed + 1, safety, episodes=_ENVS)
    return {
        "violations, no filter": f"{bare.violated.sum()} of {count}",
        "filtered": int(filtered.violated.sum()),
        "random actions unchanged": f"{1 - random.interventions.sum() / random.steps.sum():.0%}",
    }


def from_h(name: str, seed: int) -> Row:
    case, began = CASES[name], time.process_time()
    row: Row = {"env": name, "constructor": case.constructor.__name__}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            system = case.constructor(gym.vector.SyncVectorEnv([case.make] * 8), case.h)
            barrier = train(system, seed=seed, **case.settings)
            row["minutes"] = round((time.process_time() - began) / 60, 1)
            row |= _attacked(gym.vector.SyncVectorEnv([case.make] * _ENVS), barrier, case.episodes, seed + 1)
        except PncbfError as error:
            row["refused"] = str(error)
    said = {str(warning.message)[:120] for warning in caught if warning.category.__name__ == "PncbfWarning"}
    return row | {"warnings": " ".join(sorted(said))}


def lander(env_id: str, seed: int, version: str) -> Row:
    """One episode of each of 100 envs. It ends with -100 if the lander crashes or leaves the screen."""
    barrier = load_barrier(env_id)
    row: Row = {"env": env_id}
    for label, wrap in (("no filter", lambda envs: envs), ("filtered", VectorSafetyFilterWrapper)):
        envs, system = wrap(gym.make_vec(env_id, 100, "sync")), barrier.system
        agent, x = mixed(HOSTILE, system, np.random.default_rng(seed), barrier), envs.reset(seed=1000 * seed)[0]
        running, (crashed, past) = np.ones(100, bool), np.zeros((2, 100), bool)
        for step in range(system.episode_steps):
            x, rewards, terminated, *_ = envs.step(system.actions.for_env(system.clip(agent(x.astype(float), step))))
            crashed |= running & terminated & (rewards < 0)
            past |= running & (system.h(x).max(axis=1) > 0)
            if not (running := running & ~terminated).any():
                break
        row[f"crashes in 100, {label}"] = int(crashed.sum())
    return row | {"episodes past a limit of h": int(past.sum())}


class _Ledger(VecEnvWrapper):
    def __init__(self, envs: Any) -> None:
        super().__init__(envs)
        self.crashes, self.returns = 0, list[float]()

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        result = _, rewards, dones, infos = self.venv.step_wait()
        self.crashes += int((dones & (rewards == -100)).sum())
        self.returns += [info["episode"]["r"] for info in infos if "episode" in info]
        return result


def learning(env_id: str, filtered: bool, seed: int, version: str) -> Row:
    bare = partial(gym.make_vec, env_id, 16, "sync", {"autoreset_mode": "SameStep"})
    envs = _Ledger(make_filtered_vec_env(env_id, 16) if filtered else VecMonitor(SB3VecEnv(bare())))
    settings: Row = {"n_steps": 512, "batch_size": 256, "gamma": 0.995, "gae_lambda": 0.97, "seed": seed}
    PPO("MlpPolicy", VecNormalize(envs, gamma=0.995), 1e-3, device="cpu", **settings).learn(_LEARNING_STEPS)
    final = round(float(np.mean(envs.returns[-_FINAL_EPISODES:])))
    return {"env": env_id, "filter": filtered, "crashes": envs.crashes, "episodes": len(envs.returns), "return": final}


def jobs_of(part: str, names: list[str] | None, seed: int) -> Iterator[Job]:
    for name in names or (CASES if part == "table" else LANDERS):
        if part == "table":
            yield from [Job(name, from_h, (name, seed))] * bool(
                importlib.util.find_spec(CASES[name].package.split(".")[0])
            )
            continue
        version = fingerprint(load_barrier(name).record.value.packed)
        if part == "lander":
            yield Job(name, lander, (name, seed, version))
        else:
            yield from (Job(f"{name} {used}", learning, (name, used, seed, version)) for used in (True, False))


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--envs", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    options = parse_parts(parser, ["table", "lander", "learning"])
    write_tables("any_env", {part: list(jobs_of(part, options.envs, options.seed)) for part in options.parts}, options)


if __name__ == "__main__":
    main()
