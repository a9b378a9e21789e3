"""Draw a barrier's level sets on a two-state slice with trajectories, or animate an episode."""

import argparse
from functools import partial

from pncbf_gym.agents.policies import resolve_agent
from pncbf_gym.commands.reporting.slices import Slice
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.commands.shared import Result, add_filter, add_system, assignment, filter_options, system_from
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.inputs import require_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_system(parser)
    add_filter(parser, "paper")
    parser.add_argument("--output", "-o", help="the picture (default: NAME.png, or NAME.gif)")
    parser.add_argument("--axes", nargs=2, metavar="STATE", help="the two states to vary, by name or index")
    parser.add_argument(
        "--at", type=assignment, action="append", default=[], metavar="STATE=NUMBER", help="hold another state here"
    )
    parser.add_argument("--episodes", type=int, default=6, help="trajectories to draw (default: %(default)s)")
    parser.add_argument("--animate", action="store_true", help="make a GIF of an episode with and without the filter")


def run(arguments: argparse.Namespace) -> Result:
    from pncbf_gym.commands.reporting.plots import animate, plot_barrier, require_picture_path

    safety = SafetyFilter(arguments.barrier, system=system_from(arguments), **filter_options(arguments))
    system = safety.system.uncorrected  # It has the box that the barrier was trained in.
    seed = arguments.seed
    new_agent = partial(resolve_agent, arguments.agent, system, safety.barrier, seed, arguments.vec_normalize)
    output = arguments.output or f"{system.name}.{'gif' if arguments.animate else 'png'}"
    if arguments.animate:
        summary = animate(safety, new_agent, seed, output)
    else:
        require_picture_path(output)
        plane = Slice.of(system, arguments.axes, dict(arguments.at))
        summary = plot_barrier(
            safety, plane, new_agent, require_count("--episodes", arguments.episodes, 0), seed, output
        )
    return Result(summary, table([summary]))
