"""How a copy makes its own of what was left out of the pickle. Each function takes the copy last."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.simulation.snapshot.finalisers import disarm

Recipe = Callable[[Any], Any]


def array_copy(array: Array, made: Any) -> Array:
    return array.copy("K")


def deep_copy(value: object, made: Any) -> Any:
    other = copy.deepcopy(value)
    if other is not value:
        disarm(other)
    return other


def called(function: Callable[..., Any], arguments: tuple[Any, ...], made: Any) -> Any:
    return function(*arguments)


def drafts(made: Any) -> Any:
    return made.drafts


def other_object(place: int, made: Any) -> Any:
    return made.objects[place]


def struct(index: int, made: Any) -> Any:
    return made.twins[index].struct


def member(index: int, get: Callable[[Any], Any], made: Any) -> Any:
    return get(made.twins[index].struct)


def region(index: int, part: int, made: Any) -> Array:
    return made.twins[index].regions[part]


def own_spec(source: Any, made: Any) -> Any:
    """Return a true MjSpec, for an env that holds elements of it. `source` is a `LazySpec`."""
    return type(source)(source).own()


def element(place: int, name: str, index: int, made: Any) -> Any:
    """Return an element of the spec that is the object at `place`."""
    return getattr(made.objects[place], name)[index]


def view(
    owner: Recipe, shape: tuple[int, ...], dtype: np.dtype, offset: int, strides: tuple[int, ...], made: Any
) -> Array:
    return np.ndarray(shape, dtype, owner(made).ravel("K"), offset, strides)
