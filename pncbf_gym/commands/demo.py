"""Train a double-integrator barrier from nothing, and run a reckless agent with and without it."""

import argparse

from pncbf_gym.agents.policies import resolve_agent
from pncbf_gym.commands.reporting.slices import Slice
from pncbf_gym.commands.shared import Result, comparison_table
from pncbf_gym.episodes.evaluation import evaluate
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.systems.catalogue import built_in
from pncbf_gym.training.trainer import train


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", "-o", default="demo.png", help="the picture (default: %(default)s)")


def run(arguments: argparse.Namespace) -> Result:
    from pncbf_gym.commands.reporting.plots import plot_barrier, require_picture_path

    require_picture_path(arguments.output)
    system = built_in("DoubleIntegrator")
    seed = arguments.seed
    barrier = train(system, seed=seed)
    results = evaluate(system, barrier, agent="bang-bang", episodes=1000, starts="safe", seed=seed)
    plot_barrier(
        SafetyFilter(barrier),
        Slice.of(system),
        lambda: resolve_agent("bang-bang", system, barrier, seed),
        6,
        seed,
        arguments.output,
    )
    text = f"A bang-bang agent, from starts that can be saved:\n{comparison_table(results)}\nSaved {arguments.output}"
    return Result(results | {"picture": arguments.output}, text)
