"""State that an env's code reaches though the env does not hold it: globals, class attributes, closures, callbacks.

A copy has its own value for each such name, which is put in place while the copy runs.
"""

import sys
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from operator import call
from types import CellType, ModuleType
from typing import Any, NamedTuple

GLOBAL = "global"
CELL = "variable"
ATTRIBUTE = "attribute"
CALLBACK = "MuJoCo callback"
_CALLBACKS = ("control", "passive", "sensor", "contactfilter", "act_dyn", "act_gain", "act_bias")


class Unbound:
    """The value of a name that has none yet."""


class Binding(NamedTuple):
    """A name, and the function, class or module through which it is reached. A callback has no owner."""

    kind: str
    owner: Any
    name: str

    def _cell(self) -> Any:
        return self.owner.__closure__[self.owner.__code__.co_freevars.index(self.name)]

    def key(self) -> Hashable:
        """Return a value that is the same for all the functions that share the name."""
        if self.kind == GLOBAL:
            place = self.owner.__globals__
        elif self.kind == CELL:
            place = self._cell()
        elif isinstance(self.owner, ModuleType):
            place = vars(self.owner)
        else:
            place = self.owner
        return id(place), self.name

    def accessors(self) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
        """Return the function that reads the name, and the one that assigns it."""
        if self.kind == CALLBACK:
            mujoco = sys.modules["mujoco"]
            return getattr(mujoco, f"get_mjcb_{self.name}"), getattr(mujoco, f"set_mjcb_{self.name}")
        if self.kind == GLOBAL:
            names = self.owner.__globals__
            return partial(names.get, self.name, Unbound), partial(_assign_item, names, self.name)
        if self.kind == CELL:
            return partial(_read_cell, self._cell()), partial(_assign_attribute, self._cell(), "cell_contents")
        return partial(getattr, self.owner, self.name, Unbound), partial(_assign_attribute, self.owner, self.name)


def _read_cell(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return Unbound


def _assign_item(names: dict[str, Any], name: str, value: object) -> None:
    if value is Unbound:
        del names[name]
    else:
        names[name] = value


def _assign_attribute(owner: object, name: str, value: object) -> None:
    if value is Unbound:
        delattr(owner, name)
    else:
        setattr(owner, name, value)


def callbacks() -> list[Binding]:
    """Return MuJoCo's callbacks, which belong to the process and not to a model."""
    return [Binding(CALLBACK, None, name) for name in _CALLBACKS]


class Bindings:
    """Distinct bindings in a fixed order, which are read and assigned together."""

    __slots__ = ("_assigners", "_keys", "_readers", "members")

    def __init__(self, members: Iterable[Binding] = ()) -> None:
        self.members: list[Binding] = []
        self._keys: set[Hashable] = set()
        self._readers: list[Callable[[], Any]] = []
        self._assigners: list[Callable[[Any], Any]] = []
        for binding in members:
            self.add(binding)

    def add(self, binding: Binding) -> None:
        key = binding.key()
        if key not in self._keys:
            read, assign = binding.accessors()
            self._keys.add(key)
            self._readers.append(read)
            self._assigners.append(assign)
            self.members.append(binding)

    def copy(self) -> "Bindings":
        other = Bindings()
        other.members = self.members.copy()
        other._keys = self._keys.copy()
        other._readers = self._readers.copy()
        other._assigners = self._assigners.copy()
        return other

    def read(self, start: int = 0) -> list[Any]:
        """Return the values that the names now have, from the one at `start` on."""
        return list(map(call, self._readers[start:]))

    def assign(self, values: list[Any]) -> None:
        for value, present, assign in zip(values, self.read(), self._assigners, strict=True):
            if value is not present:
                assign(value)

    def __len__(self) -> int:
        return len(self.members)
