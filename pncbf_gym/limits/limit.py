"""What every limit is, and the parts of a model that its names stand for."""

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.errors import InputError
from pncbf_gym.limits.shapes import Shape

Names = str | Sequence[str]
Measure = Callable[[Any], float]  # From an MjData to h.
_COUNTS = {"body": "nbody", "geom": "ngeom", "site": "nsite"}
_MOST_MODELS = 64


def as_names(names: Any) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{names!r} is no name", "Pass a name from the MuJoCo model, or a list of them.")
    return tuple(names)


def find(model: Any, name: str, *kinds: str) -> tuple[str, int]:
    """The first of the `kinds` that has this name, and its index."""
    known = {kind: [getattr(model, kind)(i).name for i in range(getattr(model, _COUNTS[kind]))] for kind in kinds}
    for kind, names in known.items():
        if name and name in names:
            return kind, names.index(name)
    close = difflib.get_close_matches(name, [each for names in known.values() for each in names], 1)
    valid = " ".join(
        f"Its {kind} names are {', '.join(filter(None, names)) or 'none'}." for kind, names in known.items()
    )
    hint = f"Did you mean {close[0]!r}? " if close else ""
    raise InputError(f"The model has no {' or '.join(kinds)} named {name!r}", hint + valid)


def below(model: Any, body: int) -> Array:
    """Which bodies are this one or hang from it, (nbody,). The world stands for itself alone."""
    found = np.arange(model.nbody) == body
    for child in range(body + 1, model.nbody if body else 0):  # Each comes after its parent.
        found[child] = found[model.body_parentid[child]]
    return found


def bodies_of(model: Any, names: Sequence[str]) -> Array:
    return np.any([below(model, find(model, name, "body")[1]) for name in names], axis=0)


class Limit(Transient, ABC):
    """One entry of h, which is measured in every frame of the physics. A kind of it writes `for_model`.

    Attributes:
        name: What `info["limit"]` and the counts call it.
        scale: The change in h that counts as large.
        shapes, colour: What a picture of it shows.
    """

    scale = 0.1
    shapes: tuple[Shape, ...] = ()
    colour = 1.0, 0.75, 0.1, 0.7

    def __init__(self, name: str | None, default: str) -> None:
        self.name = default if name is None else str(name)

    @abstractmethod
    def for_model(self, model: Any) -> Measure:
        """The function from an MjData of this model, or of a copy of it, to h."""

    @cached_property
    def _measures(self) -> dict[Any, Measure]:
        return {}

    def measure_for(self, model: Any) -> Measure:
        key = model.names, model.geom_size.tobytes()  # A reset may build another model, or resize a geom.
        if key not in self._measures:
            if len(self._measures) >= _MOST_MODELS:
                self._measures.clear()
            self._measures[key] = self.for_model(model)
        return self._measures[key]

    def measure(self, data: Any) -> float:
        return self.measure_for(data.model)(data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"
