"""The numbers in an env that a step reads and its state lacks, such as a mass that a reset has drawn."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Path, name_of
from pncbf_gym.simulation.layers import chain
from pncbf_gym.simulation.snapshot.parts import Getter, numbers_in, reached, replaced


class Entries(NamedTuple):
    """A number, or those at some flat `places` of an array."""

    path: Path
    places: tuple[int, ...]


def _put(places: tuple[int, ...], values: Any, old: Any) -> Any:
    whole = np.asarray(old).dtype.kind != "f"
    if not isinstance(old, np.ndarray):
        return type(old)(round(values[0])) if whole and values[0] == round(values[0]) else values[0]
    old.flat[list(places)] = np.rint(values) if whole else values
    return old


class Hidden(tuple[Entries, ...]):
    """They follow the env's own state in the system's."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name_of(path) + f" {place}" * (places != (0,)) for path, places in self for place in places)

    @property
    def physical(self) -> list[int]:
        """Those in a physics model. Far from what a reset draws, as at a negative mass, it has no meaning."""
        return [i for i, path in enumerate(path for path, places in self for _ in places) if "model" in path]

    @property
    def saved(self) -> list[Any]:
        """As JSON."""
        return [[name_of(path), list(places)] for path, places in self]

    @classmethod
    def named(cls, env: Any, saved: list[Any]) -> "Hidden":
        """The other way, of those that the env has."""
        paths = {name_of(path): path for path in numbers_in(env)}
        return cls(Entries(paths[name], tuple(places)) for name, places in saved if name in paths)

    def read(self, get: Getter) -> Array:
        return np.concatenate([np.empty(0), *(np.ravel(reached(get, path))[list(places)] for path, places in self)])

    def write(self, env: Any, values: Array) -> None:
        start = 0
        for path, places in self:
            owner = next(layer for layer in chain(env) if hasattr(layer, path[0]))
            replaced(owner, path, partial(_put, places, values[start : start + len(places)]))
            start += len(places)
