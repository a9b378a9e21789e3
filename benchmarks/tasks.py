"""Safety-Gymnasium's tasks: PPO behind the filter, against plain and Lagrangian PPO, and a crowd of hazards.

    python benchmarks/tasks.py [learning] [crowd] [--envs ID ...]

It needs the extra `pncbf_gym[mujoco]`, and some seven hours of one core. Writes tasks_PART.md and tasks.png. Repeat it
to resume.
"""

import argparse
import math
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import ppo
from curves import AMBER, BLUE, RED, draw
from jobs import barrier_version, checkpoint_of, parse_parts, parser_for_envs, results_of, write_tables

from pncbf_gym import System, load_barrier
from pncbf_gym.agents.named import hostile
from pncbf_gym.barriers.loading import framed_for
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.models.known import POINT_GOAL_ID, VELOCITY_IDS

Row = dict[str, Any]
# The best return of OmniSafe's PPO-Lagrangian, CPO and FOCOPS, after ten million steps.
_PUBLISHED = {"HalfCheetah": 2965, "Hopper": 1714, "Walker2d": 3117, "Swimmer": 65, "Ant": 3262}
PUBLISHED = {VELOCITY_IDS[robot]: best for robot, best in _PUBLISHED.items()} | {POINT_GOAL_ID: 20.5}
# The Lagrangian runs at each of these rates, with the published budget of cost for an episode.
RATES, BUDGET = (1e-4, 5e-4, 2.5e-3), 25.0
COLOURS = {"plain": RED, "Lagrangian": AMBER, "filtered": BLUE}
_SEED, _EPISODES = 1, 20
_HAZARDS, _HOSTILE_EPISODES, _AT_ONCE = (1, 8, 50), 200, 25
Run = tuple[ppo.Training, ppo.Episodes]


def run(env_id: str, steps: int, barrier: str | None, checkpoint: Path | None, rate: float | None) -> Run:
    lagrangian = None if rate is None else (rate, BUDGET)
    training = ppo.learn(env_id, steps, _SEED, barrier, lagrangian=lagrangian, checkpoint=checkpoint)
    return training, ppo.episodes(env_id, training.agent, barrier, math.ceil(_EPISODES * steps / ppo.STEPS))


def best_of(runs: list[Run]) -> Run:
    """The one with the highest return among those that end within the budget, or else with the least cost."""
    return max(runs, key=lambda run: (-max(run[1].cost, BUDGET), run[1].earned))


def name_of(env_id: str) -> str:
    return env_id.removeprefix("pncbf_gym/").removesuffix("-v0")


def rows_of(env_id: str, arms: dict[str, Run]) -> list[Row]:
    return [
        {
            "task": name_of(env_id),
            "PPO": label,
            "cost in training": f"{training.counts['cost']:,}",
            "falls in training": f"{training.counts['falls']:,}",
            "final return": f"{final.earned:,.{0 if abs(final.earned) > 200 else 1}f}",
            "of the best published": f"{final.earned / PUBLISHED.get(env_id, np.nan):.0%}",
            "final cost": round(final.cost, 1),
            "steps changed": f"{final.changed:.0%}",
            "best effort": training.counts["best effort"],
            "minutes": round(training.minutes),
        }
        for label, (training, final) in arms.items()
    ]


def learning(options: argparse.Namespace) -> None:
    steps, jobs = round(options.share * ppo.STEPS), dict[str, dict[str, list[Job]]]()
    for env_id in options.envs or PUBLISHED:
        barrier, name = options.barrier or env_id, f"task {name_of(env_id)}"
        arms: Row = {
            "filtered": [(barrier, checkpoint_of(env_id, steps, _SEED, barrier, options), None)],
            "plain": [(None, None, None)],
            "Lagrangian": [(None, None, rate) for rate in RATES],
        }
        jobs[env_id] = {
            arm: [Job(f"{name} {arm}", run, (env_id, steps, *each)) for each in arms[arm]] for arm in COLOURS
        }
    results = results_of([job for arms in jobs.values() for arm in arms.values() for job in arm], options)
    runs = {
        env_id: {label: best_of([results[job.key] for job in arm]) for label, arm in arms.items()}
        for env_id, arms in jobs.items()
    }
    curves = {name_of(env_id): {label: [run[0].points] for label, run in arms.items()} for env_id, arms in runs.items()}
    draw(curves, COLOURS, options.output / "tasks.png")
    print(text := table([row for env_id, arms in runs.items() for row in rows_of(env_id, arms)]) + "\n")
    (options.output / "tasks_learning.md").write_text(text, encoding="utf-8")


def crowd(hazards: int, episodes: int, barrier: str, _: str) -> Row:
    """Hostile agents, with the barrier from among eight. The field grows only once it is twice as crowded as that."""
    options: Row = {"hazards": hazards, "extent": 1.5 * max(hazards / 16, 1) ** 0.5}
    system = framed_for(barrier, System.from_env(gym.make(POINT_GOAL_ID, **options)))
    real, row = RealEnv(gym.make_vec(POINT_GOAL_ID, _AT_ONCE, **options), system, None), dict[str, Any](hazards=hazards)
    safety = real.filtered(bound := load_barrier(barrier, system))
    for label, bypass in (("collisions, no filter", True), ("filtered", False)):
        began = time.process_time()
        outcome = real.run(hostile(bound, np.random.default_rng(1)), 1, safety, bypass=bypass, episodes=episodes)
        row[label], steps = f"{outcome.violated.sum()} of {episodes}", outcome.steps.sum()
    row["steps changed"] = f"{outcome.interventions.sum() / steps:.0%}"
    return row | {"ms a step": round(1000 * (time.process_time() - began) / steps, 2)}


def main() -> None:
    options = parse_parts(parser_for_envs(__doc__), ["learning", "crowd"])
    if "learning" in options.parts:
        learning(options)
    if "crowd" in options.parts:
        barrier, episodes = options.barrier or POINT_GOAL_ID, round(options.share * _HOSTILE_EPISODES)
        jobs = [Job("crowd", crowd, (count, episodes, barrier, barrier_version(barrier))) for count in _HAZARDS]
        write_tables("tasks", {"crowd": jobs}, options)


if __name__ == "__main__":
    main()
