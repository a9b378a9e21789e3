"""The random generators that a user's code may draw from."""

import pickle
import random
from collections.abc import Iterable
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Streams:
    """Where some generators, and the global ones of NumPy and Python, stood when this was made."""

    def __init__(self, generators: Iterable[Any]) -> None:
        every = (*generators, np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
        self._sources = [getattr(g, "bit_generator", g) for g in every if not isinstance(g, random.SystemRandom)]
        self._states = [source.__getstate__() for source in self._sources]

    def have_moved(self) -> bool:
        return pickle.dumps([source.__getstate__() for source in self._sources]) != pickle.dumps(self._states)

    def rewind(self) -> None:
        for source, state in zip(self._sources, self._states, strict=True):
            source.__setstate__(state)
