"""Which objects a copy may share with its env, and how those travel to another process."""

import gc
import sqlite3
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import gymnasium as gym

from pncbf_gym.compiled.tracing.stand_ins import package_of
from pncbf_gym.simulation.snapshot.world.databases import contents_of

SHARED_NAMES = "shared_with_copies"  # The attribute of an env that lists what its user knows never to change.


def _held_by(value: object) -> Iterator[Any]:
    """Yield all that a value refers to, even through an extension's objects, but not through classes and modules."""
    seen = {id(value)}
    waiting = [value]
    while waiting:
        part = waiting.pop()
        yield part
        if issubclass(type(part), type | ModuleType) or (type(part) is dict and "__builtins__" in part):
            continue
        if type(part) is FunctionType:
            referents = [part.__closure__, part.__defaults__, part.__kwdefaults__]
        else:
            referents = gc.get_referents(part)
        for other in referents:
            if id(other) not in seen:
                seen.add(id(other))
                waiting.append(other)


def is_bound_to_env(value: object) -> bool:
    """Return whether a value leads to an env or to MuJoCo's data, so that using it could act on those."""
    return any(issubclass(type(part), gym.Env) or type(part).__name__ == "MjData" for part in _held_by(value))


def may_be_shared(value: object) -> bool:
    """Return False for what is bound to the env, or is known to change: an iterator, a thread or a Box2D world."""
    kinds = set(map(type, _held_by(value)))
    changes = any(hasattr(kind, "__next__") or kind.__name__ in ("Thread", "SwigPyObject") for kind in kinds)
    return not (changes or is_bound_to_env(value))


class _Rebuilt:
    """It is pickled as a call."""

    def __init__(self, function: Callable[..., Any], *arguments: object) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[object, ...]:
        return self._call


def portable(value: Any) -> Any:
    """Return a shared object, or one that is unpickled as its equal if it cannot be pickled itself."""
    kind = type(value)
    if issubclass(kind, sqlite3.Connection):
        return contents_of(value)
    if any(base.__name__ == "InferenceSession" for base in kind.__mro__):
        import onnxruntime

        return _Rebuilt(onnxruntime.InferenceSession, value._model_path or value._model_bytes, None, value._providers)
    if kind.__name__ == "Surface" and package_of(kind) == "pygame":
        import pygame

        return _Rebuilt(pygame.image.frombytes, pygame.image.tobytes(value, "RGBA"), value.get_size(), "RGBA")
    return value
