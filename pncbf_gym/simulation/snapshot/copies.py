"""A private env that goes on from a snapshot."""

import io
import pickle
import sys
from typing import Any

from pncbf_gym.simulation.snapshot import turns
from pncbf_gym.simulation.snapshot.bindings import Bindings
from pncbf_gym.simulation.snapshot.contents import fetch
from pncbf_gym.simulation.snapshot.snapshot import Snapshot

_NO_BINDINGS = Bindings()


class _Reader(pickle.Unpickler):
    def __init__(self, content: bytes, objects: list[Any]) -> None:
        super().__init__(io.BytesIO(content))
        self._objects = objects

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (fetch.__module__, fetch.__name__):
            return self._objects.__getitem__
        return super().find_class(module, name)


class Copy:
    """An env as its snapshot has it. Use it only within `with copy as env`.

    There its code has its own bindings, and this thread's writes to files, programs and sockets are absorbed.

    Args:
        spare: A copy that is no longer needed. Its MuJoCo structs are taken over, since making those takes long.

    Attributes:
        twins: Its MjModel and MjData objects, in the order of the snapshot's `structs`.
        shared: The objects that it shares with the original.
        drafts: The files that it believes it has written.
        stored: The values of the bindings `bound`, for as long as those are not in place.
    """

    # With no __dict__, a trace does not enter it.
    __slots__ = ("_reader", "bound", "drafts", "env", "objects", "shared", "stored", "twins")

    def __init__(self, snapshot: Snapshot, spare: "Copy | None" = None) -> None:
        self.env: Any = None
        self.shared = snapshot.objects
        self.objects = snapshot.objects.copy()
        self.drafts = snapshot.drafts.copy()
        self.twins: list[Any] = []
        if snapshot.structs:
            from pncbf_gym.simulation.snapshot.structs import twins_of

            self.twins = twins_of(snapshot.structs, snapshot.models, spare.twins if spare else [])
        self.bound = _NO_BINDINGS
        self.stored: list[Any] = []
        if snapshot.runs_code:  # A __setstate__ may open the env's log afresh.
            with self:
                values = self._load(snapshot)
        else:
            values = self._load(snapshot)
        self.bound = snapshot.bound
        self.stored = values

    def _load(self, snapshot: Snapshot) -> list[Any]:
        """Make the env, and return the values of its bindings."""
        for place, recipe in snapshot.recipes.items():
            self.objects[place] = recipe(self)
        # The reader's memo keeps alive what the env refers to only weakly.
        self._reader = _Reader(snapshot.content, self.objects)
        self.env = self._reader.load()
        values: list[Any] = []
        while len(values) < len(snapshot.bindings):
            values += self._reader.load()
        for space, generator in self._reader.load():
            vars(space)["_np_random"] = generator
        return values

    @property
    def values(self) -> list[Any]:
        """The values that its bindings now have."""
        return self.bound.read() if turns.is_in_place(self) else self.stored

    def __enter__(self) -> Any:
        turns.enter(self, sys._getframe(1))
        return self.env

    __exit__ = turns.Exit()
