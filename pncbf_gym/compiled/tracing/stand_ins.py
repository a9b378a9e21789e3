"""Copies of a function and of all that it reads, in which `numpy`, `math` and the built-ins accept symbols.

Nothing of the user's is changed, and no module is patched.
"""

import sys
from collections.abc import Callable, Iterator
from enum import Enum
from functools import partial
from numbers import Real
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pncbf_gym.compiled.symbol_arrays import has_symbols, lifted, numeric
from pncbf_gym.compiled.tracing.libraries import BUILT_INS, NumpyFunction, math_function, number_type
from pncbf_gym.compiled.tracing.reads import Item, Path, Reads, fingerprint

_LIBRARIES = {"numpy", "scipy", "numba", "torch", "jax", "sympy", "casadi", "pandas", *sys.stdlib_module_names}
# The code of these packages keeps no state but in attributes.
STOCK = ("gymnasium", "stable_baselines3", "sb3_contrib", "pncbf_gym")
_IMMUTABLE = (type(None), Real, str, bytes, Enum, range, slice, frozenset, np.generic, np.dtype, FunctionType)


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def names_in(function: FunctionType) -> set[str]:
    """Return the globals and attributes that `function` mentions."""
    return {name for code in nested_code(function.__code__) for name in code.co_names}


def package_of(value: object) -> str:
    """Return the name of the package to which a module, a class or a function belongs."""
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return name.partition(".")[0] if isinstance(name, str) else ""


def is_users(value: object) -> bool:
    """Return whether a module, function or object is the user's own, as opposed to a library's."""
    return package_of(value) not in _LIBRARIES or package_of(type(value)) == "types"


class _Table(list[Any]):
    """A list of numbers, which a symbol can index."""

    def __getitem__(self, key: Any) -> Any:
        return lifted(np.array(self))[key] if has_symbols(key) else super().__getitem__(key)


def _on(path: Path | None, *steps: object) -> Path | None:
    """Extend a path by some steps. None stands for a value whose reads are not noted, and stays None."""
    return None if path is None else (*path, *steps)


class _Members:
    """A module or an object, whose attributes are stand-ins, and whose methods run on this in its place."""

    __slots__ = ("__dict__", "__original", "__path", "__stand_ins")

    def __init__(self, original: object, stand_ins: "StandIns", path: Path | None) -> None:
        self.__original = original
        self.__stand_ins = stand_ins
        self.__path = path

    def __getattr__(self, name: str) -> Any:
        declared = getattr(type(self.__original), name, None)
        if isinstance(declared, property):
            return self.__stand_ins.of(declared.fget, _on(self.__path, "__class__", name, "fget"))(self)
        return self.__stand_ins.of(getattr(self.__original, name), _on(self.__path, name))

    def __call__(self, *args: object, **options: object) -> Any:
        return self.__getattr__("__call__")(*args, **options)

    def __getitem__(self, key: object) -> Any:
        return self.__getattr__("__getitem__")(key)

    def __bool__(self) -> bool:
        return bool(self.__original)

    def __eq__(self, other: object) -> Any:
        return self.__original == (other.__original if isinstance(other, _Members) else other)

    def __hash__(self) -> int:
        return hash(self.__original)


class StandIns:
    """The copies for one run of a traced function.

    Args:
        replace: It returns an object to use in place of a value, or None for the usual stand-in.
        reads: Where to note the values that the function reads.
        root: The object at which the paths of those values begin.
    """

    def __init__(
        self, replace: Callable[[Any], Any] = lambda value: None, reads: Reads | None = None, root: object = object
    ) -> None:
        self._replace = replace
        self._reads = reads or Reads()
        self._root = root
        self._made: dict[int, tuple[Any, Any]] = {}
        self._noted = list[tuple[Path, Any, Any]]()

    def of(self, value: object, path: Path | None = None) -> Any:
        """Return the stand-in for a value that was reached by `path`, and note that it was read."""
        if value is self._root:
            path = ()
        elif isinstance(value, ModuleType) and (not is_users(value) or package_of(value) in STOCK):
            path = None
        elif path is not None:
            self._reads.found.setdefault(path, fingerprint(value))
        if id(value) not in self._made:
            self._made[id(value)] = value, self._copy(value, path)  # Holding the value keeps its id from being reused.
            if path is not None:
                self._noted.append((path, *self._made[id(value)]))
        return self._made[id(value)][1]

    def note_writes(self) -> None:
        """After the run, note what the function has assigned to, or changed in place."""
        for path, value, copy in list(self._noted):
            if isinstance(copy, _Members):
                self._reads.assigned |= {(*path, name) for name in vars(copy)}
            elif not self._is_as_made(path, value, copy):
                self._reads.complete = False

    def _is_as_made(self, path: Path, value: object, copy: Any) -> bool:
        """Return whether a stand-in is known to be unchanged since it was made."""

        def same(new: Any, old: Any) -> bool:
            return len(new) == len(old) and all(a is self.of(b) for a, b in zip(new, old, strict=True))

        if isinstance(value, np.ndarray):
            return not has_symbols(copy) and fingerprint(np.asarray(numeric(copy))) == self._reads.found[path]
        if type(value) is dict:
            return same(copy.values(), value.values())
        if type(value) in (list, tuple):
            return same(copy, value)
        if isinstance(value, FunctionType) and copy is not value:
            names = [name for name in copy.__globals__ if not name.startswith("__")]
            new, old = ([cell.cell_contents for cell in each.__closure__ or ()] for each in (copy, value))
            return same([*map(copy.__globals__.get, names), *new], [*map(value.__globals__.get, names), *old])
        return copy is not value or isinstance(value, (*_IMMUTABLE, type))

    def _copy(self, value: Any, path: Path | None) -> Any:
        """Make the stand-in for a value. A value of a kind that is not known here stands for itself."""
        other = self._replace(value)
        if other is not None:
            return other
        if isinstance(value, np.ndarray):
            return lifted(value)
        if isinstance(value, type):
            return number_type(value) if issubclass(value, np.number) else value
        if isinstance(value, np.ufunc) or (callable(value) and package_of(value) == "numpy"):
            return NumpyFunction(value)
        if isinstance(value, BuiltinFunctionType) and value.__module__ == "math":
            return math_function(value)
        if package_of(type(value)) == "numba" and hasattr(value, "py_func"):
            return self.of(value.py_func)
        if isinstance(value, FunctionType):
            return self._function(value, path) if is_users(value) else value
        if isinstance(value, MethodType):
            return MethodType(*(self.of(getattr(value, name), _on(path, name)) for name in ("__func__", "__self__")))
        if isinstance(value, partial):
            function, args, options = (self.of(getattr(value, n), _on(path, n)) for n in ("func", "args", "keywords"))
            return partial(function, *args, **options)
        if type(value) is dict:
            return {key: self.of(item, _on(path, Item(key))) for key, item in value.items()}
        if type(value) in (list, tuple):
            items = [self.of(item, _on(path, Item(index))) for index, item in enumerate(value)]
            is_table = type(value) is list and all(isinstance(item, Real | list) for item in value)
            return _Table(items) if is_table else type(value)(items)
        if isinstance(value, ModuleType) or (
            is_users(value) and hasattr(value, "__dict__") and not isinstance(value, Real | Enum | str)
        ):
            return _Members(value, self, path)
        return value

    def _variable(self, name: str, value: object, path: Path | None) -> Any:
        if path is not None:
            self._reads.names[path] = name
        return self.of(value, path)

    def _function(self, function: FunctionType, path: Path | None) -> FunctionType:
        """Return a function with the same code, whose globals, defaults and closure hold stand-ins."""
        namespace: dict[str, object] = {"__builtins__": BUILT_INS, "__name__": function.__module__}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        code = function.__code__
        copy = FunctionType(code, namespace, function.__name__, None, cells)
        self._made[id(function)] = function, copy  # It may call itself.
        own = None if package_of(function) in STOCK else path
        self._reads.has_users_code |= own is not None
        for name in ("__defaults__", "__kwdefaults__"):
            setattr(copy, name, getattr(function, name) and self.of(getattr(function, name), _on(own, name)))
        for name in names_in(function) & function.__globals__.keys():
            namespace[name] = self._variable(name, function.__globals__[name], _on(own, "__globals__", Item(name)))
        for index, (name, cell) in enumerate(zip(code.co_freevars, function.__closure__ or (), strict=True)):
            place = _on(path, "__closure__", Item(index), "cell_contents")
            cells[index].cell_contents = self._variable(name, cell.cell_contents, place)
        return copy
