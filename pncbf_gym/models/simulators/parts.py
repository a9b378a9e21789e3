"""All that an env holds, however deep it lies, and the way to each number in it."""

import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import is_dataclass
from numbers import Real
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.stand_ins import is_users

# Windows and graphics contexts cannot be shared, and a copy never draws.
DISPLAYS = ("render_mode", "mujoco_renderer", "screen", "surf", "clock", "viewer", "window")
_LEAVES = (Real, str, type, ModuleType, FunctionType, BuiltinFunctionType, gym.Space, EnvSpec)
# What a step of MuJoCo reads in an MjData, besides the state and the controls.
_DATA_FIELDS = ("time", "qfrc_applied", "xfrc_applied", "eq_active", "mocap_pos", "mocap_quat", "userdata")
_LARGEST = 10_000  # A larger array, such as a mesh, is not looked into.

Getter = Callable[[str], Any]  # From a name to that attribute of an env or of its wrappers.


class Item(NamedTuple):
    """A step of a path that takes an item. Any other is the name of an attribute."""

    key: Any


Path = tuple[Any, ...]


def chain(env: Any) -> list[Any]:
    """Each wrapper of an env, from the outside in, and then the env."""
    return [env, *chain(env.env)] if isinstance(env, gym.Wrapper) else [env]


def slots_of(value: Any) -> dict[str, Any]:
    names = (name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()))
    return {name: getattr(value, name) for name in names if hasattr(value, name) and not name.startswith("__")}


def _children(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, _LEAVES):
        return
    if isinstance(value, dict | list | tuple | deque):
        yield from ((Item(key), item) for key, item in (value.items() if isinstance(value, dict) else enumerate(value)))
    shown = DISPLAYS if isinstance(value, gym.Env) else ()
    yield from (pair for pair in (getattr(value, "__dict__", {}) | slots_of(value)).items() if pair[0] not in shown)


def _with_mujocos(value: Any) -> Iterable[tuple[Any, Any]]:
    if (mujoco := sys.modules.get("mujoco")) and isinstance(value, mujoco.MjData):
        return [(name, getattr(value, name)) for name in (*_DATA_FIELDS, "model")]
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
            waiting += (((*path, step), child) for step, child in children(value))


def attributes(env: Any) -> list[tuple[str, Any]]:
    """Those that `get_wrapper_attr` finds, other than the env and its wrappers."""
    found = {name: value for layer in reversed(chain(env)) for name, value in _children(layer)}
    return [(name, value) for name, value in found.items() if not any(value is layer for layer in chain(env))]


def parts_of(*roots: Any) -> dict[int, Any]:
    """By id."""
    return {id(part): part for _, part in walk(enumerate(roots))}


def users_parts(*roots: Any) -> list[Any]:
    """`parts_of`, without the insides of a library's objects, such as a logger."""

    def children(value: Any) -> Any:
        return _children(value) if isinstance(value, dict | list | tuple | deque) or is_users(type(value)) else ()

    return [part for _, part in walk(enumerate(roots), children)]


def numbers_in(env: Any) -> dict[Path, Array]:
    """A flat copy of each number and array, with those in MuJoCo's structures."""
    return {
        path: np.array(value, float).ravel()
        for path, value in walk(attributes(env), lambda value: () if value is env.unwrapped else _with_mujocos(value))
        if isinstance(value, Real | np.bool_)
        or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and 0 < value.size <= _LARGEST)
    }


def _child(value: Any, step: Any) -> Any:
    return value[step.key] if isinstance(step, Item) else getattr(value, step)


def follow(get: Getter, path: Path) -> Any:
    value = get(path[0])
    for step in path[1:]:
        value = _child(value, step)
    return value


def replaced(owner: Any, path: Path, change: Callable[[Any], Any]) -> Any:
    """`owner` with `change` made at the end of the path: in place, unless it is a tuple."""
    if not path:
        return change(owner)
    if (new := replaced(old := _child(owner, step := path[0]), path[1:], change)) is old:
        return owner
    if isinstance(owner, tuple):
        return getattr(owner, "_make", type(owner))([*owner[: step.key], new, *owner[step.key + 1 :]])
    if isinstance(step, Item):
        owner[step.key] = new
    else:
        object.__setattr__(owner, step, new) if is_dataclass(owner) else setattr(owner, step, new)
    return owner


def name_of(path: Path) -> str:
    return "".join(f"[{step.key!r}]" if isinstance(step, Item) else f".{step}" for step in path).lstrip(".")
