"""What every limit is, and what it tells a gauge about a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.limits.shapes import Shape

if TYPE_CHECKING:
    from mujoco import MjData, MjModel

Names = str | Sequence[str]
Pairs = Sequence[tuple[str, str]]
# A filter keeps h a little below zero, so a remedy must leave it this share of a limit's scale.
_ROOM = 0.07


def as_names(names: Any, *, optional: bool = False) -> tuple[str, ...]:
    """Return one name, or a list of them, as a tuple. It may be empty only if it is `optional`."""
    if isinstance(names, str):
        return (names,)
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_list or not (names or optional):
        raise InputError(f"{names!r} is no name", "Pass a name from the MuJoCo model, or a list of them.")
    return tuple(map(str, names))


def as_name(name: Any) -> str:
    """Return `name` if it is a single name."""
    if not isinstance(name, str):
        raise InputError(f"{name!r} is not one name", "Pass a name from the MuJoCo model, and make a limit for each.")
    return str(name)


def as_pairs(pairs: Any) -> tuple[tuple[str, ...], ...]:
    """Return a list of pairs of names as a tuple."""
    is_list = isinstance(pairs, list | tuple)
    if not is_list or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"allow is {pairs!r}", "Pass a list of pairs of names, such as [('left_pad', 'cup')].")
    return tuple(map(as_names, pairs))


def bound_above(value: float) -> float:
    """Return a bound of three digits that leaves `value` its room, for a limit whose scale is half of its bound."""
    return float(f"{value * (1 + _ROOM):.3g}")


def below(model: MjModel, body: int) -> Array:
    """Return which bodies are this one or hang from it, (nbody,). The world stands for all that is fixed to it."""
    if body == 0:
        # Before MuJoCo 4, mocap bodies share the world's weld group.
        return np.asarray((model.body_weldid == 0) & (model.body_mocapid[model.body_rootid] < 0))
    found = np.arange(model.nbody) == body
    # Bodies are numbered depth first, so a subtree ends at the first body whose parent comes before it.
    found[body + 1 :] = np.logical_and.accumulate(model.body_parentid[body + 1 :] >= body)
    return found


class Item(NamedTuple):
    """A body, site, geom, flex or joint of a model."""

    kind: str
    number: int


@dataclass
class Cover:
    """What a limit covers in one model, as that model now is.

    Attributes:
        formula: Which of `kernels.formulas` gives its h.
        numbers: The constants of that formula.
        geoms: The geoms whose whole volume counts. They are its first solids.
        points: The bodies, sites and geoms whose origin counts. They are its next solids.
        shape: A shape that is no part of the model, as its last solid.
        indices: The joints that count, or for a Force the role of each geom and flex.
        pairs: The solids to keep apart, or for a Force the geoms and flexes that may touch, (N, 2).
    """

    formula: int
    numbers: Sequence[float]
    geoms: Array = field(default_factory=lambda: np.empty(0, int))
    points: Sequence[Item] = ()
    shape: Shape | None = None
    indices: Array = field(default_factory=lambda: np.empty(0, int))
    pairs: Array = field(default_factory=lambda: np.empty((0, 2), int))


class Reading(NamedTuple):
    """A limit's measurement at one state, in full.

    Attributes:
        data: An MjData at that state, after the passes that the limit needs.
        cover: What the limit covers.
        value: Its h.
        terms: The h of each solid or joint, the distance of each pair, or the force in each contact.
    """

    data: MjData
    cover: Cover
    value: float
    terms: Array


class Limit(ABC):
    """One entry of h, which is measured in every frame of the physics. It holds only its arguments.

    Attributes:
        name: What `info["limit"]` and the counts call it.
        scale: The change in h that counts as large.
        shapes: The shapes that a picture of it shows.
        colour: Their red, green, blue and opacity.
    """

    scale = 0.1
    shapes: tuple[Shape, ...] = ()
    colour = 1.0, 0.75, 0.1, 0.7

    def __init__(self, name: str | None, default_name: str, **arguments: Any) -> None:
        self.name = default_name if name is None else str(name)
        self._arguments = arguments

    @property
    def room(self) -> float:
        """How far h must be below zero at a start, for a filter to have room to work."""
        return _ROOM * self.scale

    def definition(self) -> str:
        """Return the limit's kind and arguments as text, which is the same in every process. It omits the name."""
        given = (f"{key}={value!r}" for key, value in self._arguments.items() if value not in ((), None))
        return f"{type(self).__name__}({', '.join(given)})"

    @abstractmethod
    def cover(self, model: MjModel) -> Cover:
        """Work out what the limit covers in a model. It raises InputError if any of that cannot be measured."""

    @abstractmethod
    def scope(self, model: MjModel, cover: Cover) -> tuple[str, list[str]]:
        """Say what the limit covers, and list what it leaves out."""

    @abstractmethod
    def finding(self, reading: Reading) -> str:
        """Say what sets the limit's value, with the figure."""

    @abstractmethod
    def remedy(self, reading: Reading) -> str:
        """Give the argument with which the limit would hold, with its `room` to spare."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"
