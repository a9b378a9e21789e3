"""A user's function that remembers its earlier calls needs a copy of its own for each episode."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from pncbf_gym.agents.kinds import View
from pncbf_gym.arrays import Array
from pncbf_gym.generators import GENERATORS, GLOBALS, Streams
from pncbf_gym.inputs import as_shaped
from pncbf_gym.models.system import System
from pncbf_gym.packing import packed

_PAST = 6  # The calls that one copy has had more than another, to see whether that matters.


class Episodic:
    """Copies of a function of the state, as it was handed over, each after its `reset()` if it has one.

    They share its random generators and its models, which keep no memory of their own.
    """

    def __init__(self, controller: Callable[[Array], Any], system: System) -> None:
        self._shared, self._n_u = list[Any](), system.n_u
        self._packed, self._copies = packed(controller, self._share), list[Any]()
        self._batched = False

    def _share(self, value: Any) -> int | None:
        if not (isinstance(value, (*GENERATORS, System)) or hasattr(type(value), "get_vec_normalize_env")):
            return None
        self._shared.append(value)
        return len(self._shared) - 1

    def _copy(self) -> Any:
        loader = type("Loader", (pickle.Unpickler,), {"persistent_load": staticmethod(self._shared.__getitem__)})
        copy = loader(io.BytesIO(self._packed)).load()
        if callable(getattr(copy, "reset", None)):
            copy.reset()
        return copy

    def _ask(self, copy: Any, x: Array) -> Array:
        u = copy(x[None].copy() if self._batched else x.copy())
        return as_shaped(np.ravel(u.detach() if hasattr(u, "detach") else u), (self._n_u,), "policy's action")

    def remembers(self, x: Array) -> bool:
        """Whether earlier calls change its answers at the states x, with the same random numbers."""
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
        self._copies = [self._copy() if new else self._copies[row] for row, new in enumerate(fresh)]
        return np.array([self._ask(copy, x) for copy, x in zip(self._copies, world.readings(), strict=True)])
