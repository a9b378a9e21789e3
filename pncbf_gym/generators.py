"""The random generators that a user's code may draw from."""

import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class _Torch:
    """Its global generator, if it has been imported."""

    def __getstate__(self) -> bytes | None:
        return torch.get_rng_state().numpy().tobytes() if (torch := sys.modules.get("torch")) else None

    def __setstate__(self, state: bytes | None) -> None:
        if state and state != self.__getstate__():
            (torch := sys.modules["torch"]).set_rng_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))

    def seed(self, seed: int) -> None:
        if torch := sys.modules.get("torch"):
            torch.default_generator.manual_seed(seed)


GLOBALS = (np.random.random.__self__, random.random.__self__, _Torch())  # type: ignore[attr-defined]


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
    """Leave the global generators of NumPy, Python and PyTorch as they were."""
    streams = Streams(GLOBALS)
    try:
        yield
    finally:
        streams.rewind()
