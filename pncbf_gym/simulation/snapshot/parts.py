"""All that an env holds, however deep it lies, and the way to each number in it."""

import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import is_dataclass
from numbers import Real
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Item, Path, child, follow
from pncbf_gym.simulation.layers import chain

_LEAVES = (Real, str, type, ModuleType, FunctionType, BuiltinFunctionType, gym.Space, EnvSpec)
# What a step of MuJoCo reads in an MjData, besides the state. Older versions lack some.
_DATA_FIELDS = ("time", "qfrc_applied", "xfrc_applied", "eq_active", "mocap_pos", "mocap_quat", "userdata")
_DATA_FIELDS += ("model", "ctrl", "history", "plugin_state")  # type: ignore[assignment]
_LARGEST = 10_000  # A larger array, such as a mesh, is not looked into.

Getter = Callable[[str], Any]  # From a name to that attribute of an env or of its wrappers.


def slots_of(value: Any) -> dict[str, Any]:
    names = (name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()))
    return {name: getattr(value, name) for name in names if hasattr(value, name) and not name.startswith("__")}


def _children(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, _LEAVES):
        return
    if isinstance(value, dict | list | tuple | deque):
        yield from ((Item(key), item) for key, item in (value.items() if isinstance(value, dict) else enumerate(value)))
    yield from ((vars(value) if type(value).__dictoffset__ else {}) | slots_of(value)).items()


def _with_mujocos(value: Any) -> Iterable[tuple[Any, Any]]:
    if (mujoco := sys.modules.get("mujoco")) and isinstance(value, mujoco.MjData):
        return [(name, getattr(value, name)) for name in _DATA_FIELDS if hasattr(value, name)]
    if mujoco and isinstance(value, mujoco.MjModel | mujoco.MjOption | mujoco.MjStatistic):
        return [(name, getattr(value, name)) for name in dir(value) if not name.startswith("_")]
    return _children(value)


def walk(roots: Iterable[tuple[Any, Any]], children: Callable[[Any], Any] = _children) -> Iterator[tuple[Path, Any]]:
    """All that some named objects lead to, each by its shortest path."""
    seen, waiting = {}, deque[tuple[Path, Any]](((name,), value) for name, value in roots)
    while waiting:
        path, value = waiting.popleft()
        if type(value) not in weakref.ProxyTypes and (id(value) not in seen or isinstance(value, Real)):
            seen[id(value)] = value
            yield path, value
            waiting += (((*path, step), item) for step, item in children(value))


def attributes(env: Any) -> list[tuple[str, Any]]:
    """Those that `get_wrapper_attr` finds, other than the env and its wrappers."""
    found = {name: value for layer in reversed(chain(env)) for name, value in _children(layer)}
    return [(name, value) for name, value in found.items() if not any(value is layer for layer in chain(env))]


def parts_of(roots: Iterable[Any], shared: Iterable[Any] = ()) -> list[Any]:
    """All that they lead to, other than through what is `shared`."""
    ends = set(map(id, shared))
    found = walk(enumerate(roots), lambda value: () if id(value) in ends else _children(value))
    return [part for _, part in found if id(part) not in ends]


def numbers_in(env: Any) -> dict[Path, Array]:
    """A flat copy of each number and array, with those in MuJoCo's structures."""
    return {
        path: np.array(value, float).ravel()
        for path, value in walk(attributes(env), lambda value: () if value is chain(env)[-1] else _with_mujocos(value))
        if isinstance(value, Real | np.bool_)
        or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and 0 < value.size <= _LARGEST)
    }


def reached(get: Getter, path: Path) -> Any:
    return follow(get(path[0]), path[1:])


def replaced(owner: Any, path: Path, change: Callable[[Any], Any]) -> Any:
    """`owner` with `change` made at the end of the path: in place, unless it is a tuple."""
    if not path:
        return change(owner)
    if (new := replaced(old := child(owner, step := path[0]), path[1:], change)) is old:
        return owner
    if isinstance(owner, tuple):
        return getattr(owner, "_make", type(owner))([*owner[: step.key], new, *owner[step.key + 1 :]])
    if isinstance(step, Item):
        owner[step.key] = new
    else:
        object.__setattr__(owner, step, new) if is_dataclass(owner) else setattr(owner, step, new)
    return owner


class Bookmark:
    """What the attributes, containers and arrays of some `parts` now hold. Going back is quicker than a new copy."""

    __slots__ = ("_arrays", "_containers", "_slotted")  # With no __dict__, a trace does not enter it.

    def __init__(self, parts: Iterable[Any]) -> None:
        own = [part for part in parts if not isinstance(part, _LEAVES)]
        own += [vars(part) for part in own if type(part).__dictoffset__]
        self._arrays = [(part, part.copy()) for part in own if isinstance(part, np.ndarray) and part.flags.writeable]
        self._containers = [(part, part.copy()) for part in own if isinstance(part, dict | set | list | deque)]
        self._slotted = [(part, name, value) for part in own for name, value in slots_of(part).items()]

    def go_back(self) -> None:
        for array, content in self._arrays:
            array[...] = content
        for container, items in self._containers:
            container.clear()
            (container.update if isinstance(container, dict | set) else container.extend)(items)
        for part, name, value in self._slotted:
            object.__setattr__(part, name, value)
