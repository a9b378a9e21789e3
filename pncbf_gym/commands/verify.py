"""Check a barrier's conditions, attack its filter, and bound its failure rate."""

import argparse
import textwrap
from typing import Any

from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.commands.shared import (
    Result,
    add_errors,
    add_filter,
    add_resume,
    add_system,
    add_workers,
    filter_options,
    given,
    subject,
    system_from,
)
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.episodes.verification import verify

_OPTIONS = ("agent", "vec_normalize", "max_failure_rate", "confidence", "episodes", "samples", "generations", "seed")
_LEARNER = "Hostile learner: {failures} failures in {steps} steps, of which {best_effort} were best effort."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_system(parser, real_env=True)
    add_errors(parser)
    add_workers(parser)
    add_resume(parser)
    add_filter(parser, "bang-bang")
    parser.add_argument("--max-failure-rate", type=float, help="exit with 1 unless the bound is at most this")
    parser.add_argument("--confidence", type=float, help="default: 0.999999")
    parser.add_argument("--episodes", type=int, help="default: the fewest that can show the rate, or 0.001")
    parser.add_argument("--samples", type=int, help="states in each region for the conditions (default: 10000)")
    parser.add_argument("--generations", type=int, help="of the adversary's search (default: 10)")
    parser.add_argument(
        "--learner-steps", type=int, help="of a hostile PPO on a simulator (default: 20000 a generation)"
    )
    parser.add_argument("--failures", metavar="FILE", help="where to save failures (default: NAME-failures.json)")


def _conditions(conditions: dict[str, dict[str, Any]]) -> list[str]:
    """Return the lines that report on the barrier's conditions: a table, and the worst state of each failure."""
    if not conditions:
        return ["This method has no barrier function, so there are no conditions to check."]
    rows = [
        {"region": name, **{k: v for k, v in row.items() if not k.endswith("_at")}} for name, row in conditions.items()
    ]
    lines = [table(rows)]
    for name, row in conditions.items():
        for key, label in (("below_h_at", "V < h"), ("no_descent_at", "No descent")):
            lines += [f"{label}, worst in the {name}: x = [{', '.join(f'{v:.4g}' for v in x)}]" for x in row[key][:1]]
    return lines


def run(arguments: argparse.Namespace) -> Result:
    system = system_from(arguments)
    path = arguments.failures or f"{system.name}-failures.json"
    report = verify(
        **subject(arguments, system),
        barrier=arguments.barrier,
        failures=path,
        **given(arguments, *_OPTIONS, *ERRORS, "learner_steps", "workers", "ray", "resume"),
        **filter_options(arguments),
    )
    adversary = report["adversary"]
    bound = report["bound"]
    lines = [
        *_conditions(report["conditions"]),
        f"\nAdversary: {adversary['failures']} failures in {adversary['episodes']} episodes. "
        f"Highest level reached: {adversary['highest_level']:.3g} (a limit is at 0).",
    ]
    if report["learner"]["steps"]:
        lines.append(_LEARNER.format(**report["learner"]))
    lines.append(f"Bound: {bound['failures']} failures in {bound['episodes']} episodes.")
    lines.append(textwrap.fill(bound["covers"], 100))
    if report["failures_file"]:
        lines.append(f"\nSaved the failures. Use them with evaluate --replay {path} or train --failures {path}.")
    if report["met"] is not None:
        lines.append(
            f"\nThe requested bound of {arguments.max_failure_rate:g} is {'met' if report['met'] else 'MISSED'}."
        )
    return Result(report, "\n".join(lines), status=int(report["met"] is False))
