"""PPO agents that learn on private copies of a simulator: its own task, or how to break a filter."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym.arrays import Array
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

_ENVS, _ROLLOUT, _RATE = 16, 128, 1e-3
# Settings under which PPO finds other gaits: whether observations are normalised, the first noise, and the discount.
_STYLES = ((False, 0.0, 0.99), (True, 0.0, 0.99), (True, -0.7, 0.993))
_KEPT = 25_000  # The states of one learner.
# What a hostile learner is paid, against the barrier's value: for a typical reward of the env, and for each event.
_FOR_TASK, _FOR_BEST_EFFORT, _FOR_VIOLATION = 0.7, 5.0, 100.0


def private_env(system: System) -> gym.Env[Any, Any]:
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
    options: dict[str, Any] = {"gamma": discount, "policy_kwargs": {"log_std_init": noise}, "seed": seed}
    kind, rate = "MultiInputPolicy" if is_dict else "MlpPolicy", lambda left: _RATE * max(left, 0.03)
    with single_threaded_algebra(), torch.random.fork_rng(devices=[]):
        PPO(kind, envs, rate, _ROLLOUT, _ENVS * _ROLLOUT // 4, device="cpu", **options).learn(steps)


class _Watched(gym.Wrapper[Any, Any, Any, Any]):
    """Ends an episode at a violation, and hands each state to `note`."""

    def __init__(self, system: System, note: Callable[[Array], object]) -> None:
        super().__init__(private_env(system))
        self._system, self._note, self._read = system, note, reader_for(self.env, system, None)

    def step(self, action: Any) -> Any:
        (observation, reward, terminated, truncated, _), reached = self._read.step(self.env, action)
        self._note(reached.x[0])
        return observation, reward, terminated or not limit_values(self._system, reached)[0].max() <= 0, truncated, {}


def states_while_learning(system: System, style: int, steps: int, seed: int) -> Array:
    """Some from all through the training of an agent that has no filter, (N, n_x)."""
    from stable_baselines3.common.vec_env import DummyVecEnv

    rng, kept = np.random.default_rng(seed), list[Array]()

    def note(x: Array) -> None:
        if rng.random() < _KEPT / steps:
            kept.append(x)

    learn(DummyVecEnv([lambda: _Watched(system, note)] * _ENVS), steps, seed, style)
    return np.array(kept)


class _PaidToFall(gym.vector.VectorWrapper):
    """Around a filter. It pays for a high barrier, for the env's own task, for `best effort`, and most for a violation.

    The task leads to the states, such as a fast run, in which the filter has least to spare.
    """

    env: VectorSafetyFilterWrapper

    def __init__(self, envs: VectorSafetyFilterWrapper) -> None:
        super().__init__(envs)
        self._histories = [list[tuple[Array, Array]]() for _ in range(self.num_envs)]
        self.failures, self.best_efforts, self.steps, self._typical = list[Failure](), 0, 0, TypicalReward()

    def step(self, actions: Any) -> Any:
        system, before = self.env.filter.system, self.env._states()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self.steps, pay = self.steps + self.num_envs, _FOR_TASK * rewards / self._typical(rewards)
        for row, (history, told) in enumerate(zip(self._histories, split_info(info, self.num_envs), strict=True)):
            told = told.get("final_info", told)
            lost, broke = told["filter_status"] == "best effort", not told["constraint_values"].max() <= 0
            pay[row] += min(told["barrier_value"], LOST_LEVEL) + _FOR_BEST_EFFORT * lost + _FOR_VIOLATION * broke
            self.best_efforts += lost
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
