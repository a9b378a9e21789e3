"""Checks of a system's definition, made in plain Python before anything is compiled."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.errors import ModelError, PncbfWarning
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.aliases import Function, StateFunction

# If less than this share of the state box meets a limit, that limit most likely has the wrong sign.
_SUSPECT_SHARE = 0.25
_FEWEST_SAFE_STATES = 8  # With fewer among the examples, more states are drawn.


def checked_box(system: str, what: str, box: Any, *, strict: bool) -> tuple[Array, Array]:
    """Return a box as finite vectors (low, high). Its sides may be equal unless it must be `strict`."""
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


def checked_h_scale(scale: ArrayLike, n_h: int) -> Array:
    """Return a scale for each entry of h, (n_h,), given those or one number for them all."""
    if np.ndim(scale) == 0:
        scale = np.full(n_h, scale)
    return as_shaped(scale, (n_h,), "h_scale")


def _fits(found: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Return whether a result has a `shape`. Last axes of one may be missing, and a vector may be a row or a column."""
    is_row_or_column = len(shape) == 1 and found in ((*shape, 1), (1, *shape))
    return is_row_or_column or shape in (found, (*found, 1), (*found, 1, 1))


def checked_outputs(
    system: str, name: str, function: Function, shape: tuple[int, ...] | None, *examples: Array
) -> Array:
    """Call a user's function on each row of the `examples`, and return the results, (N, *shape).

    Raise unless the results are finite and have that shape. With no `shape`, they must be vectors of one length.
    """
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
        if shape is None:
            shape = (max(result.size, 1),)
        if not _fits(result.shape, shape):
            raise ModelError(f"{system}: {name} returns shape {result.shape}. It must return shape {shape}.")
        if not np.isfinite(result).all():
            raise ModelError(
                f"{system}: {name} returns NaN or inf at x = {row[0]}. "
                "Make it finite there, or leave that state out of state_box."
            )
        results.append(result.reshape(shape))
    return np.array(results)


def safe_depths(system: str, function: StateFunction, h: Array, draw: Callable[[int], Array]) -> Array:
    """Return -h at some safe states. Raise if there are none, and warn if an entry of h looks inverted.

    Args:
        function: The user's h.
        h: Its values at a few states, which need not be safe, (N, n_h).
        draw: It returns a number of further states.
    """
    if (h.max(axis=1) < 0).sum() < _FEWEST_SAFE_STATES:
        h = checked_outputs(system, "h", function, None, draw(5000))
    safe = h.max(axis=1) < 0
    shares = (h <= 0).mean(axis=0)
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


def checked_names(system: str, what: str, names: Sequence[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    """Return `count` names. If none are given, they are `prefix` followed by a number."""
    if names is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    if len(names) != count:
        raise ModelError(f"{system}: {what} has {len(names)} entries. Give {count}.")
    return tuple(names)
