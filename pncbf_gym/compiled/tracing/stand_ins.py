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

from pncbf_gym.compiled.symbol_arrays import has_symbols, lifted
from pncbf_gym.compiled.tracing.libraries import BUILT_INS, NumpyFunction, math_function, number_type

_LIBRARIES = {"numpy", "scipy", "numba", "torch", "jax", "sympy", "casadi", "pandas", *sys.stdlib_module_names}


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def names_in(function: FunctionType) -> set[str]:
    """The globals and attributes that `function` mentions."""
    return {name for code in _nested_code(function.__code__) for name in code.co_names}


def _package(value: Any) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return name.partition(".")[0] if isinstance(name, str) else ""


def is_users(value: Any) -> bool:
    """Whether a module, function or object is the user's own, as opposed to a library's."""
    return _package(value) not in _LIBRARIES or _package(type(value)) == "types"


class _Table(list[Any]):
    """A list of numbers, which a symbol can index."""

    def __getitem__(self, key: Any) -> Any:
        return lifted(np.array(self))[key] if has_symbols(key) else super().__getitem__(key)


class _Members:
    """A module or an object, whose attributes are stand-ins, and whose methods run on this in its place."""

    def __init__(self, original: Any, stand_ins: "StandIns") -> None:
        self.__original, self.__stand_ins = original, stand_ins

    def __getattr__(self, name: str) -> Any:
        declared = getattr(type(self.__original), name, None)
        if isinstance(declared, property):
            return self.__stand_ins.of(declared.fget)(self)
        return self.__stand_ins.of(getattr(self.__original, name))

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.__getattr__("__call__")(*args, **options)

    def __getitem__(self, key: Any) -> Any:
        return self.__getattr__("__getitem__")(key)

    def __bool__(self) -> bool:
        return bool(self.__original)

    def __eq__(self, other: Any) -> Any:
        return self.__original == (other.__original if isinstance(other, _Members) else other)

    def __hash__(self) -> int:
        return hash(self.__original)


class StandIns:
    """The copies for one run of a traced function. `replace(value)` may give another object for a value, or None."""

    def __init__(self, replace: Callable[[Any], Any] = lambda value: None) -> None:
        self._replace = replace
        self._made: dict[int, tuple[Any, Any]] = {}

    def of(self, value: Any) -> Any:
        if id(value) not in self._made:
            self._made[id(value)] = value, self._copy(value)  # Holding the value keeps its id from being reused.
        return self._made[id(value)][1]

    def _copy(self, value: Any) -> Any:
        if (other := self._replace(value)) is not None:
            return other
        if isinstance(value, np.ndarray):
            return lifted(value)
        if isinstance(value, type):
            return number_type(value) if issubclass(value, np.number) else value
        if isinstance(value, np.ufunc) or (callable(value) and _package(value) == "numpy"):
            return NumpyFunction(value)
        if isinstance(value, BuiltinFunctionType) and value.__module__ == "math":
            return math_function(value)
        if _package(type(value)) == "numba" and hasattr(value, "py_func"):
            return self.of(value.py_func)
        if isinstance(value, FunctionType):
            return self._function(value) if is_users(value) else value
        if isinstance(value, MethodType):
            return MethodType(self.of(value.__func__), self.of(value.__self__))
        if isinstance(value, partial):
            return partial(self.of(value.func), *map(self.of, value.args), **self.of(value.keywords))
        if type(value) is dict:
            return {key: self.of(item) for key, item in value.items()}
        if type(value) is list and all(isinstance(item, Real | list) for item in value):
            return _Table(map(self.of, value))
        if type(value) in (list, tuple):
            return type(value)(map(self.of, value))
        if isinstance(value, ModuleType) or (
            is_users(value) and hasattr(value, "__dict__") and not isinstance(value, Real | Enum | str)
        ):
            return _Members(value, self)
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        namespace: dict[str, Any] = {"__builtins__": BUILT_INS, "__name__": function.__module__}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, namespace, function.__name__, None, cells)
        self._made[id(function)] = function, copy  # It may call itself.
        copy.__defaults__, copy.__kwdefaults__ = self.of(function.__defaults__), self.of(function.__kwdefaults__)
        for name in names_in(function) & function.__globals__.keys():
            namespace[name] = self.of(function.__globals__[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self.of(original.cell_contents)
        return copy
