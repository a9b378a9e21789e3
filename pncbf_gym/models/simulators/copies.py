"""Private copies of a user's env. Nothing here steps, resets or draws from the original."""

import sys
from collections import deque
from collections.abc import Iterable, Sequence
from copy import deepcopy
from numbers import Real
from types import FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym.compiled.tracing.stand_ins import is_users, names_in
from pncbf_gym.errors import InputError
from pncbf_gym.generators import GENERATORS
from pncbf_gym.models.simulators.parts import DISPLAYS, chain, parts_of, slots_of

LEARN_INSTEAD = "Use System.from_observations(env, h), which needs only reset and step"
# A copy of one of their clients would be a second handle on the user's own simulation.
_SERVERS = ("pybullet", "pybullet_utils")
# Their wrappers change no dynamics.
_STOCK = ("gymnasium", "stable_baselines3", "sb3_contrib", "pncbf_gym")
# Copies that have a finaliser, which could close what the original still uses. They are never let go.
_KEPT = list[Any]()


def one_env(env: Any) -> gym.Env[Any, Any]:
    """The env, or one that stands for those of a vector env, with its wrappers."""
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise InputError(f"{env!r} is no Gymnasium env. Pass the result of gym.make or gym.make_vec.")
    if isinstance(env, gym.Env):
        return env
    core: Any = env.unwrapped
    if hasattr(core, "envs"):
        return one_env(core.envs[0])
    if hasattr(core, "env_fns"):
        return one_env(core.env_fns[0]())
    if core.spec is None or core.spec.entry_point is None:
        raise InputError(f"{core} has no single env to copy. Pass one from gym.make.")
    single = gym.make(core.spec.id).unwrapped
    vars(single).update(
        {key: value for key, value in vars(core).items() if key in vars(single) and isinstance(value, Real)}
    )
    return single


def single_env(env: Any) -> gym.Env[Any, Any]:
    return one_env(env).unwrapped


def own_wrappers(env: gym.Env[Any, Any]) -> list[Any]:
    """Those that could change what a reset or a step does, from the outside in. One outside the filter cannot."""
    found = []
    for layer in reversed(chain(env)[:-1]):
        package = type(layer).__module__.partition(".")[0]
        if isinstance(layer, gym.ActionWrapper) or package == "pncbf_gym":
            break
        if package not in _STOCK and not isinstance(layer, gym.ObservationWrapper | gym.RewardWrapper):
            found.append(layer)
    return found[::-1]


def reached_by_code(parts: Sequence[Any]) -> list[Any]:
    """What the code of some objects can reach that they do not hold: class attributes, globals and closures."""
    kinds = {kind for part in parts for kind in type(part).__mro__ if is_users(kind)}
    found = [value for kind in kinds for value in vars(kind).values()]
    code = [f for each in found for f in ((each.fget, each.fset) if isinstance(each, property) else (each,))]
    for function in {id(each): each for each in (*code, *parts) if isinstance(each, FunctionType)}.values():
        found += [function.__globals__[name] for name in names_in(function) & function.__globals__.keys()]
        found += [cell.cell_contents for cell in function.__closure__ or () if "empty" not in repr(cell)]
    return found


class _Layer:
    """Stands where an env's attributes refer to the env, or to a wrapper of it."""


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    known = set(memo)
    try:
        return deepcopy(value, memo)
    finally:
        _KEPT.extend(part for key, part in memo.items() if key not in known and hasattr(type(part), "__del__"))


class Blueprint:
    """The classes and attributes of an env and of some of its `wrappers` as they were, from which copies are made.

    `copy.deepcopy` would build many envs anew from their arguments, and lose whatever was changed by hand.
    """

    def __init__(self, env: gym.Env[Any, Any], wrappers: Sequence[Any] = ()) -> None:
        layers = [*wrappers, env.unwrapped]
        self._kinds, self._layers = list(map(type, layers)), [_Layer() for _ in layers]
        parts = list(parts_of(*layers).values())
        self._modules = [part for part in parts if isinstance(part, ModuleType)]
        self._refuse_servers(parts)
        memo: dict[int, Any] = {id(module): module for module in self._modules}
        for layer in reversed(chain(layers[0])):  # Those that are left out stand for the next one in.
            stand = next((new for new, old in zip(self._layers, layers, strict=True) if old is layer), None)
            memo[id(layer)] = stand or memo[id(layer.env)]
        self._attributes = [dict[str, Any]() for _ in layers]
        for layer, attributes in zip(layers, self._attributes, strict=True):
            for name, value in vars(layer).items():
                try:
                    attributes[name] = None if name in DISPLAYS else _copied(value, memo)
                except Exception as error:  # An extension's object can refuse in any way.
                    cause = f"{type(layer).__name__} cannot be copied, because of its attribute {name!r}: {error}"
                    raise InputError(cause, f"{LEARN_INSTEAD}.") from None

    def _refuse_servers(self, parts: list[Any]) -> None:
        if any(name in sys.modules for name in _SERVERS):
            for part in (*parts, *reached_by_code(parts)):
                name = part.__name__ if isinstance(part, ModuleType) else getattr(type(part), "__module__", "")
                if name.partition(".")[0] in _SERVERS:
                    cause = f"{self._kinds[-1].__name__} runs on PyBullet, where a copy would share its simulation"
                    raise InputError(cause, f"{LEARN_INSTEAD}.")

    def build(self) -> Any:
        layers: list[Any] = [object.__new__(kind) for kind in self._kinds]
        _KEPT.extend(layer for layer in layers if hasattr(type(layer), "__del__"))
        memo = {id(module): module for module in self._modules} | dict(zip(map(id, self._layers), layers, strict=True))
        for layer, attributes in zip(layers, _copied(self._attributes, memo), strict=True):
            vars(layer).update(attributes)
        return layers[0]


def generators_in(env: Any) -> list[Any]:
    return [part for part in parts_of(env).values() if isinstance(part, GENERATORS)]


def _is_same(container: Any, items: Any) -> bool:
    if isinstance(container, np.ndarray):
        return container.tobytes() == items.tobytes()
    if isinstance(container, dict):
        return container.keys() == items.keys() and _is_same(list(container.values()), list(items.values()))
    return list(map(id, container)) == list(map(id, items))


class Snapshot:
    """What all the attributes, containers and arrays of some `parts` held when this was made."""

    __slots__ = ("_arrays", "_containers", "_slotted")  # With no __dict__, a trace does not enter it.

    def __init__(self, parts: Iterable[Any]) -> None:
        own = [part for part in parts if not isinstance(part, type | ModuleType | FunctionType | gym.Space)]
        own += [vars(part) for part in own if type(getattr(part, "__dict__", None)) is dict]
        self._arrays = [(part, part.copy()) for part in own if isinstance(part, np.ndarray) and part.flags.writeable]
        self._containers = [(part, part.copy()) for part in own if isinstance(part, dict | set | list | deque)]
        self._slotted = [(part, name, value) for part in own for name, value in slots_of(part).items()]

    @classmethod
    def of_copy(cls, env: Any, blueprint: Blueprint) -> "Snapshot":
        shared = parts_of(blueprint.build())
        return cls(part for key, part in parts_of(env).items() if key not in shared)

    def keep_changed(self) -> bool:
        """Forget all that is as it was, and say whether anything is left."""
        self._arrays = [pair for pair in self._arrays if not _is_same(*pair)]
        self._containers = [pair for pair in self._containers if not _is_same(*pair)]
        self._slotted = [slot for slot in self._slotted if getattr(*slot[:2], None) is not slot[2]]
        return bool(self._arrays or self._containers or self._slotted)

    def restore(self) -> None:
        for array, content in self._arrays:
            array[...] = content
        for container, items in self._containers:
            container.clear()
            (container.update if isinstance(container, dict | set) else container.extend)(items)
        for part, name, value in self._slotted:
            object.__setattr__(part, name, value)
