"""Train a barrier and save it. An interrupted run resumes when the command is repeated."""

import argparse
from dataclasses import fields

from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.commands.shared import Result, add_model_options, add_system, given, subject, system_from
from pncbf_gym.training.settings import Settings
from pncbf_gym.training.trainer import train

_OPTIONS = ("policy", "vec_normalize", "initial", "agent", "failures", "device")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_system(parser, real_env=True)
    parser.add_argument("--output", "-o", help="the barrier file (default: NAME.safetensors)")
    parser.add_argument("--policy", metavar="FILE", help="an SB3 model, to use as the first policy")
    parser.add_argument("--agent", metavar="FILE", help="an SB3 model that the filter is to leave alone")
    add_model_options(parser)
    parser.add_argument("--initial", metavar="BARRIER", help="a barrier to go on from")
    parser.add_argument("--failures", metavar="FILE", help="failures from verify, to add to the data")
    parser.add_argument("--device", help="the torch device (default: cpu)")
    group = parser.add_argument_group("settings", "Defaults depend on the system's size. See docs/training.md.")
    for item in fields(Settings):
        flag = f"--{item.name.replace('_', '-')}"
        if isinstance(item.default, tuple):
            group.add_argument(flag, type=int, nargs="+", metavar="WIDTH")
        else:
            group.add_argument(flag, type=type(item.default), metavar="NAME" if item.type is str else "NUMBER")


def run(arguments: argparse.Namespace) -> Result:
    system = system_from(arguments)
    output = arguments.output or f"{system.name}.safetensors"
    options = given(arguments, *_OPTIONS, *(item.name for item in fields(Settings)))
    barrier = train(**subject(arguments, system), seed=arguments.seed, output=output, **options)
    rows = [
        {
            "round": index + 1,
            "kind": metrics["kind"],
            "policy unsafe": f"{metrics['unsafe_fraction']:.1%}",
            "safe set": f"{metrics['safe_set']:.1%}",
            "fit error": f"{metrics['fit_error']:.3f}",
            "seconds": round(metrics["seconds"]),
        }
        for index, metrics in enumerate(barrier.report["rounds"])
    ]
    data = {"output": output, "alpha": barrier.alpha, "margin": barrier.margin, **barrier.report}
    return Result(data, f"{table(rows)}\nSaved {data['output']}")
