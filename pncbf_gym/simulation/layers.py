"""An env among its wrappers: which of them a copy takes along, and which env stands for a vector env."""

from numbers import Real
from typing import Any

import gymnasium as gym

from pncbf_gym.compiled.tracing.stand_ins import STOCK, package_of
from pncbf_gym.errors import InputError

MASKS = "action_masks"


def chain(env: Any) -> list[Any]:
    """Each wrapper of an env, from the outside in, and then the env."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def core_of(env: Any) -> Any:
    """The innermost Gymnasium env. That of an adapter, such as robosuite's, calls something else `unwrapped`."""
    return chain(env)[-1]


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


def each_env(env: Any) -> list[gym.Env[Any, Any]]:
    """The same for all those of a vector env. Those of an async one are made again."""
    core = env.unwrapped if isinstance(env, gym.vector.VectorEnv) else None
    envs = getattr(core, "envs", None) or [make() for make in getattr(core, "env_fns", ())]
    return list(envs or [one_env(env)])


def single_env(env: Any) -> Any:
    return core_of(one_env(env))


def is_stock(layer: Any) -> bool:
    """Whether it is a wrapper or an env of a package whose code is known, with none of its methods replaced."""
    return package_of(type(layer)) in STOCK and "step" not in vars(layer)


def changes_actions(layer: Any) -> bool:
    """A `ClipAction` leaves those of the filter as they are."""
    return isinstance(layer, gym.ActionWrapper) and type(layer) is not gym.wrappers.ClipAction


def action_space_of(env: Any) -> gym.Space[Any]:
    """That under any `ClipAction`, which shows an infinite one."""
    clips = [layer for layer in chain(env) if type(layer) is gym.wrappers.ClipAction]
    return (clips[-1].env if clips else env).action_space  # type: ignore[no-any-return]


def copied_part(env: Any, left_out: tuple[type, ...] = ()) -> Any:
    """The env up to the outermost wrapper that could change what a reset or a step does.

    One outside a filter cannot, since it only chooses what the filter is asked.
    """
    *wrappers, part = chain(env)
    for layer in reversed(wrappers):
        if changes_actions(layer) or package_of(type(layer)) == "pncbf_gym":
            break
        if (not is_stock(layer) or MASKS in vars(layer) or hasattr(type(layer), MASKS)) and type(layer) not in left_out:
            part = layer
    return part


def steps_alone(env: Any) -> bool:
    """Whether no wrapper of it runs code of the user's in a step."""
    return all(
        is_stock(layer) or (type(layer).step is gym.Wrapper.step and "step" not in vars(layer))
        for layer in chain(env)[:-1]
    )
