"""Stress the shipped filters: hostile agents, long episodes, verification and model error.

    python benchmarks/safety.py [hostile] [verify] [robust] [degradation]

Writes safety_PART.md for each part. Repeat the command to resume.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from contenders import Subject
from jobs import Job, run_jobs

from pncbf_gym import SafetyFilter, evaluate, verify
from pncbf_gym.compiled.threads import available_cores
from pncbf_gym.episodes.agents import AGENT_NAMES, make_agent
from pncbf_gym.episodes.running import run_episodes, vouched_starts
from pncbf_gym.reporting.tables import table
from pncbf_gym.systems.catalogue import BUILT_IN

ROBUST = ("DoubleIntegrator", "TwoQuadcopters")
ERRORS = {"disturbance": (0.05, 0.1, 0.2), "sensor_noise": (0.001, 0.005, 0.02), "action_delay": (1, 2)}
Row = dict[str, Any]


def _violations(safety: SafetyFilter, starts: Any, steps: int | None = None, **errors: Any) -> int:
    """Share the starts out among all the hostile agents. Return the episodes that broke a limit."""
    peaks = []
    for index, (name, x) in enumerate(zip(AGENT_NAMES, np.array_split(starts, len(AGENT_NAMES)), strict=True)):
        agent = make_agent(name, safety.system, np.random.default_rng(index), safety.barrier)
        peaks += list(run_episodes(safety.system, safety, agent, x, steps=steps, seed=index, **errors).peak)
    return int((np.array(peaks) > 0).sum())


def hostile(name: str, _: str) -> Row:
    safety, envs = SafetyFilter(name), gym.make_vec(f"pncbf_gym/{name}-v0", 2100)
    starts = envs.reset(seed=0)[1]["state"]
    usual = _violations(safety, starts[:2000])
    long = _violations(safety, starts[2000:], 10 * safety.system.episode_steps)
    return {
        "system": name,
        "resets outside the safe set": int((~safety.in_safe_set(starts)).sum()),
        "violations in 2,000 episodes": usual,
        "in 100 of ten times the length": long,
    }


def verified(name: str, shield: bool, _: str) -> Row:
    report = verify(name.removesuffix("-robust"), name, shield=shield, progress=False)
    bound, conditions = report["bound"], report["conditions"]
    return {
        "barrier": name,
        "shield": shield,
        "failures": f"{bound['failures']} of {bound['episodes']}",
        "failure rate at most": f"{bound['failure_rate']:.2e}",
        "adversary's failures": f"{report['adversary']['failures']} of {report['adversary']['episodes']}",
        "V < h": sum(region["below_h"] for region in conditions.values()),
        **{f"no descent, {key}": f"{row['no_descent'] / row['samples']:.1%}" for key, row in conditions.items()},
    }


def robust(name: str, shield: bool, _: str) -> Row:
    safety, rng = SafetyFilter(name, shield=shield), np.random.default_rng(0)
    share = safety.in_safe_set(safety.system.sample(rng, 10_000)).mean()
    count = _violations(safety, vouched_starts(safety, safety.system.sample, rng, 2000), disturbance=0.2)
    return {"barrier": name, "shield": shield, "safe set": f"{share:.1%}", "violations in 2,000 episodes": count}


def degradation(name: str, _: str) -> Row:
    row = {"barrier": name}
    for key, amounts in ERRORS.items():
        for amount in amounts:
            errors: dict[str, Any] = {key: amount}
            result = evaluate(name.removesuffix("-robust"), name, episodes=100, **errors)["filtered"]
            row[f"{key.split('_')[-1]} {amount:g}"] = f"{result['unsafe_fraction']:.0%}"
    return row


def jobs_of(part: str) -> Iterator[Job]:
    pairs = [name + suffix for name in ROBUST for suffix in ("", "-robust")]
    cases: dict[str, tuple[Callable[..., Row], list[tuple[Any, ...]]]] = {
        "hostile": (hostile, [(name,) for name in BUILT_IN]),
        "verify": (verified, [(name, shield) for shield in (True, False) for name in BUILT_IN]),
        "robust": (robust, [(name, shield) for name in pairs for shield in (True, False)]),
        "degradation": (degradation, [(name,) for name in (*BUILT_IN, *pairs[1::2])]),
    }
    function, arguments = cases[part]
    for case in arguments:
        version = Subject(case[0].removesuffix("-robust"), case[0]).fingerprint()
        yield Job(" ".join(map(str, (part, *case))), function, (*case, version))


def main() -> None:
    parts = ["hostile", "verify", "robust", "degradation"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--workers", type=int, default=available_cores())
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; use {', '.join(parts)}")
    jobs = {part: list(jobs_of(part)) for part in options.parts}
    results = run_jobs([job for own in jobs.values() for job in own], options.output / "jobs", options.workers)
    for part, own in jobs.items():
        text = table([results[job.key] for job in own]) + "\n"
        (options.output / f"safety_{part}.md").write_text(text, encoding="utf-8")
        print(text)


if __name__ == "__main__":
    main()
