"""Failures that verification found, as a JSON file that `evaluate` replays and `train` learns from."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.errors import InputError, cause_of
from pncbf_gym.files import PathLike, write_atomically
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.system import System

_FORMAT = "pncbf_gym.failures"


@dataclass(frozen=True)
class Failure:
    """An episode that broke a limit: the agent's actions (T, n_u) and the states (T + 1, n_x)."""

    actions: Array
    states: Array


def failures_in(outcome: Outcome) -> list[Failure]:
    """Return the recorded episodes that broke a limit."""
    lengths = outcome.steps
    return [
        Failure(outcome.actions[: lengths[i], i].copy(), outcome.states[: lengths[i] + 1, i].copy())
        for i in np.flatnonzero(outcome.violated)
    ]


def save_failures(path: PathLike, system: System, failures: list[Failure], filter_options: dict[str, Any]) -> None:
    """Write failures to a file, with the options of the filter that they broke."""
    episodes = [{"actions": failure.actions.tolist(), "states": failure.states.tolist()} for failure in failures]
    content = {"format": _FORMAT, "system": system.name, "filter": filter_options, "failures": episodes}
    write_atomically(path, json.dumps(content).encode())


def load_failures(path: PathLike, system: System) -> tuple[list[Failure], dict[str, Any]]:
    """Return the failures in a file, and the options of the filter that they broke."""
    try:
        content = json.loads(Path(path).read_bytes())
        if content["format"] != _FORMAT:
            raise ValueError("it has another format")
        if content["system"] != system.name:
            raise ValueError(f"they are for {content['system']}, not {system.name}")
        failures = [
            Failure(
                as_shaped(item["actions"], (len(item["actions"]), system.n_u), "list of actions"),
                as_shaped(item["states"], (len(item["actions"]) + 1, system.n_x), "list of states"),
            )
            for item in content["failures"]
        ]
        keys = ("shield", "alpha", "margin", "condition", *(key for key in ERRORS if key in content["filter"]))
        return failures, {key: content["filter"][key] for key in keys}
    except (OSError, ValueError, KeyError, TypeError) as error:
        remedy = "Pass a file from pncbf-gym verify."
        raise InputError(f"Cannot read failures from {path}: {cause_of(error)}", remedy) from None


def failure_states(source: object, system: System) -> Array:
    """Return states to train on, (N, n_x): the last horizon of each failure in a file or a list, or else `source`."""
    if isinstance(source, str | os.PathLike):
        source = load_failures(source, system)[0]
    if isinstance(source, list) and all(isinstance(item, Failure) for item in source):
        return np.concatenate([np.empty((0, system.n_x))] + [item.states[-system.horizon - 1 : -1] for item in source])
    states = np.atleast_2d(as_floats(source, "array of failures"))
    return as_shaped(states, (len(states), system.n_x), "array of failures")
