"""What the filter costs on MuJoCo's robots: with the agent asked ahead, under a time budget, and for a learner.

    python benchmarks/overhead.py [ahead] [budget] [learning] --workers 1

`budget` reads the wall clock, so run it on an idle machine. It needs the extra `pncbf_gym[mujoco]`, and an hour or two.
Writes overhead_PART.md.
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import ppo
from jobs import parse_parts, parser_for_envs, write_tables
from robots import AGENTS, competent

from pncbf_gym import SafetyFilterWrapper
from pncbf_gym.compiled.threads import single_threaded_algebra
from pncbf_gym.episodes.jobs import Job

Row = dict[str, Any]
_ROBOTS, _FIRST_SEED, _EPISODES = AGENTS | {"Ant-v5": (1,)}, 7000, 10
_BUDGET = 0.004
_LEARNER_STEPS = 200_000
_LEARNER_SEED = 4
_WARM_UP_STEPS = 1  # PPO rounds this up to one rollout.


def _episode(env: Any, agent: ppo.Agent, seed: int) -> tuple[bool, int, int, float]:
    """Whether it fell, its steps, those that were changed, and the seconds of the env and the agent."""
    observation, steps, changed, began = env.reset(seed=seed)[0], 0, 0, time.process_time()
    while True:
        observation, _, fell, truncated, info = env.step(agent.predict(observation)[0])
        steps, changed = steps + 1, changed + info.get("intervened", 0)
        if fell or truncated:
            return fell, steps, changed, time.process_time() - began


def ahead(env_id: str, count: int, agent: ppo.Agent) -> Row:
    envs = gym.make(env_id), SafetyFilterWrapper(gym.make(env_id), agent=agent)
    with single_threaded_algebra():
        _episode(envs[1], agent, 0)  # It compiles.
        runs = np.array([[_episode(env, agent, _FIRST_SEED + index) for env in envs] for index in range(count)])
    alone, filtered = runs[runs[:, 0, 0] == 0].sum(axis=0)
    return {
        "robot": env_id,
        f"falls of {count}, alone": int(runs[:, 0, 0].sum()),
        "filtered": int(runs[:, 1, 0].sum()),
        "changed where it survives alone": f"{filtered[2] / filtered[1]:.1%}",
        "time a step / alone": round(filtered[3] / filtered[1] / (alone[3] / alone[1]), 1),
    }


def budget(count: int, agent: ppo.Agent) -> Row:
    """Half of the episodes are the agent's, and half are of controls at their limits."""
    env, rng = SafetyFilterWrapper(gym.make("Hopper-v5"), time_budget=_BUDGET), np.random.default_rng(_FIRST_SEED)
    times, falls, late = [], 0, 0
    with single_threaded_algebra():
        for episode in range(2 * count):
            observation, hold = env.reset(seed=_FIRST_SEED + episode)[0], rng.choice([1, 3, 10, 30])
            for corner in rng.choice([-1.0, 1.0], (1000, 3)).repeat(hold, axis=0)[:1000]:
                action, began = agent.predict(observation)[0] if episode % 2 else corner, time.perf_counter()
                observation, _, fell, _, info = env.step(action)
                times.append(1e3 * (time.perf_counter() - began))
                falls, late = falls + fell, late + info["out_of_time"]
    row = {"steps": len(times), "falls": falls, "out of time": f"{late / len(times):.0%}", "first, ms": times[0]}
    row |= {f"{share:g}%": float(np.percentile(times, share)) for share in (50, 90, 99, 99.9, 100)}
    return row | {"over the period": f"{np.mean(np.array(times) > 1e3 * env.unwrapped.dt):.2%}"}  # type: ignore[attr-defined]


def learning(env_id: str, steps: int) -> Row:
    """Return the falls of PPO with and without the filter, and the ratio of its processor times on one core."""
    ppo.learn(env_id, _WARM_UP_STEPS, _LEARNER_SEED, env_id)  # It compiles.
    bare = ppo.learn(env_id, steps, _LEARNER_SEED)
    filtered = ppo.learn(env_id, steps, _LEARNER_SEED, env_id)
    return {
        "robot": env_id,
        "steps": steps,
        "falls, no filter": bare.counts["falls"],
        "filtered": filtered.counts["falls"],
        "changed": f"{filtered.changed:.0%}",
        "best effort": filtered.counts["best effort"],
        "time / no filter": round(filtered.minutes / bare.minutes, 1),
    }


def jobs_of(part: str, options: argparse.Namespace) -> Iterator[Job]:
    count = max(1, round(options.share * _EPISODES))
    for env_id in options.envs or _ROBOTS:
        if part == "learning":
            yield Job(f"learning {env_id}", learning, (env_id, round(options.share * _LEARNER_STEPS)))
        for seed in _ROBOTS[env_id] if part != "learning" else ():
            run = env_id, ppo.STEPS, seed
            agent = Job(f"competent {env_id}", competent, run, (Job(f"bare {env_id}", ppo.learn, run),))
            if part == "ahead":
                yield Job(f"ahead {env_id}", ahead, (env_id, count), (agent,))
            elif (env_id, seed) == ("Hopper-v5", 1):
                yield Job("budget", budget, (count,), (agent,))


def main() -> None:
    options = parse_parts(parser_for_envs(__doc__), ["ahead", "budget", "learning"])
    write_tables("overhead", {part: list(jobs_of(part, options)) for part in options.parts}, options)


if __name__ == "__main__":
    main()
