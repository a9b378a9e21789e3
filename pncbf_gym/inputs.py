"""Check users' input, and convert it into arrays and numbers."""

import math
from numbers import Integral, Real

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.errors import InputError

# Larger sizes are slips, which would show only as a long wait or as a lack of memory.
MOST_ENVS = 1_000_000
MOST_EPISODES = 5_000_000
MOST_STEPS = 1_000_000
MOST_HORIZON = 100_000


def as_floats(value: object, what: str) -> Array:
    """Copy a number, sequence, array or torch tensor into a new float64 array."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().double().numpy()
    try:
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} is not numeric ({error})", "Pass an array of numbers.") from None


def as_shaped(value: object, shape: tuple[int, ...], what: str) -> Array:
    """Copy `value` into a finite float64 array of `shape`. A last axis of one may be left out."""
    array = as_floats(value, what)
    if array.shape != shape:
        if (*array.shape, 1) != shape:
            raise InputError(f"The {what} has shape {array.shape}", f"Pass an array of shape {shape}.")
        array = array.reshape(shape)
    if not all_finite(array):
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"The {what} holds NaN or inf at index {index}", "Check the code that produced it.")
    return array


def as_actions(value: object, shape: tuple[int, ...]) -> Array:
    """Copy the actions of one step as `as_shaped` does. If they look like a chunk, the error says what to do."""
    try:
        return as_shaped(value, shape, "action")
    except InputError as error:
        found = as_floats(value, "action").shape
        if len(found) == len(shape) + 1 and found[:-2] + found[-1:] == shape and found[-2] > 1:
            remedy = f"A step takes shape {shape}. Pass a chunk to filter_chunk, and step through its result."
            raise InputError(error.cause, remedy) from None
        raise


def require_number(what: str, value: object, *, positive: bool = False, below: float = math.inf) -> float:
    """Return `value` as a float if it lies in [0, below), or in (0, below) when `positive`."""
    if not isinstance(value, Real) or not 0 <= float(value) < below or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        if below < math.inf:
            bound += f" and below {below:g}"
        raise InputError(f"{what} is {value!r}", f"Pass a finite number {bound}.")
    return float(value)


def require_count(what: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int if it is a whole number from `least` to `most`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} is {value!r}", f"Pass a whole number of at least {least}.")
    if int(value) > most:
        raise InputError(f"{what} is {value:,}, and the limit is {most:,}", "Pass a smaller number.")
    return int(value)
