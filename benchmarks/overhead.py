"""What the filter costs on MuJoCo's robots: with the agent asked ahead, under a time budget, and for a learner.

    python benchmarks/overhead.py [ahead] [budget] [learning] --workers 1

Run it on an idle machine. It needs the extra `pncbf_gym[mujoco]`, and some two hours. Writes overhead_PART.md.
"""

import argparse
import os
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
_BUDGET, _LEARNER_STEPS = 0.004, 200_000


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
    os.environ.pop("PNCBF_GYM_THREADS", None)  # The filter may use every core.
    seconds, runs = [], []
    for barrier in (None, env_id):
        began = time.perf_counter()
        runs.append(ppo.learn(env_id, steps, 4, barrier))
        seconds.append(time.perf_counter() - began)
    falls = {name: run.counts["falls"] for name, run in zip(("falls, no filter", "filtered"), runs, strict=True)}
    times = {"seconds, no filter": round(seconds[0]), "time / no filter": round(seconds[1] / seconds[0], 1)}
    return {"robot": env_id, "steps": steps, **falls, "changed": f"{runs[1].changed:.0%}", **times}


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
