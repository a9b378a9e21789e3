"""The type of arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_DOUBLE = np.dtype(np.float64)


def contiguous(values: Array) -> Array:
    """`values` as programs and hot kernels read them. It is a copy only if it must be."""
    return np.ascontiguousarray(values, _DOUBLE)


def half_widths(low: Any, high: Any) -> Array:
    """The scale of each entry of a box. It is 1 for one that the box holds fixed."""
    return np.where(np.greater(high, low), np.subtract(high, low) / 2, 1.0)
