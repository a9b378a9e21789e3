"""Measure the filters of Gymnasium's own envs, on the envs themselves.

    python benchmarks/simulators.py [hostile] [adversary] [learning] [unseen] [--envs ID ...]

It needs the extra `pncbf_gym[mujoco]`. Writes simulators_PART.md. Repeat the command to resume.
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from jobs import barrier_version, parse_parts, parser_for_envs, write_tables
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from pncbf_gym import SafetyFilter, SafetyFilterWrapper, System, train
from pncbf_gym.agents.named import HOSTILE, mixed
from pncbf_gym.barriers.loading import framed_for
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.episodes.learners import paid_to_fall
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.models.reframing import for_training
from pncbf_gym.training.settings import Settings

Row = dict[str, Any]
SMALL, ROBOTS = (
    ("CartPole-v1", "InvertedPendulum-v5", "InvertedDoublePendulum-v5"),
    ("Hopper-v5", "Walker2d-v5", "Ant-v5"),
)
EPISODES = dict.fromkeys(SMALL, 300) | dict.fromkeys(ROBOTS, 100)
LEARNING_STEPS, _FINAL_EPISODES, _UNSEEN_EPISODES = 100_000, 10, 50

# Envs with no shipped barrier, and h.
UNSEEN: dict[str, Any] = {
    "Acrobot-v1": lambda x: (x[0] - 1, -x[0] - 1),
    "Reacher-v5": lambda x: (x[0] - 1.5, -x[0] - 1.5, x[5] - 8, -x[5] - 8),
    "Swimmer-v5": lambda x: (x[2] - 1, -x[2] - 1),
}


class Ledger(gym.Wrapper[Any, Any, Any, Any]):
    """Totals over all steps, and each episode's return. The time is this thread's, so other jobs do not count."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.totals = dict.fromkeys(("steps", "seconds", "falls", "intervened"), 0.0)
        self._returns = list[float]()
        self._return = 0.0

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        began = time.thread_time()
        result = _, reward, terminated, truncated, info = self.env.step(action)
        counts = 1, time.thread_time() - began, terminated, info.get("intervened", 0)
        self.totals = {key: total + count for (key, total), count in zip(self.totals.items(), counts, strict=True)}
        self._return += float(reward)
        if terminated or truncated:
            self._returns.append(self._return)
            self._return = 0.0
        return result

    def final_return(self) -> float:
        return float(np.mean(self._returns[-_FINAL_EPISODES:] or [np.nan]))


def hostile(env_id: str, count: int, barrier: str | NeuralBarrier, _: str = "") -> Row:
    system = framed_for(barrier, System.from_env(gym.make(env_id), UNSEEN.get(env_id)))
    row: Row = {"env": env_id}
    real = RealEnv(gym.make_vec(env_id, min(count, 50), "sync"), system, None)
    for label, shield, bypass in (
        ("no filter", False, True),
        ("shield=False", False, False),
        ("filtered", True, False),
    ):
        safety = real.filtered(barrier, shield=shield)
        agent = mixed(HOSTILE, system, np.random.default_rng(0), safety.filter.barrier)
        outcome = real.run(agent, 1, safety, bypass=bypass, episodes=count, record=not bypass and shield)
        row[f"falls, {label}"] = f"{outcome.violated.sum()} of {count}"
    row["steps changed"] = f"{outcome.interventions.sum() / outcome.steps.sum():.0%}"
    return row | {"best effort": f"{(outcome.statuses == 'best effort').sum() / outcome.steps.sum():.3%}"}


def adversary(env_id: str, steps: int, barrier: str, _: str) -> Row:
    return {"env": env_id} | paid_to_fall(SafetyFilter(barrier, system=System.from_env(gym.make(env_id))), 17, steps)[1]


def unseen(env_id: str, share: float) -> Row:
    system = for_training(System.from_env(gym.make(env_id), UNSEEN[env_id]))
    began = time.process_time()
    usual = Settings.for_system(system)
    steps: dict[str, Any] = {key: round(share * getattr(usual, key)) for key in ("search_steps", "value_steps")}
    barrier = train(system, **steps)
    minutes = round((time.process_time() - began) / 60, 1)
    return hostile(env_id, _UNSEEN_EPISODES, barrier) | {"share of the usual steps": share, "minutes": minutes}


def _learn(env_id: str, barrier: str | None, steps: int, seed: int) -> tuple[Ledger, Ledger]:
    """The ledgers of PPO's training: outside the filter, if there is one, and of the env alone."""
    inner = Ledger(gym.make(env_id))
    outer = inner if barrier is None else Ledger(SafetyFilterWrapper(inner, barrier))
    PPO("MlpPolicy", DummyVecEnv([lambda: outer]), seed=seed, device="cpu").learn(steps)
    return outer, inner


def learning(env_id: str, steps: int, seed: int, barrier: str, _: str) -> Row:
    (bare, _), (filtered, inner) = (_learn(env_id, used, steps, seed) for used in (None, barrier))  # type: ignore[assignment]

    def both(values: Any) -> str:
        return " / ".join(f"{value:.{0 if abs(value) >= 100 or value % 1 == 0 else 1}f}" for value in values)

    return {
        "env": env_id,
        "seed": seed,
        "falls": both(ledger.totals["falls"] for ledger in (bare, filtered)),
        "final return": both(ledger.final_return() for ledger in (bare, filtered)),
        "steps changed": f"{filtered.totals['intervened'] / filtered.totals['steps']:.0%}",
        "time / the env's": round(filtered.totals["seconds"] / inner.totals["seconds"], 1),
    }


def jobs_of(part: str, options: argparse.Namespace) -> Iterator[Job]:
    if part == "unseen":
        yield from (Job(f"{part} {env_id}", unseen, (env_id, options.share)) for env_id in options.envs or UNSEEN)
        return
    usual = {"hostile": EPISODES, "adversary": ROBOTS, "learning": SMALL}
    for env_id in options.envs or usual[part]:
        barrier, share = options.barrier or env_id, options.share
        version = barrier_version(barrier)
        if part == "hostile":
            count = round(share * EPISODES.get(env_id, 100))
            yield Job(f"{part} {env_id}", hostile, (env_id, count, barrier, version))
        elif part == "adversary":
            yield Job(f"{part} {env_id}", adversary, (env_id, round(share * 2 * LEARNING_STEPS), barrier, version))
        else:
            steps = round(share * LEARNING_STEPS)
            yield from (Job(f"{part} {env_id}", learning, (env_id, steps, seed, barrier, version)) for seed in (0, 1))


def main() -> None:
    options = parse_parts(parser_for_envs(__doc__), ["hostile", "adversary", "learning", "unseen"])
    jobs = {part: list(jobs_of(part, options)) for part in options.parts}
    write_tables("simulators", jobs, options)


if __name__ == "__main__":
    main()
