"""The random generators that a user's code may draw from."""

import pickle
import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
GLOBALS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]


class Streams:
    """Where some generators stood when this was made."""

    __slots__ = ("_sources", "_states")  # With no __dict__, a trace does not enter it.

    def __init__(self, every: Iterable[Any]) -> None:
        self._sources = [getattr(g, "bit_generator", g) for g in every if not isinstance(g, random.SystemRandom)]
        self._states = [source.__getstate__() for source in self._sources]

    def have_moved(self) -> bool:
        return pickle.dumps([source.__getstate__() for source in self._sources]) != pickle.dumps(self._states)

    def rewind(self) -> None:
        for source, state in zip(self._sources, self._states, strict=True):
            source.__setstate__(state)


def reseed(generators: Iterable[Any], seed: int) -> None:
    """In place, and each with a seed of its own."""
    for index, generator in enumerate(generators):
        own = (seed + 1_000_003 * index) % 2**32
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own).state
        else:
            generator.seed(own)


@contextmanager
def borrowed_globals() -> Iterator[None]:
    """Leave the global generators of NumPy and Python as they were."""
    streams = Streams(GLOBALS)
    try:
        yield
    finally:
        streams.rewind()
