"""Convert one control between its command and its effect, inside a kernel.

The QP's unknowns are the effects of the controls, which run from -1 to 1. `Response` says why, and converts batches.
"""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import inner
from pncbf_gym.models.response import Response


class Controls(NamedTuple):
    """The lowest and the highest command of each control, (n_u,), and how much a command between them does."""

    low: Array
    high: Array
    response: Response


@inner
def _interpolate(value: float, knots: Array, results: Array) -> float:
    """Interpolate linearly. A value that lies between no two knots is returned as it is."""
    for k in range(1, len(knots)):
        if knots[k - 1] <= value < knots[k]:
            rise = results[k] - results[k - 1]
            return float(results[k - 1] + rise * (value - knots[k - 1]) / (knots[k] - knots[k - 1]))
    return value


@inner
def effect_of(controls: Controls, command: float, j: int) -> float:
    """Return the effect of a command to control j."""
    scaled = (2 * command - controls.low[j] - controls.high[j]) / (controls.high[j] - controls.low[j])
    return _interpolate(scaled, controls.response.commands, controls.response.effects[j])


@inner
def command_for(controls: Controls, effect: float, j: int) -> float:
    """Return the command to control j that has a given effect."""
    scaled = _interpolate(effect, controls.response.effects[j], controls.response.commands)
    centre = (controls.low[j] + controls.high[j]) / 2
    radius = (controls.high[j] - controls.low[j]) / 2
    return float(centre + radius * scaled)


@inner
def write_action(controls: Controls, effects: Array, action: Array) -> None:
    """Write the action that has these `effects`. It is rounded to float32, in which the env will receive it."""
    for j in range(len(action)):
        rounded = np.float64(np.float32(command_for(controls, effects[j], j)))
        action[j] = min(max(rounded, controls.low[j]), controls.high[j])
