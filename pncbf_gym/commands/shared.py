"""Arguments and results that several commands have in common."""

import argparse
from dataclasses import dataclass
from typing import Any

from pncbf_gym.agents.named import AGENT_NAMES
from pncbf_gym.agents.policies import Behind, is_model
from pncbf_gym.commands.reporting.tables import summary_cells, table
from pncbf_gym.envs.registration import resolve_env_id, resolve_system
from pncbf_gym.errors import InputError
from pncbf_gym.models.system import System
from pncbf_gym.systems.catalogue import BUILT_IN, built_in


@dataclass(frozen=True)
class Result:
    """What a command prints with and without --json, and its exit status."""

    data: object
    text: str
    status: int = 0


def assignment(text: str) -> tuple[str, float]:
    """Parse NAME=NUMBER."""
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER") from None


def add_system(parser: argparse.ArgumentParser, *, real_env: bool = False) -> None:
    """Add the arguments that name a system. With `real_env`, it may be a rough model of another env."""
    parser.add_argument("env", help="Segway, pncbf_gym/Segway-v0, or FILE.py[:ID] or MODULE:ID for your own system")
    parser.add_argument(
        "--set", type=assignment, action="append", default=[], metavar="NAME=NUMBER", help="change a built-in constant"
    )
    if real_env:
        parser.add_argument(
            "--system", help="a rough model, named as above; ENV is then any Gymnasium id, and the truth"
        )
        parser.add_argument(
            "--read-state", metavar="NAME", help="the attribute or method of that env that gives its state"
        )


def system_from(arguments: argparse.Namespace) -> System:
    """Return the system that the arguments name, with the constants that they set."""
    system = resolve_system(resolve_env_id(getattr(arguments, "system", None) or arguments.env))
    if not arguments.set:
        return system
    if system.name not in BUILT_IN:
        raise InputError(f"--set changes built-in systems. Change {system.name}'s constants in its own file.")
    return built_in(system.name, **dict(arguments.set))


def subject(arguments: argparse.Namespace, system: System) -> dict[str, Any]:
    """Return the arguments `env`, `system` and `read_state` for `train`, `evaluate` or `verify`."""
    if arguments.system:
        return given(arguments, "read_state") | {"env": arguments.env, "system": system}
    return given(arguments, "read_state") | {"env": system}


def add_errors(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--disturbance", type=float, help="as a share of each control's half-range")
    parser.add_argument("--sensor-noise", type=float, help="as a share of each state's half-range")
    parser.add_argument("--action-delay", type=int, help="in steps")


def add_workers(parser: argparse.ArgumentParser, default: int = 1) -> None:
    parser.add_argument("--workers", type=int, default=default, help="processes on this machine (default: %(default)s)")
    parser.add_argument("--ray", metavar="ADDRESS", help="run on this Ray cluster instead, as in ray://HOST:10001")


def add_resume(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--resume", action=argparse.BooleanOptionalAction, help="go on from an interrupted run (default: on)"
    )


def add_filter(parser: argparse.ArgumentParser, agent: str) -> None:
    parser.add_argument("--barrier", help="a barrier file or a shipped name (default: the system's shipped one)")
    parser.add_argument(
        "--shield", action=argparse.BooleanOptionalAction, help="check actions by rollout (default: on)"
    )
    parser.add_argument("--alpha", type=float, help="default: the barrier's")
    parser.add_argument("--margin", type=float, help="default: the barrier's")
    parser.add_argument("--solver", help="compiled (default) or a qpsolvers name")
    parser.add_argument("--condition", choices=("discrete", "continuous"), help="default: discrete")
    parser.add_argument("--agent", default=agent, help=f"{', '.join(AGENT_NAMES)}, or an SB3 file (default: {agent})")
    add_model_options(parser)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--vec-normalize", metavar="FILE", help="an SB3 model's VecNormalize statistics")
    parser.add_argument("--rescaled", action="store_true", help="it was trained behind RescaleAction")


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named arguments that the user gave, so that defaults live in the library alone."""
    found = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    models = [name for name in ("agent", "policy") if is_model(found.get(name)) and arguments.rescaled]
    return found | {name: Behind(found[name], None) for name in models}


def filter_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return given(arguments, "shield", "alpha", "margin", "solver", "condition")


def comparison_table(results: dict[str, dict[str, Any]]) -> str:
    return table([{"": name, **summary_cells(row, filtered=name != "unfiltered")} for name, row in results.items()])
