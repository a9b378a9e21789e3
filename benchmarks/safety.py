"""Stress the shipped filters: hostile agents, long episodes and verification.

    python benchmarks/safety.py [hostile] [verify]

Writes safety_PART.md for each part. Repeat the command to resume.
"""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from contenders import Subject
from jobs import parse_parts, parser_for, write_tables

from pncbf_gym import SafetyFilter, verify
from pncbf_gym.agents.named import AGENT_NAMES, make_agent, mixed
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.systems.catalogue import BUILT_IN

Row = dict[str, Any]


def hostile(name: str, _: str) -> Row:
    safety, rng = SafetyFilter(name), np.random.default_rng(0)
    system, starts = safety.system, gym.make_vec(f"pncbf_gym/{name}-v0", 2100).reset(seed=0)[1]["state"]
    usual = run_episodes(system, safety, mixed(AGENT_NAMES, system, rng, safety.barrier), starts[:2000])
    long = run_episodes(
        system, safety, make_agent("sweep", system, rng), starts[2000:], steps=20 * system.episode_steps
    )
    return {
        "system": name,
        "resets outside the safe set": int((~safety.in_safe_set(starts)).sum()),
        "violations in 2,000 episodes": int(usual.violated.sum()),
        "of those, from the safe set": int((usual.violated & usual.safe_start).sum()),
        "in 100 of twenty times the length": int(long.violated.sum()),
    }


def verified(name: str, shield: bool, _: str) -> Row:
    report = verify(name, shield=shield, progress=False)
    bound, conditions = report["bound"], report["conditions"]
    return {
        "barrier": name,
        "shield": shield,
        "failures": f"{bound['failures']} of {bound['episodes']}",
        "failure rate at most": f"{bound['failure_rate']:.2e}",
        "adversary's failures": f"{report['adversary']['failures']} of {report['adversary']['episodes']}",
        **{f"backup fails, {key}": f"{row['backup_fails'] / row['samples']:.1%}" for key, row in conditions.items()},
        **{f"no descent, {key}": f"{row['no_descent'] / row['samples']:.1%}" for key, row in conditions.items()},
    }


def jobs_of(part: str) -> Iterator[Job]:
    cases: dict[str, tuple[Callable[..., Row], list[tuple[Any, ...]]]] = {
        "hostile": (hostile, [(name,) for name in BUILT_IN]),
        "verify": (verified, [(name, shield) for shield in (True, False) for name in BUILT_IN]),
    }
    function, arguments = cases[part]
    for case in arguments:
        version = Subject(case[0]).fingerprint()
        yield Job(" ".join(map(str, (part, *case))), function, (*case, version))


def main() -> None:
    parts = ["hostile", "verify"]
    parser = parser_for(__doc__)
    options = parse_parts(parser, parts)
    jobs = {part: list(jobs_of(part)) for part in options.parts}
    write_tables("safety", jobs, options)


if __name__ == "__main__":
    main()
