"""All that an env holds, however deep it lies, and the way to each number in it."""

import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import is_dataclass
from numbers import Real
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Item, Path, child, follow
from pncbf_gym.simulation.layers import Env, chain, core_of
from pncbf_gym.simulation.snapshot.finalisers import per_class

_LEAVES = (Real, str, type, ModuleType, FunctionType, BuiltinFunctionType, gym.Space, EnvSpec)
# What a step of MuJoCo reads in an MjData, besides the state. Older versions lack some.
_DATA_FIELDS = (
    *("time", "qfrc_applied", "xfrc_applied", "eq_active", "mocap_pos", "mocap_quat", "userdata"),
    *("model", "ctrl", "history", "plugin_state"),
)
_LARGEST = 10_000  # A larger array, such as a mesh, is not looked into.

Getter = Callable[[str], Any]  # It returns the named attribute of an env or of its wrappers.
Children = Callable[[Any], Iterable[tuple[Any, Any]]]  # It lists what an object holds, each with its name or Item.


@per_class
def _slots(kind: type) -> dict[str, Any]:
    bases = (base for base in reversed(kind.__mro__) if "__slots__" in vars(base))
    return {name: slot for base in bases for name, slot in vars(base).items() if type(slot) is MemberDescriptorType}


def slots_of(value: object) -> dict[str, Any]:
    """Return the attributes that an object keeps in `__slots__`, and that have been set."""
    found = {}
    for name, slot in _slots(type(value)).items():
        try:
            found[name] = slot.__get__(value)
        except AttributeError:
            continue
    return found


def _is_leaf(value: object) -> bool:
    """Return whether a value holds nothing of the env's. That is so of a copy's stand-ins for files and the like."""
    return isinstance(value, _LEAVES) or type(value).__module__.startswith(f"{__package__}.")


def _children(value: object) -> Iterator[tuple[Any, Any]]:
    if _is_leaf(value):
        return
    if isinstance(value, dict):
        yield from [(Item(key), item) for key, item in value.items()]
    elif isinstance(value, list | tuple | deque):
        yield from [(Item(index), item) for index, item in enumerate(value)]
    if type(value).__dictoffset__:
        yield from list(vars(value).items())
    yield from slots_of(value).items()


def _with_mujocos(value: object) -> Iterable[tuple[Any, Any]]:
    mujoco = sys.modules.get("mujoco")
    if mujoco and isinstance(value, mujoco.MjData):
        return [(name, getattr(value, name)) for name in _DATA_FIELDS if hasattr(value, name)]
    if mujoco and isinstance(value, mujoco.MjModel | mujoco.MjOption | mujoco.MjStatistic):
        return [(name, getattr(value, name)) for name in dir(value) if not name.startswith("_")]
    return _children(value)


def walk(roots: Iterable[tuple[Any, Any]], children: Children = _children) -> Iterator[tuple[Path, Any]]:
    """Yield all that some named objects lead to, each with its shortest path."""
    seen = {}
    waiting = deque[tuple[Path, Any]](((name,), value) for name, value in roots)
    while waiting:
        path, value = waiting.popleft()
        key = id(value)
        if type(value) in weakref.ProxyTypes or (key in seen and not isinstance(value, Real)):
            continue
        seen[key] = value
        yield path, value
        waiting += (((*path, step), item) for step, item in children(value))


def attributes(env: Env) -> list[tuple[str, Any]]:
    """Return the attributes that `get_wrapper_attr` finds, other than the env and its wrappers."""
    layers = chain(env)
    found = {name: value for layer in reversed(layers) for name, value in _children(layer)}
    return [(name, value) for name, value in found.items() if not any(value is layer for layer in layers)]


def parts_of(roots: Iterable[Any], shared: Iterable[Any] = ()) -> list[Any]:
    """Return all that the `roots` lead to, other than through the objects that are `shared`."""
    ends = set(map(id, shared))
    found = walk(enumerate(roots), lambda value: () if id(value) in ends else _children(value))
    return [part for _, part in found if id(part) not in ends]


def _is_numbers(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf" and 0 < value.size <= _LARGEST
    return isinstance(value, Real | np.bool_)


def numbers_in(env: Env) -> dict[Path, Array]:
    """Return a flat copy of each number and array that an env holds, with those in MuJoCo's structures."""
    core = core_of(env)
    found = walk(attributes(env), lambda value: () if value is core else _with_mujocos(value))
    return {path: np.array(value, float).ravel() for path, value in found if _is_numbers(value)}


def reached(get: Getter, path: Path) -> Any:
    """Return what lies at the end of a path that begins with an attribute of an env."""
    return follow(get(path[0]), path[1:])


def replaced(owner: Any, path: Path, change: Callable[[Any], Any]) -> Any:
    """Return `owner` with `change` made at the end of the path. That is done in place, except in a tuple."""
    if not path:
        return change(owner)
    step = path[0]
    old = child(owner, step)
    new = replaced(old, path[1:], change)
    if new is old:
        return owner
    if isinstance(owner, tuple):
        make = getattr(owner, "_make", type(owner))
        return make([*owner[: step.key], new, *owner[step.key + 1 :]])
    if isinstance(step, Item):
        owner[step.key] = new
    elif is_dataclass(owner):  # It may be frozen.
        object.__setattr__(owner, step, new)
    else:
        setattr(owner, step, new)
    return owner


class Bookmark:
    """What the attributes, containers and arrays of some `parts` now hold. Going back is quicker than a new copy."""

    __slots__ = ("_arrays", "_containers", "_slotted")  # With no __dict__, a trace does not enter it.

    def __init__(self, parts: Iterable[Any]) -> None:
        own = [part for part in parts if not _is_leaf(part)]
        own += [vars(part) for part in own if type(part).__dictoffset__]
        self._arrays = [(part, part.copy()) for part in own if isinstance(part, np.ndarray) and part.flags.writeable]
        self._containers = [(part, part.copy()) for part in own if isinstance(part, dict | set | list | deque)]
        self._slotted = [(part, name, value) for part in own for name, value in slots_of(part).items()]

    def go_back(self) -> None:
        for array, content in self._arrays:
            array[...] = content
        for container, items in self._containers:
            container.clear()
            if isinstance(container, dict | set):
                container.update(items)
            else:
                container.extend(items)
        for part, name, value in self._slotted:
            object.__setattr__(part, name, value)
