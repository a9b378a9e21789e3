"""Look through an env's code for the bindings that it reaches."""

import builtins
import dis
import sys
from collections.abc import Callable, Hashable, Iterator
from functools import cache, lru_cache, partial
from operator import call, is_
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from pncbf_gym.compiled.tracing.stand_ins import STOCK, is_users, names_in, nested_code, package_of
from pncbf_gym.simulation.snapshot.bindings import ATTRIBUTE, CELL, GLOBAL, Binding, Bindings, Unbound
from pncbf_gym.simulation.snapshot.finalisers import IMMUTABLE_TYPE, has_finaliser
from pncbf_gym.simulation.snapshot.world.diversions import real_of
from pncbf_gym.simulation.snapshot.world.guard import GUARD

CACHED_FUNCTION = type(cache(int))
_CONSTANTS = (type(None), int, float, str)
_WRAPPED = ("fget", "fset", "__func__", "func", "__wrapped__")  # Where decorators keep the function.


@lru_cache(maxsize=8192)
def _names_of(code: CodeType) -> tuple[dict[str, bool], list[str]]:
    """Return each global that the code names, with whether it assigns it, and the modules that it imports."""
    assigns: dict[str, bool] = {}
    imports = []
    for part in nested_code(code):
        for step in dis.get_instructions(part):
            if step.opname.endswith("_GLOBAL"):
                assigns[step.argval] = assigns.get(step.argval, False) or step.opname != "LOAD_GLOBAL"
            elif step.opname == "IMPORT_NAME":
                imports.append(step.argval)
    return assigns, imports


@cache
def _is_installed(file: str | None) -> bool:
    """Return whether a top-level module's file lies where an installer has put packages."""
    if file is None:
        return False
    path = Path(file)
    if path.stem == "__init__":
        path = path.parent
    return "-packages" in file or any(path.parent.glob(f"{path.stem}-*.dist-info"))


def is_code(value: object) -> bool:
    """Return whether a value is a module, a class or a function that is not tied to any one object."""
    if type(value) is CACHED_FUNCTION:
        return is_code(value.__wrapped__) and not is_local(value.__wrapped__)
    if isinstance(value, MethodType | partial) or value is Unbound:
        return False
    return isinstance(value, type | ModuleType) or hasattr(type(value), "__get__")


def is_local(function: object) -> bool:
    """Return whether a function was made by a call or a lambda, so that an env may make a new one in every step."""
    return isinstance(function, FunctionType) and "<" in function.__code__.co_qualname


def _is_decorator(value: object) -> bool:
    """Return whether some code is an instance of a user's class, and so may have state."""
    return not isinstance(value, type | ModuleType) and is_users(type(value)) and not _is_sealed(type(value))


def _is_constant(value: object) -> bool:
    return isinstance(value, _CONSTANTS) or (type(value) is tuple and all(map(_is_constant, value)))


def _is_sealed(kind: type) -> bool:
    """Return whether a class's attributes cannot be assigned, as for an enumeration or an extension's class."""
    return hasattr(kind, "__members__") or bool(kind.__flags__ & IMMUTABLE_TYPE)


def cells_of(function: FunctionType) -> list[Binding]:
    return [Binding(CELL, function, name) for name in function.__code__.co_freevars if name != "__class__"]


def attributes_of(function: FunctionType) -> list[Binding]:
    """Return the bindings of a function's own attributes, and of its defaults if they could change."""
    names = [name for name in vars(function) if name not in ("__signature__", "__isabstractmethod__")]
    if not _is_constant(function.__defaults__):
        names.append("__defaults__")
    if not _is_constant(tuple((function.__kwdefaults__ or {}).values())):
        names.append("__kwdefaults__")
    return [Binding(ATTRIBUTE, function, name) for name in names]


class Scope:
    """The bindings that some code reaches, as far as it has been visited.

    It follows the user's own code, and that of the packages which the env's `classes` come from.

    Attributes:
        packages: The names of all the packages that the visited code refers to.
        functions: The identities of the functions and classes that the visited names held.
        is_whole: False while the scope is being added to, and so after that was interrupted.
    """

    def __init__(self, classes: list[type]) -> None:
        self._kept: dict[int, Any] = {}
        self._envs = {package_of(base) for kind in classes for base in kind.__mro__}
        self.forget()

    def forget(self) -> None:
        """Begin again, as if no code had been visited."""
        self.is_whole = False
        self.bindings = Bindings()
        self.packages: set[str] = set()
        self.functions = bytearray()
        self._watched: list[Any] = []
        self._readers: list[Callable[[], Any]] = []
        self._visited: dict[Hashable, Any] = {}
        self._names: set[str] = set()

    def is_current(self) -> bool:
        """Return False if a function or a method has been replaced since it was visited."""
        return self.is_whole and all(map(is_, map(call, self._readers), self._watched))

    def size(self) -> int:
        """Return a number that grows whenever more names are found."""
        return len(self._watched) + len(self.bindings)

    def identity(self, value: object) -> bytes:
        """Return bytes that stand for this object. It is kept alive, so that no other can get the same."""
        address = id(value)
        self._kept[address] = value
        return address.to_bytes(8)

    def _follows(self, code: object) -> bool:
        package = package_of(code)
        self.packages.add(package)
        if not is_users(code) or package in STOCK:
            return False
        return package in self._envs or not _is_installed(getattr(sys.modules.get(package), "__file__", None))

    def visit(self, code: object) -> None:
        """Take in a module, a class or a function, and the code that it names."""
        waiting = [code]
        while waiting:
            code = waiting.pop()
            if id(code) not in self._visited:
                self._visited[id(code)] = code
                waiting += self._inside(code)

    def visit_globals(self, function: FunctionType) -> None:
        """Take in what a local function shares with all others from the same source, and keep no reference to it."""
        key = function.__code__, id(function.__globals__)
        if key not in self._visited:
            self._visited[key] = function.__globals__
            for code in self._in_globals(function):
                self.visit(code)

    def visit_module(self, module: ModuleType) -> None:
        """Take in a module that the env holds as a value, as far as any visited code names its attributes."""
        if self._follows(module):
            for code in self._in_module(module, self._names):
                self.visit(code)

    def _inside(self, code: object) -> Iterator[Any]:
        if isinstance(code, FunctionType):
            for binding in cells_of(code):
                self.bindings.add(binding)
            if self._follows(code):
                for binding in attributes_of(code):
                    self.bindings.add(binding)
            yield from self._in_globals(code)
        elif isinstance(code, type):
            yield from self._in_class(code)
        elif isinstance(code, ModuleType):
            self._follows(code)
        elif package_of(type(code)) in ("builtins", "functools"):
            yield from (getattr(code, name) for name in _WRAPPED if hasattr(code, name))

    def _in_class(self, kind: type) -> Iterator[Any]:
        if is_users(kind) and has_finaliser(kind):
            GUARD.disarm_new(kind)
        if not self._follows(kind):
            return
        yield from kind.__bases__
        names = vars(kind)
        for name, value in list(names.items()):
            is_special = name.startswith("__") and name.endswith("__")
            if is_code(real_of(value)):
                if not (is_special or GUARD.replaces(kind, name)):
                    self._watch(partial(names.get, name))
                yield real_of(value)
            elif not (is_special or name == "_abc_impl" or _is_sealed(kind)):
                self.bindings.add(Binding(ATTRIBUTE, kind, name))

    def _in_globals(self, function: FunctionType) -> Iterator[Any]:
        if not self._follows(function):
            return
        assigns, imports = _names_of(function.__code__)
        names = names_in(function)
        self._names |= names
        for name, is_assigned in assigns.items():
            binding = Binding(GLOBAL, function, name)
            if is_assigned:
                self.bindings.add(binding)
            elif name in function.__globals__ or not hasattr(builtins, name):
                yield from self._named(binding, names)
        for module in filter(None, map(sys.modules.get, imports)):
            if self._follows(module):
                yield from self._in_module(module, names)

    def _in_module(self, module: ModuleType, names: set[str]) -> Iterator[Any]:
        for name in sorted(names & vars(module).keys()):
            key = id(module), name, frozenset(names) if isinstance(vars(module)[name], ModuleType) else None
            if key not in self._visited:
                self._visited[key] = module
                yield from self._named(Binding(ATTRIBUTE, module, name), names)

    def _named(self, binding: Binding, names: set[str]) -> Iterator[Any]:
        """Bind a name that holds data, or yield the code that it holds. `names` are all that its reader mentions."""
        read = binding.accessors()[0]
        value = read()
        is_own_cache = type(value) is CACHED_FUNCTION and self._follows(value)
        if not is_code(value) or is_own_cache or _is_decorator(value) or GUARD.diversion_of(value):
            self.bindings.add(binding)
        elif not isinstance(value, ModuleType):
            if binding.key() not in self._visited:
                self._visited[binding.key()] = binding
                self._watch(read)
            yield value
        elif self._follows(value):
            yield from self._in_module(value, names)
        else:
            members = (vars(value).get(name) for name in sorted(names))
            yield from (member for member in members if isinstance(member, type))

    def _watch(self, read: Callable[[], Any]) -> None:
        self._readers.append(read)
        self._watched.append(read())
        self.functions += self.identity(read())
