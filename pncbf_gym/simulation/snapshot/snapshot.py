"""All that an env is at one moment, and copies that go on from there. Nothing here steps or changes the original.

An env is pickled by its attributes, whatever its class says: many would be built anew from their arguments, and lose
their state. `copy.deepcopy` does that too, cuts an array from the memory that it views, and is five times slower.
"""

import copy
import io
import logging
import multiprocessing.connection
import pickle
import re
import threading
import weakref
from collections.abc import Callable, MappingView
from contextvars import ContextVar
from enum import Enum
from functools import cache, partial
from types import BuiltinFunctionType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.stand_ins import STOCK, is_users, package_of
from pncbf_gym.errors import InputError
from pncbf_gym.generators import GLOBALS
from pncbf_gym.simulation.layers import chain, core_of
from pncbf_gym.simulation.snapshot.bindings import Binding, Scope, callbacks
from pncbf_gym.simulation.snapshot.parts import slots_of

LEARN_INSTEAD = "Use System.from_observations(env, h), which needs only reset and step"
TURN = threading.RLock()  # Copies take turns, since the names that they rebind belong to the whole process.

_PLAIN = {type(None), bool, int, float, str, tuple, list, dict, set, frozenset}
_SHARED = (type, ModuleType, bytes, Enum, EnvSpec, np.generic, np.dtype, np.ufunc, logging.Logger, re.Pattern)
_SHARED += (MappingView, MappingProxyType, ContextVar)  # type: ignore[assignment]
_LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}
# What is at their other end cannot be copied.
_HANDLES = (threading.Thread, multiprocessing.process.BaseProcess, multiprocessing.connection.Connection)
_SERVERS = {"pybullet", "pybullet_utils"}
# A copy never draws, so it gets None for a window or a graphics context.
_DISPLAY = re.compile(
    r"(glfw|OpenGL|pyglet|matplotlib|mujoco\.viewer)\..*|pygame\..*(Surface|Clock|Font|Window)|mujoco\..*\.Mj[rv].*"
    r"|.*(Renderer|RenderContext|Viewer|\.Contexts$).*"
)
# These stock wrappers would draw, write, check or restart. A copy goes without them.
_ONLOOKERS = {"RecordVideo", "HumanRendering", "RenderCollection", "Monitor", "Autoreset", "PassiveEnvChecker"}
Recipe = Callable[["Copy"], Any]


@cache
def _harmless(kind: type) -> type:
    """The class without its finaliser, which could close what the original still uses."""
    if not hasattr(kind, "__del__") or kind.__del__ is _nothing:
        return kind
    # Its metaclass is not asked, which could make its members anew.
    return type.__new__(
        type(kind), kind.__name__, (kind,), {"__del__": _nothing, "__slots__": (), "__module__": kind.__module__}
    )


def _nothing(*arguments: Any) -> None:
    return None


class _Sink(io.IOBase):
    """Stands for a file that the original writes to."""

    def write(self, content: Any) -> int:
        return len(content)


def _fill(value: Any, attributes: tuple[dict[str, Any], dict[str, Any]]) -> None:
    if attributes[0]:
        vars(value).update(attributes[0])
    for name, item in attributes[1].items():
        object.__setattr__(value, name, item)


def _is_attributes(kind: type) -> bool:
    """Whether an instance is nothing but its attributes, as opposed to a container or an extension's object."""
    return all(base is object or (base.__flags__ & 1 << 9 and base.__new__ is object.__new__) for base in kind.__mro__)


@cache
def _treatment(kind: type) -> str:
    """The method of `_Writer` that takes an instance out of the pickle, or "" to leave it in."""
    if issubclass(kind, gym.Env | gym.Space):
        return ""
    if issubclass(kind, _SHARED) or kind is object or (hasattr(kind, "__get__") and kind is not MethodType):
        return "_shared"
    if _DISPLAY.fullmatch(f"{kind.__module__}.{kind.__name__}"):
        return "_display"
    if package_of(kind) == "mujoco":
        return "_of_mujoco"
    if is_users(kind) and hasattr(kind, "__deepcopy__") and not issubclass(kind, np.ndarray):
        return "_by_its_own_method"
    return (
        "_array"
        if kind is np.ndarray
        else "_if_global"
        if issubclass(kind, (BuiltinFunctionType, *map(type, GLOBALS)))
        else ""
    )


class _Writer(pickle.Pickler):
    """Attributes:
    objects: What was left out of the pickle, to be shared.
    recipes: For those of them that are not to be, how a copy makes its own.
    structs: MuJoCo's, each model before its data.
    """

    def __init__(self, stream: io.BytesIO, scope: Scope, shared: tuple[type, ...] = ()) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.objects, self.recipes, self.structs = list[Any](), dict[int, Recipe](), list[Any]()
        self._shares = shared
        self._scope, self._places, self._views = scope, dict[int, int](), list[int]()

    def persistent_id(self, value: Any) -> int | None:
        kind: Any = type(value)
        if kind in _PLAIN or not (treatment := "_keep" if issubclass(kind, self._shares) else _treatment(kind)):
            return None
        if id(value) not in self._places and not getattr(self, treatment)(value):
            return None
        return self._places[id(value)]

    def _keep(self, value: Any, recipe: Recipe | None = None) -> bool:
        self._places[id(value)] = len(self.objects)
        if recipe is not None:
            self.recipes[len(self.objects)] = recipe
        self.objects.append(value)
        return True

    def _shared(self, value: Any) -> bool:
        if isinstance(value, type | FunctionType | ModuleType):
            self._scope.visit(value)
        return self._keep(value)

    def _display(self, value: Any) -> bool:
        return self._keep(value, _nothing)

    def _if_global(self, value: Any) -> bool:
        """A function of an extension, or a global generator. A built-in method goes with the object that it is of."""
        if isinstance(value, BuiltinFunctionType):
            return type(value.__self__).__name__.startswith(("module", "NoneType", "Py", "pybind")) and self._keep(
                value
            )
        return any(value is generator for generator in GLOBALS) and self._keep(value)

    def _by_its_own_method(self, value: Any) -> bool:
        return self._keep(value, partial(_deep_copy, value))

    def _array(self, value: Array) -> bool:
        if value.dtype.hasobject:
            return False
        if isinstance(value.base, np.ndarray):
            self._array(value.base) if id(value.base) not in self._places else None
        if value.base is not None:
            self._views.append(len(self.objects))
        return self._keep(value, partial(_array_copy, value))

    def _of_mujoco(self, value: Any) -> bool:
        name = type(value).__name__
        if name == "MjSpec":
            return self._by_its_own_method(value)
        if hasattr(value, "__members__"):
            return self._keep(value)
        if name not in ("MjModel", "MjData"):
            self._views.append(len(self.objects))
            return self._keep(value, partial(_deep_copy, value))
        self.persistent_id(getattr(value, "model", None))
        self.structs.append(value)
        for callback in callbacks():
            self._scope.bind(callback)
        return self._keep(value, partial(_struct, len(self.structs) - 1))

    def reducer_override(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind is MethodType:
            return MethodType, (value.__func__, value.__self__)
        if kind.__name__ in _ONLOOKERS and package_of(kind) in STOCK:
            return _same, (value.env,)
        if kind in _LOCKS:
            return _LOCKS[kind], ()
        if kind in weakref.ProxyTypes or kind is weakref.ref:
            return (weakref.ref, (value(),)) if kind is weakref.ref else (_same, (value.__repr__.__self__,))
        if isinstance(value, _HANDLES):
            raise TypeError(f"it has a {kind.__name__}")
        if isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
            return (_Sink, ()) if value.closed or not value.readable() else NotImplemented
        if not (isinstance(value, gym.Env) or (is_users(kind) and _is_attributes(kind))):
            return NotImplemented
        attributes = dict(vars(value)) if kind.__dictoffset__ else {}
        if "render_mode" in attributes:
            attributes["render_mode"] = None
        return object.__new__, (_harmless(kind),), (attributes, slots_of(value)), None, None, _fill

    def link_views(self) -> None:
        """Once all is written: let what points into an array or a struct point into the copy's."""
        memory = list[tuple[int, int, Array]]()
        if self.structs and self._views:
            from pncbf_gym.simulation.snapshot.structs import part_of, regions

            memory = [(i, j, run) for i, struct in enumerate(self.structs) for j, run in enumerate(regions(struct))]
        for place in self._views:
            if not isinstance(view := self.objects[place], np.ndarray):
                if self.structs and (found := part_of(view, self.structs)):
                    self.recipes[place] = partial(_member, *found)
                continue
            owners = [(partial(_region, index, part), run) for index, part, run in memory]
            if isinstance(view.base, np.ndarray) and view.base.flags.forc and id(view.base) in self._places:
                owners.append((partial(_made, self._places[id(view.base)]), view.base))
            for owner, whole in owners:
                if 0 <= (offset := view.ctypes.data - whole.ctypes.data) < whole.nbytes and view.size:
                    self.recipes[place] = partial(_view, owner, view.shape, view.dtype, offset, view.strides)
                    break


def _same(value: Any) -> Any:
    return value


def _deep_copy(value: Any, made: "Copy") -> Any:
    return copy.deepcopy(value)


def _array_copy(array: Array, made: "Copy") -> Array:
    return array.copy("K")


def _made(place: int, made: "Copy") -> Any:
    return made.objects[place]


def _struct(index: int, made: "Copy") -> Any:
    return made.twins[index].struct


def _member(index: int, get: Callable[[Any], Any], made: "Copy") -> Any:
    return get(_struct(index, made))


def _region(index: int, part: int, made: "Copy") -> Array:
    return made.twins[index].regions[part]  # type: ignore[no-any-return]


def _view(owner: Recipe, shape: Any, dtype: Any, offset: int, strides: Any, made: "Copy") -> Array:
    return np.ndarray(shape, dtype, owner(made).ravel("K"), offset, strides)


class Snapshot:
    """It refers to the env's arrays and structs, so it holds only until the env moves.

    Args:
        scope: That of an earlier snapshot of this env, which saves looking through its code again.
        shared: The classes of what a copy is to share with its original.
    """

    def __init__(self, env: Any, scope: Scope | None = None, shared: tuple[type, ...] = ()) -> None:
        self.scope: Scope | None = (scope := scope or Scope(list(map(type, chain(env)))))
        writer, self.bindings = _Writer(stream := io.BytesIO(), scope, shared), list[Binding]()
        try:
            writer.dump(env)
            while new := scope.bindings[len(self.bindings) :]:  # Their values can lead to more code.
                self.bindings += new
                writer.dump([binding.accessors()[0]() for binding in new])
        except Exception as error:  # An extension's object can refuse in any way.
            raise InputError(_uncopyable(env, scope, error), f"{LEARN_INSTEAD}.") from None
        if scope.packages & _SERVERS:
            cause = f"{type(core_of(env)).__name__} runs on PyBullet, where a copy would share its simulation"
            raise InputError(cause, f"{LEARN_INSTEAD}.")
        writer.link_views()
        self.content, self.recipes, self.structs = stream.getvalue(), writer.recipes, writer.structs
        places = {id(struct): place for place, struct in enumerate(self.structs)}
        self.models = [places.get(id(getattr(struct, "model", None))) for struct in self.structs]
        self.objects = [None if place in self.recipes else value for place, value in enumerate(writer.objects)]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scope": None}


def _uncopyable(env: Any, scope: Scope, error: Exception) -> str:
    """Name the part that is to blame."""
    layers = chain(env)
    parts = [(layer, f"its attribute {name!r}", value) for layer in layers for name, value in vars(layer).items()]
    parts += [(layers[-1], f"the {each.kind} {each.name!r}", each.accessors()[0]()) for each in scope.bindings]
    for layer, name, value in parts:
        writer = _Writer(io.BytesIO(), scope)
        writer.memo = {id(other): (index, other) for index, other in enumerate(layers)}  # type: ignore[assignment]
        try:
            writer.dump(value)
        except Exception as own:
            cause = f"{type(layer).__name__} cannot be copied, because of {name}: {own}"
            return cause + ". A wrapper that only watches can go outside the filter" * (layer is not layers[-1])
    return f"{type(layers[-1]).__name__} cannot be copied: {error}"


class Copy:
    """An env as its snapshot has it. Use it only within `with copy as env`, which gives its code its own bindings.

    Args:
        spare: A copy that is no longer needed. Its MuJoCo structs are taken over, since making those takes long.
    """

    __slots__ = ("_accessors", "_depth", "_values", "env", "objects", "shared", "twins")

    def __init__(self, snapshot: Snapshot, spare: "Copy | None" = None) -> None:
        self.twins, self.objects, self.shared, self._depth = list[Any](), list(snapshot.objects), snapshot.objects, 0
        if snapshot.structs:
            from pncbf_gym.simulation.snapshot.structs import twins_of

            self.twins = twins_of(snapshot.structs, snapshot.models, spare.twins if spare else [])
        for place, recipe in snapshot.recipes.items():
            self.objects[place] = recipe(self)
        reader = pickle.Unpickler(io.BytesIO(snapshot.content))
        reader.persistent_load = self.objects.__getitem__  # type: ignore[method-assign]
        self.env, self._values = reader.load(), list[Any]()
        while len(self._values) < len(snapshot.bindings):
            self._values += reader.load()
        self._accessors = [binding.accessors() for binding in snapshot.bindings]

    @property
    def values(self) -> list[Any]:
        """Of its bindings."""
        return [read() for read, _ in self._accessors] if self._depth else self._values

    def _swap(self) -> None:
        for index, (read, assign) in enumerate(self._accessors):
            if (other := read()) is not (own := self._values[index]):
                assign(own)
                self._values[index] = other

    def __enter__(self) -> Any:
        TURN.acquire()
        self._depth += 1
        if self._depth == 1:
            self._swap()
        return self.env

    def __exit__(self, *exception: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._swap()
        TURN.release()
