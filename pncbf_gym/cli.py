"""The `pncbf-gym` command."""

import argparse
import contextlib
import json
import sys
from collections.abc import Sequence

from pncbf_gym import __version__
from pncbf_gym.commands import demo, evaluate, fly, plot, train, verify
from pncbf_gym.errors import PncbfError

_COMMANDS = {"demo": demo, "train": train, "evaluate": evaluate, "plot": plot, "verify": verify, "fly": fly}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("pncbf-gym", description="Train and test learned safety filters.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        # An abbreviation that works today could become ambiguous in a later release.
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--seed", type=_seed, default=0, help="default: %(default)s")
        command.add_argument("--json", action="store_true", help="print JSON in place of tables")
    return parser


def _seed(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 0")
    return int(text)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, or 1 if a requested bound is missed, 2 on bad input, and 130 when interrupted."""
    arguments = _parser().parse_args(argv)
    try:
        with contextlib.redirect_stdout(sys.stderr):  # What a user's file prints must not spoil the JSON.
            result = _COMMANDS[arguments.command].run(arguments)
    except PncbfError as error:
        print(f"pncbf-gym: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        hint = " Run the same command to resume." if arguments.command in ("train", "evaluate", "verify") else ""
        print(f"pncbf-gym: interrupted.{hint}", file=sys.stderr)
        return 130
    print(json.dumps(result.data, indent=2) if arguments.json else result.text)
    return result.status
