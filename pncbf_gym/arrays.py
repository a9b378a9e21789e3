"""The types of arrays and of infos."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Info = dict[str, Any]  # Gymnasium's infos and options have this type.
_DOUBLE = np.dtype(np.float64)


def contiguous(values: Array) -> Array:
    """Return `values` as contiguous float64, which programs and hot kernels need. They are copied only if need be."""
    return np.ascontiguousarray(values, _DOUBLE)


def half_widths(low: ArrayLike, high: ArrayLike) -> Array:
    """Return half the width of each entry of a box, or 1 for an entry that the box holds fixed."""
    return np.where(np.greater(high, low), np.subtract(high, low) / 2, 1.0)
