"""Put every substitute in place while a copy is in use, and take them all away afterwards."""

import sys
from collections.abc import Callable
from operator import attrgetter
from typing import Any

from pncbf_gym.simulation.snapshot.finalisers import IMMUTABLE_TYPE, construct
from pncbf_gym.simulation.snapshot.world.backstop import start_watching
from pncbf_gym.simulation.snapshot.world.diversions import Diversion, Listener, Patch, real_of
from pncbf_gym.simulation.snapshot.world.substitutes import SUBSTITUTES


class Guard:
    """The patches for the modules that have been loaded. Only the thread that has its turn may use it."""

    def __init__(self) -> None:
        self._is_up = False
        self._waiting = dict(SUBSTITUTES)
        self._module_count = 0
        self._diversions: dict[Any, Diversion] = {}
        self._patches: dict[Any, Patch] = {
            "sys": Patch(sys, {"stdout": None, "stderr": None}),
            "importlib": Patch(sys.modules["_frozen_importlib"], {"_find_and_load": self._import}, Listener),
        }

    def _add(self, place: Any, patch: Patch) -> None:
        if self._patches.setdefault(place, patch) is not patch:
            return
        if isinstance(place, str):
            self._diversions.update({each.real: each for each in patch.replacements.values()})
        if self._is_up:
            patch.apply()

    def notice_imports(self) -> None:
        """Make the patches for any modules that have been loaded since the last call."""
        if len(sys.modules) == self._module_count:
            return
        count = len(sys.modules)
        for place, substitutes in list(self._waiting.items()):
            name, _, member = place.partition(":")
            module = sys.modules.get(name)
            if module is None:
                continue
            if getattr(module.__spec__, "_initializing", False):
                count = 0  # It does not have all its names yet, so the next call looks again.
                continue
            if not member:
                self._add(place, Patch(module, substitutes))
            elif hasattr(module, member.partition(".")[0]):  # MuJoCo has no Renderer if it finds no OpenGL.
                self._add(place, Patch(attrgetter(member)(module), substitutes))
            del self._waiting[place]
        self._module_count = count

    def _import(self, real: Callable[..., Any], *arguments: object) -> Any:
        """A copy may be the first to import a library, and use it in the next line."""
        module = real(*arguments)
        self.notice_imports()
        return module

    def disarm_new(self, kind: type) -> None:
        """From now on, an instance of this class that a copy makes has no finaliser."""
        mutable = (base for base in kind.__mro__ if not base.__flags__ & IMMUTABLE_TYPE)
        owner = next((base for base in mutable if "__init__" in vars(base)), kind)
        if not self.replaces(owner, "__init__"):
            self._add(owner, Patch(owner, {"__init__": construct}))

    def replaces(self, kind: type, name: str) -> bool:
        """Return whether a method of this class is replaced while a copy is in use."""
        return any(patch.owner is kind and name in patch.replacements for patch in self._patches.values())

    def diversion_of(self, value: object) -> Diversion | None:
        """Return what a copy gets for a function or class that the env's code holds its own reference to."""
        try:
            return self._diversions.get(real_of(value))
        except TypeError:  # A value that has no hash is not in the table.
            return None

    def apply(self) -> None:
        start_watching()
        self._is_up = True
        for patch in self._patches.values():
            patch.apply()

    def undo(self) -> None:
        self._is_up = False
        for patch in reversed(self._patches.values()):
            patch.undo()


GUARD = Guard()
