"""The type of arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def contiguous(values: Array) -> Array:
    """`values` as programs and hot kernels read them. It is a copy only if it must be."""
    return np.ascontiguousarray(values, np.float64)
