"""Reductions that NumPy is slow at on the small arrays of one step."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel


@kernel
def all_finite(values: Array) -> bool:
    """Return `np.isfinite(values).all()`, at a tenth of its cost on small arrays."""
    total = 0.0
    for value in values.flat:
        total += value * 0.0
    return total == 0.0


@kernel
def _row_maxima(values: Array, out: Array) -> None:
    for n in range(len(values)):
        out[n] = -np.inf
        for i in range(values.shape[1]):
            value = values[n, i]
            if value > out[n] or np.isnan(value):
                out[n] = value


def row_maxima(values: Array) -> Array:
    """Return `values.max(axis=1)`, which NumPy is slow at for short rows. NaN carries through."""
    out = np.empty(len(values))
    _row_maxima(values, out)
    return out
