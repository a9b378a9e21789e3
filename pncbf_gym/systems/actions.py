"""A system's controls as the actions of an env: a box of floats, or whole numbers."""

import itertools
import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError

_MOST_CHOICES = 256  # The filter may have to simulate each.


def control_limits(space: Space[Any]) -> tuple[Array, Array]:
    """The lowest and the highest value of each control, in a space that the filter can work with."""
    if isinstance(space, Box) and len(space.shape) == 1 and space.dtype.kind == "f" and space.is_bounded():
        return space.low.astype(float), space.high.astype(float)
    if isinstance(space, Discrete | MultiDiscrete) and len(space.shape or ()) <= 1:
        counts = np.atleast_1d(space.n if isinstance(space, Discrete) else space.nvec)
        if counts.min() > 1 and math.prod(counts.tolist()) <= _MOST_CHOICES:
            low = np.atleast_1d(space.start).astype(float)
            return low, low + counts - 1
    raise InputError(
        f"The action space is {space}. The filter takes a bounded Box of floats with one axis, or a Discrete or "
        f"MultiDiscrete of 2 to {_MOST_CHOICES} actions."
    )


def choices_of(space: Space[Any]) -> Array | None:
    """Every action of a discrete space as a row of controls, or None for a box."""
    if isinstance(space, Box):
        return None
    return np.array(list(itertools.product(*map(np.arange, control_limits(space)[0], control_limits(space)[1] + 1))))


def as_actions(space: Space[Any], u: Array) -> Any:
    """Controls (..., n_u) in the form that an env with this space takes. Discrete ones are rounded."""
    if isinstance(space, Box):
        return u.astype(space.dtype)
    whole = np.rint(u).astype(space.dtype)
    return whole[..., 0][()] if isinstance(space, Discrete) else whole


def require_choices(choices: Array, u: Array) -> None:
    """Refuse any of the controls u (..., n_u) that is no action of a discrete space."""
    if not ((u == np.rint(u)) & (choices[0] <= u) & (u <= choices[-1])).all():
        low, high = (np.squeeze(side.astype(int)) for side in (choices[0], choices[-1]))
        raise InputError(f"The action is {np.squeeze(u)}. This env takes whole numbers from {low} to {high}.")


def restate_actions(space: Space[Any], info: dict[str, Any]) -> None:
    """Put the actions in a filter's `info` into the form of a discrete space, if it is one."""
    if not isinstance(space, Box):
        for key in ("nominal_action", "executed_action"):
            info[key] = as_actions(space, info[key])
