"""Private copies of a user's env. Nothing here steps, resets or draws from the original."""

from collections import deque
from copy import deepcopy
from numbers import Real
from types import FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from pncbf_gym.errors import InputError
from pncbf_gym.generators import GENERATORS

# Windows and graphics contexts cannot be shared, and a copy never draws.
_DISPLAYS = ("render_mode", "mujoco_renderer", "screen", "surf", "clock", "viewer", "window")
_UNCHANGING = (Real, str, type, ModuleType, FunctionType, gym.Space, EnvSpec)


def single_env(env: Any) -> gym.Env[Any, Any]:
    """The unwrapped env, or one that stands for those of a vector env."""
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise InputError(f"{env!r} is no Gymnasium env. Pass the result of gym.make or gym.make_vec.")
    core: Any = env.unwrapped
    if isinstance(core, gym.Env):
        return core
    if hasattr(core, "envs"):
        return single_env(core.envs[0])
    if hasattr(core, "env_fns"):
        return single_env(core.env_fns[0]())
    if core.spec is None or core.spec.entry_point is None:
        raise InputError(f"{core} has no single env to copy. Pass one from gym.make.")
    single = gym.make(core.spec.id).unwrapped
    vars(single).update(
        {key: value for key, value in vars(core).items() if key in vars(single) and isinstance(value, Real)}
    )
    return single


class Blueprint:
    """An env's class and attributes as they were, from which copies are made.

    `copy.deepcopy` would build many envs anew from their arguments, and lose whatever was changed by hand.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self.kind, self._attributes = type(env), dict[str, Any]()
        memo: dict[int, Any] = {id(env): _ITSELF}
        for name, value in vars(env).items():
            try:
                self._attributes[name] = None if name in _DISPLAYS else deepcopy(value, memo)
            except Exception as error:  # An extension's object can refuse in any way.
                raise InputError(
                    f"{self.kind.__name__} cannot be copied, because of its attribute {name!r}: {error}. Give that "
                    "object a __deepcopy__, or describe the env by rough equations and use train(env, system=...)."
                ) from None

    def build(self) -> Any:
        env = object.__new__(self.kind)
        vars(env).update(deepcopy(self._attributes, {id(_ITSELF): env}))
        return env


class _Itself:
    """Stands where an env's attributes refer to the env."""

    def __reduce__(self) -> str:
        return "_ITSELF"


_ITSELF = _Itself()


def _slots(value: Any) -> dict[str, Any]:
    names = (name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()))
    return {name: getattr(value, name) for name in names if hasattr(value, name) and not name.startswith("__")}


def _parts(root: Any) -> dict[int, Any]:
    """All that an object leads to, by id."""
    found, waiting = {}, [root]
    while waiting:
        if id(value := waiting.pop()) not in found and not isinstance(value, _UNCHANGING):
            found[id(value)] = value
            if isinstance(value, dict | list | tuple | deque):
                waiting += value.values() if isinstance(value, dict) else value
            waiting += [getattr(value, "__dict__", ""), *_slots(value).values()]
    return found


class Snapshot:
    """What all the attributes, containers and arrays of a copy held when this was made, however deep they lie.

    Attributes:
        generators: The copy's random ones, which are not rewound.
    """

    __slots__ = ("_arrays", "_containers", "_slotted", "generators")  # With no __dict__, a trace does not enter it.

    def __init__(self, env: Any, blueprint: Blueprint) -> None:
        shared, parts = _parts(blueprint.build()), _parts(env)
        own = [part for key, part in parts.items() if key not in shared]
        self.generators = [part for part in parts.values() if isinstance(part, GENERATORS)]
        self._arrays = [(part, part.copy()) for part in own if isinstance(part, np.ndarray) and part.flags.writeable]
        self._containers = [(part, part.copy()) for part in own if isinstance(part, dict | set | list | deque)]
        self._slotted = [(part, name, value) for part in own for name, value in _slots(part).items()]

    def restore(self) -> None:
        for array, content in self._arrays:
            array[...] = content
        for container, items in self._containers:
            container.clear()
            (container.update if isinstance(container, dict | set) else container.extend)(items)
        for part, name, value in self._slotted:
            object.__setattr__(part, name, value)
