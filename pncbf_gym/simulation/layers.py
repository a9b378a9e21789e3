"""An env among its wrappers: which of them a copy takes along, and which env stands for a vector env."""

from numbers import Real
from typing import Any

import gymnasium as gym

from pncbf_gym.actions import actions_of
from pncbf_gym.compiled.tracing.stand_ins import STOCK, package_of
from pncbf_gym.errors import InputError

MASKS = "action_masks"
Env = gym.Env[Any, Any]


def chain(env: Any) -> list[Any]:
    """Return each wrapper of an env, from the outside in, and then the env."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def core_of(env: Any) -> Any:
    """Return the innermost Gymnasium env. `unwrapped` may go past that, as on robosuite's adapter."""
    return chain(env)[-1]


def one_env(env: Any) -> Env:
    """Return a single env as it is, or else one env, with its wrappers, that stands for all of a vector env."""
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


def each_env(env: Any) -> list[Env]:
    """Return every env of a vector env, or a list of a single env. An async vector env's are made anew here."""
    core = env.unwrapped if isinstance(env, gym.vector.VectorEnv) else None
    envs = getattr(core, "envs", None) or [make() for make in getattr(core, "env_fns", ())]
    return list(envs or [one_env(env)])


def single_env(env: Any) -> Any:
    """Return `one_env` without its wrappers."""
    return core_of(one_env(env))


def is_stock(layer: Env) -> bool:
    """Return whether a wrapper or an env is of a package whose code is known, and still has its class's `step`."""
    return package_of(type(layer)) in STOCK and "step" not in vars(layer)


def changes_actions(layer: Env) -> bool:
    """Return whether a layer is an action wrapper. A `ClipAction` leaves the filter's actions as they are."""
    return isinstance(layer, gym.ActionWrapper) and type(layer) is not gym.wrappers.ClipAction


def without_action_wrappers(env: Env) -> Env:
    """Return the part of an env that lies inside all of its action wrappers."""
    inside = [layer.env for layer in chain(env) if changes_actions(layer)]
    return inside[-1] if inside else env


def _has_own_actions(layer: Any) -> bool:
    return type(layer) is not gym.wrappers.ClipAction and layer.action_space is not layer.env.action_space


def action_space_of(env: Env) -> gym.Space[Any]:
    """Return the env's action space. A `ClipAction` shows an infinite one, so the space under it counts."""
    *wrappers, core = chain(env)
    for layer in wrappers:
        if _has_own_actions(layer):
            return layer.action_space  # type: ignore[no-any-return]
    return core.action_space  # type: ignore[no-any-return]


def has_masks(env: Env) -> bool:
    """Return whether the env has discrete actions, and says which of them it allows."""
    return actions_of(action_space_of(env)).choices is not None and env.has_wrapper_attr(MASKS)


def copied_part(env: Env, left_out: tuple[type, ...] = ()) -> Env:
    """Return the env up to the outermost wrapper that could change what a reset or a step does.

    A wrapper outside a filter cannot, since it only chooses what the filter is asked.
    """
    *wrappers, part = chain(env)
    for layer in reversed(wrappers):
        if package_of(type(layer)) == "pncbf_gym":
            break
        has_own_masks = MASKS in vars(layer) or hasattr(type(layer), MASKS)
        bears_on_actions = changes_actions(layer) or _has_own_actions(layer) or has_own_masks
        if (bears_on_actions or not is_stock(layer)) and type(layer) not in left_out:
            part = layer
    return part  # type: ignore[no-any-return]


def acting_wrapper(env: Env) -> Env | None:
    """Return a wrapper that changes the env's actions or runs code of the user's in a step, if there is one."""
    for layer in chain(env)[:-1]:
        passes_on = type(layer).step is gym.Wrapper.step and "step" not in vars(layer)
        if changes_actions(layer) or not (passes_on or is_stock(layer)):
            return layer  # type: ignore[no-any-return]
    return None
