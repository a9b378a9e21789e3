"""The error for an env that cannot be copied, and the advice that suits that env."""

from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym.errors import InputError
from pncbf_gym.simulation.layers import chain
from pncbf_gym.simulation.snapshot.world.callers import INSIDE, frames_inside

LEARN_INSTEAD = "Use System.from_observations(env, h), which needs only reset and step"
MOST_OBSERVED = 128  # The numbers in an observation from which a model can be learned.

_SKIP = (
    "If the motion does not depend on it, skip it on copies: `from pncbf_gym import in_copy`, "
    "and put that code under `if not in_copy():`."
)


class Uncopyable(InputError):
    """An env holds something that cannot be copied, or its copy does something that cannot be absorbed.

    Attributes:
        cause: The part that is to blame, and why.
        repair: The advice that keeps the env on copies, which suits any h. It may be empty.
    """

    repair = ""

    @classmethod
    def advising(cls, cause: object, repair: str, otherwise: str) -> "Uncopyable":
        """Return the error whose remedy is the `repair`, if there is one, and then the way that needs no copy."""
        error = cls(cause, f"{repair} Otherwise: {otherwise}" if repair else otherwise)
        error.repair = repair
        return error


def images_in(space: gym.Space) -> list[gym.Space]:
    """Return the parts of an observation space that are images."""
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        parts = space.values() if isinstance(space, gym.spaces.Dict) else space
        return [image for part in parts for image in images_in(part)]
    is_image = isinstance(space, gym.spaces.Box) and len(space.shape) > 1 and space.dtype == np.uint8
    return [space] if is_image else []


def _can_be_learned(env: object) -> bool:
    space = getattr(env, "observation_space", None)
    if not isinstance(space, gym.Space) or not space.is_np_flattenable:
        return False
    return not images_in(space) and gym.spaces.flatdim(space) <= MOST_OBSERVED


def refusal(env: Any, cause: str, repair: str = "", layer: Any = None) -> Uncopyable:
    """Build the error, with each remedy that applies to `env`. `layer` is the wrapper or the env that is to blame."""
    if isinstance(layer, gym.Wrapper):
        name = type(layer).__name__
        repair = f"If {name} only watches, put it outside the filter: {name}(SafetyFilterWrapper(env, ...)). {repair}"
    if _can_be_learned(env):
        otherwise = f"{LEARN_INSTEAD}."
    else:
        otherwise = "Keep all that a step depends on in numbers, arrays and plain objects."
    return Uncopyable.advising(cause, repair.strip(), otherwise)


def refusal_of_act(act: str) -> Uncopyable:
    """Build the error for the copy in use, whose code has tried to do `act`, such as "read from a socket"."""
    env = INSIDE.copy.env if INSIDE.copy is not None else None
    layers = chain(env)
    for frame in frames_inside():
        owner = frame.f_locals.get("self")
        if owner is not None and any(owner is layer for layer in layers):
            cause = f"{type(owner).__name__}.{frame.f_code.co_name} tried to {act}, which a copy cannot do"
            return refusal(env, cause, _SKIP, owner)
    return refusal(env, f"A copy of {type(layers[-1]).__name__} tried to {act}, which a copy cannot do", _SKIP)
