"""Array types, and the conversion of users' input into them."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pncbf_gym.compiled.jit import kernel
from pncbf_gym.errors import InputError

Array = NDArray[Any]


@kernel
def all_finite(values: Array) -> bool:
    """`np.isfinite(values).all()` at a tenth of its cost on small arrays."""
    total = 0.0
    for value in values.flat:
        total += value * 0.0
    return total == 0.0


@kernel
def row_maxima(values: Array) -> Array:
    """`values.max(axis=1)`, which NumPy is slow at for short rows. NaN carries through."""
    out = np.empty(len(values))
    for n in range(len(values)):
        out[n] = -np.inf
        for i in range(values.shape[1]):
            value = values[n, i]
            out[n] = value if value > out[n] or np.isnan(value) else out[n]
    return out


def contiguous(values: Array) -> Array:
    """`values` as programs and hot kernels read them. It is a copy only if it must be."""
    return np.ascontiguousarray(values, np.float64)


def as_floats(value: Any, what: str) -> Array:
    """Copy a number, sequence, array or torch tensor into a new float64 array."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    try:
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} is not numeric ({error}). Pass an array of numbers.") from None


def as_shaped(value: Any, shape: tuple[int, ...], what: str) -> Array:
    """Copy `value` into a finite float64 array of `shape`. A last axis of one may be left out."""
    array = as_floats(value, what)
    if array.shape != shape:
        if (*array.shape, 1) != shape:
            raise InputError(f"The {what} has shape {array.shape}. Pass an array of shape {shape}.")
        array = array.reshape(shape)
    if not all_finite(array):
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"The {what} holds NaN or inf at index {index}. Check the code that produced it.")
    return array


def require_number(what: str, value: Any, *, positive: bool = False, below: float = math.inf) -> float:
    """Return `value` as a float if it lies in [0, below), or in (0, below) when `positive`."""
    if not isinstance(value, Real) or not 0 <= float(value) < below or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        bound += f" and below {below:g}" if below < math.inf else ""
        raise InputError(f"{what} is {value!r}. Pass a finite number {bound}.")
    return float(value)


def require_count(what: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} is {value!r}. Pass a whole number of at least {least}.")
    return int(value)
