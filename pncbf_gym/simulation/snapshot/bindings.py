"""State that an env's code reaches though the env does not hold it: globals, class attributes, closures, callbacks.

A copy has its own value for each such name, which is put in place while the copy runs.
"""

import dis
import sys
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from pncbf_gym.compiled.tracing.stand_ins import STOCK, is_users, names_in, nested_code, package_of

GLOBAL, CELL, ATTRIBUTE, CALLBACK = "global", "variable", "attribute", "MuJoCo callback"
_CALLBACKS = ("control", "passive", "sensor", "contactfilter", "act_dyn", "act_gain", "act_bias")
_CONSTANTS, _IMMUTABLE_TYPE = (type(None), int, float, str, tuple), 1 << 8


class Unbound:
    """The value of a name that has none yet."""


class Binding(NamedTuple):
    """A name, and the function, class or module through which it is reached. A callback has no owner."""

    kind: str
    owner: Any
    name: str

    @property
    def _cell(self) -> Any:
        return self.owner.__closure__[self.owner.__code__.co_freevars.index(self.name)]

    @property
    def key(self) -> Hashable:
        """The same for all the functions that share the name."""
        place = self.owner.__globals__ if self.kind == GLOBAL else self._cell if self.kind == CELL else self.owner
        return id(vars(place) if isinstance(place, ModuleType) else place), self.name

    def accessors(self) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
        """The functions that read it and that assign it."""
        if self.kind == CALLBACK:
            mujoco = sys.modules["mujoco"]
            return getattr(mujoco, f"get_mjcb_{self.name}"), getattr(mujoco, f"set_mjcb_{self.name}")
        if self.kind == GLOBAL:
            names = self.owner.__globals__
            return partial(names.get, self.name, Unbound), partial(_assign_item, names, self.name)
        place = (self._cell, "cell_contents") if self.kind == CELL else (self.owner, self.name)
        return partial(_read, *place), partial(_assign, *place)


def _assign_item(names: dict[str, Any], name: str, value: Any) -> None:
    names.pop(name) if value is Unbound else names.update({name: value})


def _read(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except (AttributeError, ValueError):  # An empty cell raises the second.
        return Unbound


def _assign(owner: Any, name: str, value: Any) -> None:
    delattr(owner, name) if value is Unbound else setattr(owner, name, value)


def callbacks() -> list[Binding]:
    """MuJoCo's belong to the process, and not to a model."""
    return [Binding(CALLBACK, None, name) for name in _CALLBACKS]


@lru_cache(maxsize=8192)
def _globals_in(code: CodeType) -> dict[str, bool]:
    """Each global that the code names, and whether it assigns it."""
    found = dict[str, bool]()
    for step in (step for part in nested_code(code) for step in dis.get_instructions(part)):
        if step.opname.endswith("_GLOBAL"):
            found[step.argval] = found.get(step.argval, False) or step.opname != "LOAD_GLOBAL"
    return found


def _is_code(value: Any) -> bool:
    return isinstance(value, type | ModuleType) or hasattr(type(value), "__get__")


def _is_sealed(kind: type) -> bool:
    """An enumeration's attributes cannot be assigned, nor can those of an extension's class."""
    return hasattr(kind, "__members__") or bool(kind.__flags__ & _IMMUTABLE_TYPE)


def _mutable_defaults(function: FunctionType) -> list[str]:
    given = {"__defaults__": function.__defaults__ or (), "__kwdefaults__": (function.__kwdefaults__ or {}).values()}
    return [name for name, values in given.items() if not all(isinstance(value, _CONSTANTS) for value in values)]


class Scope:
    """The bindings that some code reaches, as far as it has been visited.

    It follows the user's own code, and that of the packages which the env's `classes` come from.

    Attributes:
        packages: The names of all that the visited code refers to.
    """

    def __init__(self, classes: list[type]) -> None:
        self._envs = {package_of(base) for kind in classes for base in kind.__mro__}
        self.bindings, self.packages = list[Binding](), set[str]()
        self._keys, self._visited = set[Hashable](), dict[int, Any]()

    def _follows(self, code: Any) -> bool:
        self.packages.add(package := package_of(code))
        installed = "-packages" in str(getattr(sys.modules.get(package), "__file__", ""))
        return is_users(code) and package not in STOCK and (package in self._envs or not installed)

    def visit(self, code: Any) -> None:
        """Take in a class or a function, and the code that it names."""
        waiting = [code]
        while waiting:
            if id(code := waiting.pop()) not in self._visited:
                self._visited[id(code)] = code
                waiting += self._inside(code)

    def _inside(self, code: Any) -> Iterator[Any]:
        if isinstance(code, FunctionType):
            yield from self._in_function(code)
        elif isinstance(code, property | staticmethod | classmethod):
            yield from (getattr(code, name, None) for name in ("fget", "fset", "__func__"))
        elif isinstance(code, type | ModuleType) and self._follows(code) and isinstance(code, type):
            yield from code.__bases__
            for name, value in list(vars(code).items()):
                if _is_code(value):
                    yield value
                elif not (name[0] == name[-1] == "_" or name == "_abc_impl" or _is_sealed(code)):
                    self.bind(Binding(ATTRIBUTE, code, name))

    def _in_function(self, function: FunctionType) -> Iterator[Any]:
        names = [Binding(CELL, function, name) for name in function.__code__.co_freevars if name != "__class__"]
        if self._follows(function):
            names += [Binding(ATTRIBUTE, function, name) for name in (*vars(function), *_mutable_defaults(function))]
            for name, assigned in _globals_in(function.__code__).items():
                names += [Binding(GLOBAL, function, name)] * (assigned or name in function.__globals__)
        for binding in names:  # This grows with the attributes of the modules that are named.
            if isinstance(value := binding.accessors()[0](), ModuleType):
                if self._follows(value) and value not in (other.owner for other in names):
                    names += [Binding(ATTRIBUTE, value, name) for name in sorted(names_in(function) & {*vars(value)})]
            elif _is_code(value) and value is not Unbound and binding.kind != CELL:
                yield value
            else:
                self.bind(binding)

    def bind(self, binding: Binding) -> None:
        if binding.key not in self._keys:
            self._keys.add(binding.key)
            self.bindings.append(binding)
