"""Run an agent with and without the filter, or replay saved failures."""

import argparse

from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.commands.shared import (
    Result,
    add_errors,
    add_filter,
    add_resume,
    add_system,
    add_workers,
    comparison_table,
    filter_options,
    given,
    subject,
    system_from,
)
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.episodes.evaluation import STARTS, evaluate, replay

_OPTIONS = ("agent", "vec_normalize", "episodes", "steps", "starts", "seed", "workers", "ray", "resume", *ERRORS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_system(parser, real_env=True)
    add_filter(parser, "bang-bang")
    parser.add_argument("--episodes", type=int, help="default: 500")
    parser.add_argument("--steps", type=int, help="the length of an episode (default: the system's)")
    parser.add_argument(
        "--starts", choices=STARTS, help="the whole box, plain resets (default), or the box's safe part"
    )
    add_errors(parser)
    add_workers(parser)
    add_resume(parser)
    parser.add_argument("--replay", metavar="FILE", help="replay the failures that verify saved")


def run(arguments: argparse.Namespace) -> Result:
    system = system_from(arguments)
    options = filter_options(arguments)
    if arguments.replay:
        rows = replay(system, arguments.barrier, arguments.replay, **options)
        count = sum(row["violated"] for row in rows)
        more = f"\n... and {len(rows) - 20} more" if len(rows) > 20 else ""
        return Result({"replayed": rows}, f"{table(rows[:20])}{more}\n{count} of {len(rows)} broke a limit again.")
    results = evaluate(
        **subject(arguments, system), barrier=arguments.barrier, **given(arguments, *_OPTIONS), **options
    )
    return Result(results, comparison_table(results))
