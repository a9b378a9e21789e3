"""Private copies of a user's env. Nothing here steps, resets or draws from the original."""

from copy import deepcopy
from numbers import Real
from typing import Any

import gymnasium as gym

from pncbf_gym.errors import InputError

# Windows and graphics contexts cannot be shared, and a copy never draws.
_DISPLAYS = ("render_mode", "mujoco_renderer", "screen", "surf", "clock", "viewer", "window")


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
