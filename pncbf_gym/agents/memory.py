"""A user's function that remembers its earlier calls needs a copy of its own for each episode."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from pncbf_gym.agents.kinds import View
from pncbf_gym.arrays import Array
from pncbf_gym.generators import GENERATORS, GLOBALS, Streams
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.system import System
from pncbf_gym.packing import packed

# To see whether a function has memory, one copy of it is first called this many times more than another.
_PAST = 6

Controller = Callable[[Array], Any]


class Episodic:
    """Runs each episode on a fresh copy of a function of the state, after the copy's `reset()` if it has one.

    The copies share the function's random generators, systems and SB3 models, which keep no memory of an episode.
    """

    def __init__(self, controller: Controller, system: System) -> None:
        self._n_u = system.n_u
        self._shared: list[object] = []
        self._packed = packed(controller, self._share)
        self._copies: list[Controller] = []
        self._batched = False

    def _share(self, value: object) -> int | None:
        """Return the number under which the copies share a value, or None if each gets its own."""
        if not (isinstance(value, (*GENERATORS, System)) or hasattr(type(value), "get_vec_normalize_env")):
            return None
        self._shared.append(value)
        return len(self._shared) - 1

    def _copy(self) -> Controller:
        loader = type("Loader", (pickle.Unpickler,), {"persistent_load": staticmethod(self._shared.__getitem__)})
        copy = loader(io.BytesIO(self._packed)).load()
        if callable(getattr(copy, "reset", None)):
            copy.reset()
        return copy

    def _ask(self, copy: Controller, x: Array) -> Array:
        u = copy(x[None].copy() if self._batched else x.copy())
        return as_shaped(as_floats(u, "policy's action").ravel(), (self._n_u,), "policy's action")

    def remembers(self, x: Array) -> bool:
        """Return whether earlier calls change the function's answers at the states x, given the same random numbers."""
        streams = Streams([*GLOBALS, *(value for value in self._shared if isinstance(value, GENERATORS))])

        def answers(past: Array) -> Array:
            copy = self._copy()
            for state in past:
                self._ask(copy, state)
            streams.rewind()
            found = np.array([self._ask(copy, state) for state in x[_PAST:]])
            streams.rewind()
            return found

        try:
            plain = answers(x[:0])
        except Exception:  # A function of a batch can fail on one state in any way.
            self._batched = True
            plain = answers(x[:0])
        return np.array_equal(plain, answers(x[:0])) and not np.array_equal(plain, answers(x[:_PAST]))

    def __call__(self, world: View, fresh: Array) -> Array:
        """Return every env's action. The envs `fresh` first get new copies."""
        self._copies = [self._copy() if new else self._copies[row] for row, new in enumerate(fresh)]
        return np.array([self._ask(copy, x) for copy, x in zip(self._copies, world.readings(), strict=True)])
