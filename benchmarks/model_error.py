"""Measure the filter where the model is wrong.

    python benchmarks/model_error.py [known] [unknown] [pendulum] [rotorpy]

The last two need the extra `pncbf_gym[benchmarks]`. Writes model_error_PART.md. Repeat the command to resume.
"""

import runpy
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from contenders import ERRORS, Subject
from jobs import parse_parts, parser_for, write_tables
from speed import interleaved, stepping

from pncbf_gym import SafetyFilter, SafetyFilterWrapper, VectorSafetyFilterWrapper, train
from pncbf_gym.agents.kinds import Agent
from pncbf_gym.agents.named import AGENT_NAMES, make_agent, mixed
from pncbf_gym.arrays import Array
from pncbf_gym.envs.registration import ROTORPY_ID
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.on_model import run_episodes, safe_starts
from pncbf_gym.systems.catalogue import BUILT_IN, built_in
from pncbf_gym.systems.f16 import ALPHA, ALTITUDE, LEVEL_FLIGHT, PITCH

Row = dict[str, Any]
# A calm start, and an agent of the states and the time that stays far from every limit on the exact model.
HARMLESS: dict[str, tuple[Any, Callable[[Array, float], Any]]] = {
    "DoubleIntegrator": ([0, 0], lambda x, t: 0.4 * np.sin(t) - x.sum(axis=1)),
    "Segway": ([0] * 4, lambda x, t: x @ [0.35, -3.7, 0.62, -1.2] - 0.175 * np.sin(t)),
    "TwoQuadcopters": (
        [0, 0, 0, 0, 0.93, 0, 0, 0, -4, 4, 0, 0.1],
        lambda x, t: np.full((len(x), 4), 0.3) * np.tile([np.cos(t), np.sin(t)], 2),
    ),
    "F16": (
        LEVEL_FLIGHT,
        lambda x, t: np.outer(
            1 + 0.6 * np.sin(t / 2) - x[:, ALTITUDE] / 100 - 12 * (x[:, PITCH] - x[:, ALPHA]), [1 / 3.5, 0, 0]
        ),
    ),
}


def _violations(safety: SafetyFilter, count: int, seed: int, **errors: Any) -> int:
    system, rng = safety.system, np.random.default_rng(seed)
    agent, starts = mixed(AGENT_NAMES, system, rng, safety.barrier), safe_starts(safety, system.sample, rng, count)
    return int(run_episodes(system, safety, agent, starts, seed=seed, **errors).violated.sum())


def _meddling(safety: SafetyFilter, **errors: Any) -> Row:
    system, (start, act) = safety.system, HARMLESS[safety.system.name]

    def agent(x: Array, step: int) -> Array:
        return np.reshape(act(x, step * system.dt), (len(x), system.n_u))

    starts = np.tile(np.array(start, float), (40, 1))
    filtered, bare = (run_episodes(system, used, agent, starts, **errors) for used in (safety, None))
    changed = filtered.interventions.sum(axis=1) / filtered.steps  # Both runs meet the same errors.
    return {
        "harmless steps changed": f"{changed.mean():.1%}",
        "their episodes unsafe with no filter": f"{bare.violated.mean():.0%}",
        "changed in the others": f"{changed[~bare.violated].mean():.1%}",
    }


def known(name: str, count: int, seed: int, _: str) -> Row:
    system, env_id, safety = built_in(name), f"pncbf_gym/{name}-v0", SafetyFilter(name, **ERRORS)
    x = system.sample(np.random.default_rng(1), 2000)
    envs = {"exact": gym.make(env_id), "uncertain": gym.make(env_id, **ERRORS)}
    times = interleaved(
        {key: stepping(SafetyFilterWrapper(env), round(1 / system.dt), 300) for key, env in envs.items()}, 10
    )
    return {
        "system": name,
        "room": safety.core.errors.room,
        "of the exact safe set": f"{safety.in_safe_set(x).sum() / SafetyFilter(name).in_safe_set(x).sum():.0%}",
        "violations": _violations(safety, count, seed, **ERRORS),
        **_meddling(safety, **ERRORS),
        "time / exact": float(times["uncertain"].mean() / times["exact"].mean()),
        "violations at disturbance 0.2": _violations(SafetyFilter(name, disturbance=0.2), count, seed, disturbance=0.2),
    }


def unknown(name: str, count: int, seed: int, _: str) -> Row:
    """The bang-bang agent from plain resets. The wrapper is told that there are no errors."""
    row, system = {"system": name}, built_in(name)
    for key, amount in (("disturbance", 0.05), ("sensor_noise", 0.005), ("action_delay", 1)):
        errors, nothing = dict[str, Any]({key: amount}), dict[str, Any]({key: 0})
        envs = VectorSafetyFilterWrapper(
            gym.make_vec(f"pncbf_gym/{name}-v0", count, None, terminate_on_violation=False, **errors), **nothing
        )
        agent, info = make_agent("bang-bang", system, np.random.default_rng(seed)), envs.reset(seed=seed)[1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for step in range(system.episode_steps):
                info = envs.step(agent(info["state"], step))[4]
        changed = info["episode_interventions"].mean() / system.episode_steps
        row[f"{key} {amount:g}"] = f"{(info['episode_violations'] > 0).mean():.1%} ({changed:.0%})"
    return row


def pendulum(count: int) -> Row:
    rough = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "rough_model.py"))["rough"]
    began = time.perf_counter()
    barrier = train(gym.make("InvertedPendulum-v5"), system=rough, progress=False)
    seconds, report = time.perf_counter() - began, barrier.report["env"]
    real = RealEnv(gym.make_vec("InvertedPendulum-v5", min(count, 125), "sync"), rough, None)
    agent = mixed(AGENT_NAMES, barrier.system, np.random.default_rng(1), barrier)
    outcome = real.run(agent, 1, real.filtered(barrier), episodes=count)
    return {
        "training seconds": round(seconds),
        "steps": report["steps"],
        "violations in training": report["violations"],
        "error in angular speed, before": report["error_before"][3],
        "after": report["error_after"][3],
        "falls": f"{outcome.violated.sum()} of {count}",
    }


def rotorpy(name: str, _: str) -> Row:
    real = RealEnv(gym.make_vec(ROTORPY_ID, 15), built_in("TwoQuadcopters"), None)
    safety, rng = real.filtered("TwoQuadcopters-robust"), np.random.default_rng(0)
    barrier = safety.filter.barrier
    agent: Agent = mixed(AGENT_NAMES[1:] if name == "hostile" else ["paper"], barrier.system, rng, barrier)
    flights = real.run(agent, 100 * (1 + (name == "hostile")), safety, episodes=15)
    return {
        "agent": name,
        "violations": f"{flights.violated.sum()} of {len(flights.peak)}",
        "highest level": float(flights.peak.max()),
        "steps changed": f"{flights.interventions.sum() / flights.steps.sum():.0%}",
    }


def jobs_of(part: str, systems: list[str], share: float, seed: int) -> Iterator[Job]:
    if part == "pendulum":
        yield Job(part, pendulum, (round(1000 * share),))
    elif part == "rotorpy":
        version = Subject("TwoQuadcopters", "TwoQuadcopters-robust").fingerprint()
        yield from (Job(f"{part} {name}", rotorpy, (name, version)) for name in ("circling", "hostile"))
    else:
        function, count, suffix = (known, 2000, "-robust") if part == "known" else (unknown, 400, "")
        for name in systems:
            version = Subject(name, name + suffix).fingerprint()
            yield Job(f"{part} {name}", function, (name, round(count * share), seed, version))


def main() -> None:
    parts = ["known", "unknown", "pendulum", "rotorpy"]
    parser = parser_for(__doc__)
    parser.add_argument("--systems", nargs="+", default=list(BUILT_IN), choices=list(BUILT_IN))
    parser.add_argument("--share", type=float, default=1.0, help="run only this share of the episodes")
    parser.add_argument("--seed", type=int, default=0, help="of the known and the unknown errors' episodes")
    options = parse_parts(parser, parts)
    jobs = {part: list(jobs_of(part, options.systems, options.share, options.seed)) for part in options.parts}
    write_tables("model_error", jobs, options)


if __name__ == "__main__":
    main()
