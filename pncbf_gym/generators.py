"""The random generators that a user's code may draw from."""

import hashlib
import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_from_bytes = int.from_bytes  # `reseed` runs within the trace of a step, where `int` is a function that takes symbols.


class _Torch:
    """PyTorch's global generator, if PyTorch has been imported."""

    def __getstate__(self) -> bytes | None:
        torch = sys.modules.get("torch")
        return torch.get_rng_state().numpy().tobytes() if torch else None

    def __setstate__(self, state: bytes | None) -> None:
        if state and state != self.__getstate__():
            torch = sys.modules["torch"]
            torch.set_rng_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))

    def seed(self, seed: int) -> None:
        if torch := sys.modules.get("torch"):
            torch.default_generator.manual_seed(seed)


GLOBALS = (np.random.random.__self__, random.random.__self__, _Torch())  # type: ignore[attr-defined]


class Streams:
    """Where some generators stood when this was made."""

    __slots__ = ("_sources", "_states")  # With no __dict__, a trace does not enter it.

    def __init__(self, generators: Iterable[Any]) -> None:
        with_state = (each for each in generators if not isinstance(each, random.SystemRandom))
        self._sources = [getattr(each, "bit_generator", each) for each in with_state]
        self._states = [source.__getstate__() for source in self._sources]

    def have_moved(self) -> bool:
        return pickle.dumps([source.__getstate__() for source in self._sources]) != pickle.dumps(self._states)

    def rewind(self) -> None:
        for source, state in zip(self._sources, self._states, strict=True):
            source.__setstate__(state)


def _state_from(kind: type, seed: int) -> dict[str, Any]:
    """Return a state for a bit generator of NumPy's. For the usual one a hash gives it, faster than a SeedSequence."""
    if kind is not np.random.PCG64:
        return kind(seed).state
    bits = hashlib.blake2s(seed.to_bytes(4)).digest()
    state = {"state": _from_bytes(bits[:16]), "inc": _from_bytes(bits[16:]) | 1}
    return {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}


def reseed(generators: Iterable[Any], seed: int) -> None:
    """Seed the generators in place, each with a seed of its own that follows from `seed` and its position."""
    for index, generator in enumerate(generators):
        own = (int(seed) + 1_000_003 * index) % 2**32
        if isinstance(generator, np.random.Generator):
            source = generator.bit_generator
            source.state = _state_from(type(source), own)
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
