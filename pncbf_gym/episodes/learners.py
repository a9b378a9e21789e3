"""PPO agents that learn on private copies of a simulator: its own task, or how to break a filter."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym.arrays import Array, Info
from pncbf_gym.compiled.threads import single_threaded_algebra
from pncbf_gym.episodes.failures import Failure
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.penalty import TypicalReward
from pncbf_gym.filtering.supervisor import limit_values
from pncbf_gym.generators import borrowed_globals
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import LOST_LEVEL
from pncbf_gym.sub_envs import split_info
from pncbf_gym.wrappers.inspection import reader_for
from pncbf_gym.wrappers.vector import VectorSafetyFilterWrapper

_ENVS = 16
_ROLLOUT_STEPS = 128
_LEARNING_RATE = 1e-3
# Settings under which PPO finds other gaits: whether observations are normalised, the first noise, and the discount.
_STYLES = ((False, 0.0, 0.99), (True, 0.0, 0.99), (True, -0.7, 0.993))
_KEPT = 25_000  # About this many states are kept of one learner's training.
# A hostile learner is paid the barrier's value, plus these for a typical reward of the env and for each event.
_FOR_TASK = 0.7
_FOR_BEST_EFFORT = 5.0
_FOR_VIOLATION = 100.0


def private_env(system: System) -> gym.Env:
    """Return a new env of a simulator's system, with the system's time limit."""
    return gym.wrappers.TimeLimit(system.model.private_env(), system.episode_steps)


@borrowed_globals()
def learn(envs: Any, steps: int, seed: int, style: int = 1) -> None:
    """Train PPO on an SB3 vector env, on one thread. The global generators are left as they were."""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    normalised, noise, discount = _STYLES[style % len(_STYLES)]
    is_dict = isinstance(envs.observation_space, gym.spaces.Dict)
    envs = VecNormalize(envs, norm_obs=normalised and isinstance(envs.observation_space, gym.spaces.Box))
    with single_threaded_algebra(), torch.random.fork_rng(devices=[]):
        PPO(
            "MultiInputPolicy" if is_dict else "MlpPolicy",
            envs,
            learning_rate=lambda share_left: _LEARNING_RATE * max(share_left, 0.03),
            n_steps=_ROLLOUT_STEPS,
            batch_size=_ENVS * _ROLLOUT_STEPS // 4,
            gamma=discount,
            policy_kwargs={"log_std_init": noise},
            seed=seed,
            device="cpu",
        ).learn(steps)


class _Watched(gym.Wrapper):
    """Ends an episode at a violation, and hands each state to `note`."""

    def __init__(self, system: System, note: Callable[[Array], object]) -> None:
        super().__init__(private_env(system))
        self._system = system
        self._note = note
        self._read = reader_for(self.env, system, None)

    def step(self, action: Array) -> tuple[Any, ...]:
        (observation, reward, terminated, truncated, _), reached = self._read.step(self.env, action)
        self._note(reached.x[0])
        is_violated = not limit_values(self._system, reached)[0].max() <= 0
        return observation, reward, terminated or is_violated, truncated, {}


def states_while_learning(system: System, style: int, steps: int, seed: int) -> Array:
    """Train an agent with no filter, and return a sample of the states from all through its training, (N, n_x)."""
    from stable_baselines3.common.vec_env import DummyVecEnv

    rng = np.random.default_rng(seed)
    kept = list[Array]()

    def note(x: Array) -> None:
        if rng.random() < _KEPT / steps:
            kept.append(x)

    learn(DummyVecEnv([lambda: _Watched(system, note)] * _ENVS), steps, seed, style)
    return np.array(kept)


class _PaidToFall(gym.vector.VectorWrapper):
    """Pays a filtered agent for a high barrier, for the env's own task, for `best effort`, and most for a violation.

    The task leads to the states, such as a fast run, in which the filter has least to spare.
    """

    env: VectorSafetyFilterWrapper

    def __init__(self, envs: VectorSafetyFilterWrapper) -> None:
        super().__init__(envs)
        self._histories = [list[tuple[Array, Array]]() for _ in range(self.num_envs)]
        self.failures = list[Failure]()
        self.best_efforts = 0
        self.steps = 0
        self._typical = TypicalReward()

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, Info]:
        system = self.env.filter.system
        before = self.env._states()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self.steps += self.num_envs
        pay = _FOR_TASK * rewards / self._typical(rewards)
        for row, (history, told) in enumerate(zip(self._histories, split_info(info, self.num_envs), strict=True)):
            told = told.get("final_info", told)
            broke = not told["constraint_values"].max() <= 0
            bonus = min(told["barrier_value"], LOST_LEVEL)
            if told["filter_status"] == "best effort":
                bonus += _FOR_BEST_EFFORT
                self.best_efforts += 1
            if broke:
                bonus += _FOR_VIOLATION
            pay[row] += bonus
            history.append((before[row], np.ravel(told["nominal_action"]).astype(float)))
            if broke and told["episode_violations"] == 1:
                states, wanted = map(np.array, zip(*history, strict=True))
                last = system.step(before[row], np.ravel(told["executed_action"]))
                self.failures.append(Failure(wanted, np.vstack([states, last])))
            if terminated[row] or truncated[row]:
                history.clear()
        return observations, pay, terminated, truncated, info


def paid_to_fall(safety: SafetyFilter, seed: int, steps: int) -> tuple[list[Failure], dict[str, int]]:
    """Train a learner to break the filter. Returns its failures, and the counts that `verify` reports."""
    if not steps:
        return [], {"steps": 0, "failures": 0, "best_effort": 0}
    from pncbf_gym.wrappers.sb3_vec_env import SB3VecEnv

    copies = gym.vector.SyncVectorEnv([partial(private_env, safety.system)] * _ENVS, autoreset_mode="SameStep")
    envs = _PaidToFall(VectorSafetyFilterWrapper(copies, safety.barrier, system=safety.system, **safety.options))
    learn(SB3VecEnv(envs), steps, seed % 2**30)
    return envs.failures, {"steps": envs.steps, "failures": len(envs.failures), "best_effort": envs.best_efforts}
