"""Notice when a value that was frozen into compiled code changes."""

import operator
from collections.abc import Callable
from functools import partial
from numbers import Number
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pncbf_gym.compiled.tracing.stand_ins import is_users, names_in

_MOST_WATCHED, _DEEPEST = 2000, 8


def _fingerprint(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, list | tuple | dict):
        return len(value)
    return repr(value) if isinstance(value, Number | np.generic | str) else id(value)


class Watch:
    """The globals, closure variables, attributes and items that a function may read, and what they hold now."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._watched: list[tuple[str, Callable[[], Any], Any]] = []
        self._seen: dict[tuple[int, frozenset[str]], Any] = {}
        self._search("", function, frozenset(), 0)

    def changed(self) -> list[str]:
        """The names of those that hold something else than they did."""
        names = []
        for name, read, fingerprint in self._watched:
            try:
                if _fingerprint(read()) != fingerprint:
                    names.append(name)
            except (LookupError, AttributeError, ValueError):
                names.append(name)
        return names

    def _add(self, name: str, read: Callable[[], Any], names: frozenset[str], depth: int) -> None:
        try:
            value = read()
        except Exception:  # An empty cell, or a property that cannot be read yet.
            return
        if len(self._watched) < _MOST_WATCHED and depth <= _DEEPEST:
            if not isinstance(value, ModuleType | MethodType):
                self._watched.append((name, read, _fingerprint(value)))
            self._search(name, value, names, depth + 1)

    def _search(self, name: str, value: Any, names: frozenset[str], depth: int) -> None:
        """Watch what code that mentions `names` can reach through `value`."""
        if (id(value), names) in self._seen or isinstance(value, Number | np.ndarray | np.generic | str):
            return
        self._seen[id(value), names] = value
        if isinstance(value, FunctionType) and is_users(value):
            self._search_function(value, names, depth)
        elif isinstance(value, MethodType) and isinstance(value.__func__, FunctionType):
            self._search(name, value.__func__, names, depth)
            self._search(name or "self", value.__self__, names | names_in(value.__func__), depth)
        elif isinstance(value, partial) and isinstance(value.func, FunctionType):
            self._search(name, value.func, names, depth)
            self._search(name, (value.args, value.keywords), names | names_in(value.func), depth)
        elif isinstance(value, list | tuple | dict):
            for key in list(value) if isinstance(value, dict) else range(len(value)):
                self._add(f"{name}[{key!r}]", partial(operator.getitem, value, key), names, depth)
        elif is_users(value):
            for member in sorted((names | {"__call__"}) & set(dir(value))):
                self._add(f"{name}.{member}", partial(getattr, value, member), names, depth)

    def _search_function(self, function: FunctionType, names: frozenset[str], depth: int) -> None:
        own, space = names_in(function), function.__globals__
        helpers = [space[name] for name in own & space.keys() if isinstance(space[name], FunctionType)]
        names = names.union(own, *map(names_in, helpers))  # An object may be handed on to a helper.
        for name in sorted(own & space.keys()):
            self._add(name, partial(operator.getitem, space, name), names, depth)
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            self._add(name, partial(getattr, cell, "cell_contents"), names, depth)
        self._search(f"{function.__name__}'s defaults", (function.__defaults__, function.__kwdefaults__), names, depth)
