"""Derivatives along the dynamics, by central differences, since systems are plain NumPy functions."""

from collections.abc import Callable

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System


def along_drift(system: System, function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Return the values at x of a function from (N, n_x) to (N, m), and its Lie derivative along f, in one call."""
    # The step is a fixed time, long enough that three nested differences keep their precision.
    time = system.dt / 20
    move = time * system.f(x)
    centre, ahead, behind = np.split(function(np.concatenate([x, x + move, x - move])), 3)
    return centre, (ahead - behind) / (2 * time)
