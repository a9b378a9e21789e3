"""Compare a model with an env that wraps its angles to one turn, where the model lets them run on."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System

_FULL_TURNS = (2 * np.pi, 360.0)


def model_errors(system: System, before: Array, action: Array, predicted: Array, actual: Array) -> Array:
    """Return actual - predicted, (N, n_x), without any whole turns by which the env has wrapped an angle.

    A jump counts as a wrap only if the model's step is periodic in that state.
    """
    errors = actual - predicted
    if not np.abs(errors).max(initial=0) > np.pi:
        return errors
    for full_turn in _FULL_TURNS:
        nearest = np.rint(errors / full_turn)
        is_near = np.abs(errors - full_turn * nearest) < full_turn / 8
        turns = nearest * is_near
        rows = np.flatnonzero(turns.any(axis=1))
        if not len(rows):
            continue
        shift = full_turn * turns[rows]
        change = system.step_rows(before[rows] + shift, action[rows]) - shift - predicted[rows]
        is_periodic = (np.abs(change) <= 1e-6 * system.state_scale).all(axis=1, keepdims=True)
        errors[rows] -= shift * is_periodic
    return errors
