"""Checks of a system's definition, made in plain Python before anything is compiled."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import ModelError, PncbfWarning
from pncbf_gym.inputs import as_floats

# A limit that fewer of the box's states than this meet has most likely got the wrong sign.
_SUSPECT_SHARE = 0.25


def checked_box(system: str, what: str, box: Any, *, strict: bool) -> tuple[Array, Array]:
    """The finite (low, high) of `box`, with low < high if `strict` and low <= high otherwise."""
    try:
        low, high = np.broadcast_arrays(*(np.atleast_1d(as_floats(side, what)) for side in box))
    except (TypeError, ValueError):
        raise ModelError(f"{system}: {what} is {box!r}. Pass a pair (low, high) of equal lengths.") from None
    ordered = low < high if strict else low <= high
    if low.ndim != 1 or not low.size or not (ordered & np.isfinite(low) & np.isfinite(high)).all():
        raise ModelError(
            f"{system}: {what} runs from {low} to {high}. Pass finite vectors (low, high), with low below high."
        )
    return low.copy(), high.copy()


def checked_outputs(
    system: str, name: str, function: Callable[..., Any], shape: tuple[int, ...] | None, *examples: Array
) -> Array:
    """Stack `function` over the rows of `examples`. A `shape` of None accepts any one vector length."""
    if not callable(function):
        raise ModelError(f"{system}: {name} is {function!r}. Pass a function.")
    results = []
    for row in zip(*examples, strict=True):
        arguments = [np.array(argument) for argument in row]
        try:
            with np.errstate(all="ignore"):
                result = np.array(function(*arguments), dtype=np.float64)
        except Exception as error:
            raise ModelError(
                f"{system}: {name} raised {error!r} at x = {row[0]}. "
                f"It must take one state of shape {row[0].shape} and return numbers."
            ) from error
        if not all(map(np.array_equal, arguments, row)):
            raise ModelError(f"{system}: {name} changes its argument. Work on a copy.")
        shape = (max(result.size, 1),) if shape is None else shape
        row_or_column = len(shape) == 1 and result.shape in ((*shape, 1), (1, *shape))
        if shape not in (result.shape, (*result.shape, 1), (*result.shape, 1, 1)) and not row_or_column:
            raise ModelError(f"{system}: {name} returns shape {result.shape}. It must return shape {shape}.")
        if not np.isfinite(result).all():
            raise ModelError(
                f"{system}: {name} returns NaN or inf at x = {row[0]}. "
                "Make it finite there, or leave that state out of state_box."
            )
        results.append(result.reshape(shape))
    return np.array(results)


def safe_depths(system: str, function: Callable[..., Any], h: Array, draw: Callable[[int], Array]) -> Array:
    """-h at some safe states, given `h` at a few of any kind. It is refused if there are none, or looks inverted."""
    if (h.max(axis=1) < 0).sum() < 8:
        h = checked_outputs(system, "h", function, None, draw(5000))
    safe, shares = h.max(axis=1) < 0, (h <= 0).mean(axis=0)
    if not safe.any():
        raise ModelError(
            f"{system}: h is nowhere safe in 5,000 states of state_box; its entries are at least "
            f"{h.min(axis=0)}. Safe means h(x) <= 0 in every entry: check the signs, or narrow the box."
        )
    if shares.min() < _SUSPECT_SHARE:
        warnings.warn(
            f"{system}: entry {shares.argmin()} of h calls only {shares.min():.1%} of state_box safe. Check its sign: "
            "here h > 0 is unsafe, the opposite of most CBF papers, so an obstacle is r**2 - distance**2. If the "
            "sign is right, narrow state_box.",
            PncbfWarning,
            stacklevel=4,
        )
    return -h[safe]


def checked_names(system: str, what: str, names: Any, prefix: str, count: int) -> tuple[str, ...]:
    """`count` names, numbered after `prefix` if none are given."""
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    if len(names) != count:
        raise ModelError(f"{system}: {what} has {len(names)} entries. Give {count}.")
    return tuple(names)
