"""The values that a trace has taken for constants, so that a change of one can be noticed."""

from numbers import Number
from typing import Any, NamedTuple

import numpy as np


class Item(NamedTuple):
    """A step `[key]` of a path. Any other step is the name of an attribute."""

    key: object


Path = tuple[Any, ...]


def child(value: Any, step: Any) -> Any:
    return value[step.key] if isinstance(step, Item) else getattr(value, step)


def follow(value: object, path: Path) -> Any:
    for step in path:
        value = child(value, step)
    return value


def name_of(path: Path) -> str:
    return "".join(f"[{step.key!r}]" if isinstance(step, Item) else f".{step}" for step in path).lstrip(".")


def fingerprint(value: object) -> object:
    """Return what must stay the same of a value. The contents of a container or an object have paths of their own."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, list | tuple | dict):
        return len(value)
    if value is None or isinstance(value, Number | np.generic | str):
        return value if value == value else "NaN"
    return getattr(value, "__code__", type(value))


class Reads:
    """What a traced function has read and written, on any way through its branches, by its path from some `root`.

    Attributes:
        found: The fingerprint of each value that was read.
        names: The name of each variable among those values.
        assigned: The attributes to which it assigned.
        complete: False if it was handed an object whose inside is not followed, or changed something in place.
        has_users_code: False if all that ran is of packages whose functions read only constants.
    """

    def __init__(self) -> None:
        self.found: dict[Path, object] = {}
        self.names: dict[Path, str] = {}
        self.assigned: set[Path] = set()
        self.complete = True
        self.has_users_code = False

    def changed(self, root: object) -> list[Path]:
        """Return the paths whose values are no longer those that were read."""
        paths = []
        for path, expected in self.found.items():
            try:
                if fingerprint(follow(root, path)) != expected:
                    paths.append(path)
            except (LookupError, AttributeError, ValueError, TypeError):
                paths.append(path)
        return paths

    def name(self, path: Path) -> str:
        """Spell a path as the code does, from its last variable on."""
        cut = max((k for k in range(len(path) + 1) if path[:k] in self.names), default=0)
        return name_of((self.names.get(path[:cut], ""), *path[cut:]))
