"""Users' controllers, plain functions or Stable-Baselines3 models, as functions of a batch of states."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.episodes.agents import AGENT_NAMES, make_agent
from pncbf_gym.episodes.running import Agent
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.system import System


def as_policy(controller: Any, system: System, vec_normalize: Any = None) -> Callable[[Array], Array]:
    """States (N, n_x) to controls (N, n_u) within the limits.

    `controller` is an SB3 model, the path of a saved one, or a function of one state or of a batch.
    """
    if isinstance(controller, str | os.PathLike) or hasattr(controller, "predict"):
        if system.model.make_env is not None:
            raise InputError(
                f"An SB3 model acts on {system.name}'s observations, which its state alone does not give. Pass a "
                "function of the state that builds the observation and calls model.predict."
            )
        from pncbf_gym.sb3.policy import SB3Policy

        controller = SB3Policy(controller, system, vec_normalize)
    elif vec_normalize is not None:
        raise InputError("vec_normalize belongs to an SB3 model, and none was given. Pass the model too.")
    if not callable(controller):
        raise InputError(f"The policy is {controller!r}. Pass a function of the state, an SB3 model or its file.")
    batched = _takes_batches(controller, system)

    def policy(x: Array) -> Array:
        if not len(x):
            return np.empty((0, system.n_u))
        u = controller(x.copy()) if batched else [as_floats(controller(row.copy()), "policy's action") for row in x]
        return system.clip(as_shaped(u, (len(x), system.n_u), "policy's action"))

    return policy


def _takes_batches(controller: Callable[[Array], Any], system: System) -> bool:
    """Try a batch whose length matches no other size, so that a function of one state cannot pass by luck."""
    x = system.sample(np.random.default_rng(0), system.n_x + system.n_u + 1)
    try:
        together = as_shaped(controller(x.copy()), (len(x), system.n_u), "action")
    except Exception:  # A function of one state can fail on a batch in any way.
        return False
    try:
        apart = as_shaped([as_floats(controller(row.copy()), "action") for row in x], together.shape, "action")
    except Exception:
        return True
    return bool(np.allclose(together, apart, rtol=1e-4, atol=1e-5))


def resolve_agent(agent: Any, system: System, barrier: Barrier | None, seed: int, vec_normalize: Any = None) -> Agent:
    """A fresh agent from a name, a function of the state, an SB3 model or its file."""
    if isinstance(agent, str) and agent in AGENT_NAMES:
        return make_agent(agent, system, np.random.default_rng([seed, 1]), barrier)
    if isinstance(agent, str | os.PathLike) and not (Path(agent).is_file() or Path(f"{agent}.zip").is_file()):
        raise InputError(f"Unknown agent {agent!r}. Use one of {', '.join(AGENT_NAMES)}, or an SB3 model's file.")
    policy = as_policy(agent, system, vec_normalize)
    return lambda x, step: policy(x)
