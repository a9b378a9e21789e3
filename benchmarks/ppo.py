"""The one PPO that the benchmarks of robots train, with a filter or without, and the episodes that judge it."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from checkpoints import Checkpoint
from curves import History
from lagrangian import LagrangianReward
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from views import Held, View, Viewed, point_goal_view

from pncbf_gym import SafetyFilterWrapper, VectorSafetyFilterWrapper
from pncbf_gym.compiled.threads import single_threaded_algebra
from pncbf_gym.wrappers.sb3_vec_env import SB3VecEnv, same_step_envs

STEPS, _ROLLOUT = 1_000_000, 128
_CLIP = 10.0  # Of a normalised observation.
_FIRST_SEED = 5000  # Of the episodes that judge an agent.


class Tuning(NamedTuple):
    """What differs between tasks. The learning rate falls from `rate`, and observations and rewards are normalised."""

    discount: float = 0.99
    log_noise: float = -0.5
    envs: int = 16
    batch: int = 256
    epochs: int = 10
    width: int = 64
    rate: float = 1e-3
    gae_lambda: float = 0.95
    view: View | None = None
    hold: int = 1  # The env's steps for each action, in training.


# By a part of the env's id.
_TUNINGS = {
    "Hopper": Tuning(log_noise=0.0),
    "Walker2d": Tuning(0.995, -1.0),
    "Ant": Tuning(0.98, -1.2, epochs=5, rate=2e-4, gae_lambda=0.8),  # At the usual rate it learns to stand still.
    "Humanoid": Tuning(0.98, -1.0),
    "HalfCheetah": Tuning(0.98, -1.0),
    "Swimmer": Tuning(0.999, -0.5),
    "PointGoal": Tuning(0.93, gae_lambda=0.8, view=point_goal_view, hold=5),
    "Pendulum": Tuning(),
    "TwoQuadcopters": Tuning(0.97, envs=64, batch=1024, epochs=6, width=128),
}
_OTHERS = Tuning(envs=32, batch=512)


@dataclass
class Agent:
    """A trained policy with its observations' statistics. It is a model, as `evaluate` and `train` take one.

    A `VecNormalize` would not do: one that has been unpickled cannot be pickled again.
    """

    policy: Any
    mean: Any
    spread: Any
    view: View | None = None

    def predict(self, observation: Any, deterministic: bool = True) -> tuple[Any, None]:
        seen = self.view(observation) if self.view else observation
        scaled = np.clip((seen - self.mean) / self.spread, -_CLIP, _CLIP).astype(np.float32)
        return self.policy.predict(scaled, deterministic=deterministic)[0], None


class Training(NamedTuple):
    """`points` and `counts` are those of its `History`."""

    agent: Agent
    points: Any
    counts: Counter[str]
    minutes: float

    @property
    def changed(self) -> float:
        """The share of its actions that a filter changed."""
        return 1 - self.counts["passed"] / self.counts["steps"]


def learn(
    env_id: str,
    steps: int,
    seed: int,
    barrier: Any = None,
    *,
    penalty: float | str = 0.0,
    margin: float | None = None,
    lagrangian: tuple[float, float] | None = None,
    callbacks: Sequence[BaseCallback] = (),
    checkpoint: Path | None = None,
    **env_options: Any,
) -> Training:
    """With no filter unless there is a `barrier`. `lagrangian` is the rate and the limit of `LagrangianReward`."""
    tuning = next((tuning for name, tuning in _TUNINGS.items() if name in env_id), _OTHERS)
    envs: Any = same_step_envs(env_id, tuning.envs, **env_options)
    if barrier is not None:
        envs = VectorSafetyFilterWrapper(envs, barrier, correction_penalty=penalty, margin=margin)
    envs = VecMonitor(Viewed(SB3VecEnv(envs), tuning.view) if tuning.view else SB3VecEnv(envs))
    envs = LagrangianReward(envs, _ROLLOUT, *lagrangian) if lagrangian else envs
    envs = VecNormalize(Held(envs, tuning.hold) if tuning.hold > 1 else envs, clip_obs=_CLIP)
    history = History(steps)
    progress = Checkpoint(checkpoint, envs, history)
    with single_threaded_algebra():
        model = PPO(
            "MlpPolicy",
            envs,
            learning_rate=lambda left: tuning.rate * max(left, 0.03),
            n_steps=_ROLLOUT,
            batch_size=tuning.batch,
            n_epochs=tuning.epochs,
            gamma=tuning.discount,
            gae_lambda=tuning.gae_lambda,
            policy_kwargs={"log_std_init": tuning.log_noise, "net_arch": [tuning.width] * 2},
            seed=seed,
            device="cpu",
        )
        progress.restore(model)
        left = steps // tuning.hold - model.num_timesteps
        model.learn(left, [history, progress, *callbacks], reset_num_timesteps=False)
    agent = Agent(model.policy, envs.obs_rms.mean, np.sqrt(envs.obs_rms.var + envs.epsilon), tuning.view)
    return Training(agent, np.array(history.points), history.counts, progress.seconds / 60)


class Episodes(NamedTuple):
    """`earned` and `cost` are means an episode, `changed` is a share of the steps, and `seconds` a step's own time."""

    earned: float
    falls: int
    cost: float
    changed: float
    seconds: float


def episodes(env_id: str, agent: Agent | None, barrier: Any = None, count: int = 10) -> Episodes:
    """Those of the agent's deterministic policy, or with no agent of uniform noise, in a single env."""
    env = gym.make(env_id) if barrier is None else SafetyFilterWrapper(gym.make(env_id), barrier)
    env.action_space.seed(_FIRST_SEED)
    totals, steps = np.zeros(5), 0
    with single_threaded_algebra():
        for episode in range(count):
            observation, over = env.reset(seed=_FIRST_SEED + episode)[0], False
            while not over:
                action, began = (
                    agent.predict(observation)[0] if agent else env.action_space.sample(),
                    time.thread_time(),
                )
                observation, reward, fell, truncated, info = env.step(action)
                seconds = time.thread_time() - began
                totals += np.array([reward, fell, info.get("cost", 0), info.get("intervened", 0), seconds])
                steps, over = steps + 1, fell or truncated
    earned, falls, cost, changed, seconds = totals.tolist()
    return Episodes(earned / count, int(falls), cost / count, changed / steps, seconds / steps)
