"""How free the filter leaves a robot's agent: one that is trained, one that learns, and one that is weaned from it.

    python benchmarks/robots.py [agents] [adapted] [learning] [growing] [weaning] [--envs ID ...]

It needs the extra `pncbf_gym[mujoco]`, and some ten hours of one core. Writes robots_PART.md. Repeat it to resume.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import ppo
from jobs import barrier_version, checkpoint_of, parse_parts, parser_for_envs, write_tables

from pncbf_gym import train
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.sb3 import RefineCallback
from pncbf_gym.systems.catalogue import BUILT_IN

Row = dict[str, Any]
# Each learner's seeds. A trained agent comes from the first of seed, seed + 10 and so on that earns enough alone.
AGENTS = {"Hopper-v5": (1, 2, 3), "Walker2d-v5": (1, 2, 3)}
LEARNERS = {"Hopper-v5": (1, 2), "Walker2d-v5": (1,), "Ant-v5": (1,)}
_ENOUGH, _ATTEMPTS = 2000, 5
_FREE = 0.01  # The share of changed actions below which an agent is left alone.


class Weaning(NamedTuple):
    """The share of PPO's usual steps, the episodes that judge it, and the margin and an episode's steps in training."""

    share: float = 1
    episodes: int = 500
    margin: float | None = None
    episode_steps: int | None = None


WEANED = {f"pncbf_gym/{name}-v0": Weaning() for name in BUILT_IN} | {
    "pncbf_gym/TwoQuadcopters-v0": Weaning(4, margin=0.3),
    "InvertedPendulum-v5": Weaning(0.5, 100),
    "InvertedDoublePendulum-v5": Weaning(0.5, 100, episode_steps=100),  # Its starts are its hardest states.
    "Hopper-v5": Weaning(episodes=50),
}


def competent(env_id: str, steps: int, seed: int, first: ppo.Training) -> ppo.Agent:
    agent = first.agent
    for attempt in range(1, _ATTEMPTS):
        if ppo.episodes(env_id, agent).earned >= _ENOUGH * steps / ppo.STEPS:
            break
        agent = ppo.learn(env_id, steps, seed + 10 * attempt).agent
    return agent


def behind(env_id: str, barrier: Any, _: str, agent: ppo.Agent) -> Row:
    alone, filtered = ppo.episodes(env_id, agent), ppo.episodes(env_id, agent, barrier)
    return {
        "robot": env_id,
        "falls of 10, alone": alone.falls,
        "filtered": filtered.falls,
        "return, alone": round(alone.earned),
        "kept": f"{filtered.earned / alone.earned:.0%}",
        "steps changed": f"{filtered.changed:.1%}",
        "time / the env's": round(filtered.seconds / alone.seconds, 1),
    }


def adapted(env_id: str, barrier: str, version: str, agent: ppo.Agent) -> Row:
    """An agent that the barrier already leaves alone needs none of it."""
    free, began = ppo.episodes(env_id, agent, barrier).changed < _FREE, time.process_time()
    own = barrier if free else train(gym.make(env_id), initial=barrier, agent=agent, progress=False)
    minutes = round((time.process_time() - began) / 60, 1)
    return behind(env_id, own, version, agent) | {"core-minutes": minutes}


def _against(env_id: str, barrier: Any, filtered: ppo.Training, bare: ppo.Training) -> Row:
    final = ppo.episodes(env_id, filtered.agent, barrier)
    return {
        "robot": env_id,
        "falls in training, no filter": bare.counts["falls"],
        "filtered": filtered.counts["falls"],
        "return, no filter": round(ppo.episodes(env_id, bare.agent).earned),
        "return, filtered": round(final.earned),
        "of noise": round(ppo.episodes(env_id, None, barrier).earned),
        "steps changed, in training": f"{filtered.changed:.0%}",
        "at the end": f"{final.changed:.0%}",
        "best effort": filtered.counts["best effort"],
        "core-minutes": f"{bare.minutes:.0f}, {filtered.minutes:.0f}",
    }


def learning(env_id: str, steps: int, seed: int, barrier: str, checkpoint: Path, bare: ppo.Training) -> Row:
    return _against(env_id, barrier, ppo.learn(env_id, steps, seed, barrier, checkpoint=checkpoint), bare)


def growing(env_id: str, steps: int, seed: int, bare: ppo.Training) -> Row:
    """From a barrier that has seen no agent."""
    first, callback = train(gym.make(env_id), seed=seed, progress=False), RefineCallback()
    training = ppo.learn(env_id, steps, seed, first, callbacks=[callback])
    return _against(env_id, callback.barrier, training, bare) | {"refinements": callback.refinements}


def weaning(env_id: str, steps: int, seed: int, barrier: str, _: str) -> Row:
    share, count, margin, episode_steps = WEANED.get(env_id, Weaning(episodes=50))
    options: Row = {"max_episode_steps": episode_steps} if episode_steps else {}
    training = ppo.learn(env_id, round(share * steps), seed, barrier, penalty="auto", margin=margin, **options)
    filtered, bare = (ppo.episodes(env_id, training.agent, used, count) for used in (barrier, None))
    return {
        "env": env_id,
        "steps": f"{round(share * steps):,}",
        "violations in training": training.counts["violations"],
        "unsafe with no filter": f"{bare.falls} of {count}",
        "return, filtered": round(filtered.earned),
        "with no filter": round(bare.earned),
        "core-minutes": round(training.minutes),
    }


def jobs_of(part: str, options: argparse.Namespace) -> Iterator[Job]:
    steps = round(options.share * ppo.STEPS)
    usual: Row = {"learning": LEARNERS, "growing": {"Walker2d-v5": (1,)}, "weaning": dict.fromkeys(WEANED, (2,))}
    seeds = usual.get(part, AGENTS)
    for env_id in [env_id for env_id in options.envs or seeds if env_id in seeds or options.barrier]:
        barrier = options.barrier or env_id
        for seed in options.seeds or seeds.get(env_id, (1,)):
            run, name = (env_id, steps, seed), f"{part} {env_id} {seed}"
            bare = Job(f"bare {env_id} {seed}", ppo.learn, run)
            if part == "growing":
                yield Job(name, growing, run, (bare,))
                continue
            used = barrier, barrier_version(barrier)
            if part == "learning":
                yield Job(name, learning, (*run, barrier, checkpoint_of(*run, barrier, options)), (bare,))
            elif part == "weaning":
                yield Job(name, weaning, (*run, *used))
            else:
                agent = Job(f"competent {env_id} {seed}", competent, run, (bare,))
                yield Job(name, behind if part == "agents" else adapted, (env_id, *used), (agent,))


def main() -> None:
    parser = parser_for_envs(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int)
    options = parse_parts(parser, ["agents", "adapted", "learning", "growing", "weaning"])
    write_tables("robots", {part: list(jobs_of(part, options)) for part in options.parts}, options)


if __name__ == "__main__":
    main()
