"""The numbers in an env that a step reads and its state lacks, such as a mass that a reset has drawn."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Path, name_of
from pncbf_gym.simulation.layers import Env, chain
from pncbf_gym.simulation.snapshot.parts import Getter, numbers_in, reached, replaced


class Entries(NamedTuple):
    """Some entries of the array that an env holds at `path`, by flat index. A lone number has the `places` (0,)."""

    path: Path
    places: tuple[int, ...]


def _put(places: tuple[int, ...], values: Any, old: Any) -> Any:
    """Return `old` with the `values` at those places. What holds integers is given integers where possible."""
    whole = np.asarray(old).dtype.kind != "f"
    if not isinstance(old, np.ndarray):
        return type(old)(round(values[0])) if whole and values[0] == round(values[0]) else values[0]
    old.flat[list(places)] = np.rint(values) if whole else values
    return old


class Hidden(tuple[Entries, ...]):
    """The hidden numbers of one env. In the system's state, they come after the env's own state."""

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each number. That of an array's entry ends in its index."""
        return tuple(
            name_of(path) if places == (0,) else f"{name_of(path)} {place}" for path, places in self for place in places
        )

    @property
    def physical(self) -> list[int]:
        """The indices of the numbers that belong to a physics model.

        These must stay near what a reset draws, since a step with a negative mass, say, has no meaning.
        """
        return [i for i, path in enumerate(path for path, places in self for _ in places) if "model" in path]

    @property
    def saved(self) -> list[Any]:
        """The names and places of the entries, in a form that can be saved as JSON."""
        return [[name_of(path), list(places)] for path, places in self]

    @classmethod
    def named(cls, env: Env, saved: list[Any]) -> "Hidden":
        """Rebuild the hidden numbers from their `saved` form. Any that this env lacks are left out."""
        paths = {name_of(path): path for path in numbers_in(env)}
        return cls(Entries(paths[name], tuple(places)) for name, places in saved if name in paths)

    def read(self, get: Getter) -> Array:
        """Return the present values, given an env's `get_wrapper_attr`."""
        return np.concatenate([np.empty(0), *(np.ravel(reached(get, path))[list(places)] for path, places in self)])

    def write(self, env: Env, values: Array) -> None:
        """Put the `values` into an env, in the order that `read` gives them."""
        start = 0
        for path, places in self:
            owner = next(layer for layer in chain(env) if hasattr(layer, path[0]))
            replaced(owner, path, partial(_put, places, values[start : start + len(places)]))
            start += len(places)
