"""Envs often keep an angle within one turn, where a model lets it run on."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System

_TURNS = (2 * np.pi, 360.0)


def model_errors(system: System, before: Array, action: Array, predicted: Array, actual: Array) -> Array:
    """actual - predicted, less any whole turns by which the env has wrapped an angle that the dynamics repeat in."""
    errors = actual - predicted
    for turn in _TURNS if np.abs(errors).max(initial=0) > np.pi else ():
        turns = np.rint(errors / turn) * (np.abs(errors - turn * np.rint(errors / turn)) < turn / 8)
        if len(rows := np.flatnonzero(turns.any(axis=1))):
            shift = turn * turns[rows]
            change = system.step_rows(before[rows] + shift, action[rows]) - shift - predicted[rows]
            errors[rows] -= shift * (np.abs(change) <= 1e-6 * system.state_scale).all(axis=1, keepdims=True)
    return errors
