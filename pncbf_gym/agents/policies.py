"""Users' agents, plain functions or Stable-Baselines3 models. This is the one way to run one, on any system."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import RescaleAction

from pncbf_gym.agents.kinds import Agent, Observer, Policy
from pncbf_gym.agents.memory import Episodic
from pncbf_gym.agents.named import AGENT_NAMES, make_agent
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.env import SystemEnv
from pncbf_gym.envs.plant import observe
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.errors import InputError, PncbfWarning
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.system import System
from pncbf_gym.simulation.layers import chain

_PROBES = 64


class Behind(NamedTuple):
    """An SB3 model or its file, and the layers of the env that was passed with it, or None for a `RescaleAction`."""

    model: Any
    wrappers: list[Any] | None


def with_wrappers_of(env: Any, agent: Any) -> Any:
    return Behind(agent, chain(env)) if is_model(agent) and not isinstance(agent, Behind) else agent


def is_model(agent: Any) -> bool:
    """Whether an agent is an SB3 model or its file."""
    is_file = isinstance(agent, str | os.PathLike) and agent not in AGENT_NAMES
    return is_file or hasattr(agent, "predict") or isinstance(agent, Behind)


def loaded(model: Any) -> Any:
    """An SB3 model, from its file if it is one."""
    if not isinstance(model, str | os.PathLike):
        return model
    if not (Path(model).is_file() or Path(f"{model}.zip").is_file()):
        raise InputError(f"Unknown agent {model!r}. Use one of {', '.join(AGENT_NAMES)}, or an SB3 model's file.")
    from pncbf_gym.agents.trained.loading import load_model

    return load_model(model)


def _of_model(model: Any, system: System, vec_normalize: Any, envs: VectorEnv | None) -> Policy | Observer:
    from pncbf_gym.agents.trained.agent import SB3Agent

    model, wrappers = model if isinstance(model, Behind) else (model, [])
    model, ours = loaded(model), SystemVectorEnv(system, _PROBES)
    space = getattr(model, "observation_space", None)
    if wrappers is None:
        wrappers = [RescaleAction(SystemEnv(system), model.action_space.low, model.action_space.high)]
    if envs is not None and (space == envs.single_observation_space or space != ours.single_observation_space):
        agent = SB3Agent(model, vec_normalize, envs, wrappers)
        return Observer(lambda world, fresh: agent(world.observations(), fresh, world.masks))
    if space != ours.single_observation_space:
        system.model.refuse_observer()
    agent = SB3Agent(model, vec_normalize, ours, wrappers)  # It was trained on the system's features.
    if agent.remembers:
        return Observer(lambda world, fresh: agent(observe(system, world.readings()), fresh, world.masks))
    nothing = np.empty((0, system.n_u))
    return lambda x: system.clip(agent(observe(system, x), np.ones(len(x), bool), lambda: None)) if len(x) else nothing


def _with_memory(controller: Callable[[Array], Any], system: System) -> Observer | None:
    try:
        copies = Episodic(controller, system)
        return Observer(copies) if copies.remembers(system.sample(np.random.default_rng(0), _PROBES // 4)) else None
    except Exception as error:  # What is wrong with its actions is reported when it acts.
        if hasattr(controller, "reset"):
            message = f"The agent cannot be copied for each episode ({error}), so any memory of it is shared by all."
            warnings.warn(message, PncbfWarning, stacklevel=2)
        return None


def as_policy(
    controller: Any, system: System, vec_normalize: Any = None, envs: VectorEnv | None = None
) -> Policy | Observer:
    """States (N, n_x) to controls (N, n_u) within the limits, or an `Observer` if the states are not enough.

    `controller` is an SB3 model, the path of a saved one, or a function of one state or of a batch. `envs` are those
    on which it will act, unless they are the system's own.
    """
    if isinstance(controller, str) or is_model(controller):
        return _of_model(controller, system, vec_normalize, envs)
    if vec_normalize not in (None, False):
        raise InputError("vec_normalize belongs to an SB3 model, and none was given. Pass the model too.")
    if not callable(controller):
        raise InputError(f"The policy is {controller!r}. Pass a function of the state, an SB3 model or its file.")
    if observer := _with_memory(controller, system):
        return observer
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


def resolve_agent(
    agent: Any, system: System, barrier: Barrier | None, seed: int, vec_normalize: Any = None, envs: Any = None
) -> Agent | Observer:
    """A fresh agent from a name, a function of the state, an SB3 model or its file."""
    if isinstance(agent, str) and agent in AGENT_NAMES:
        return make_agent(agent, system, np.random.default_rng([seed, 1]), barrier)
    policy = as_policy(agent, system, vec_normalize, envs)
    return policy if isinstance(policy, Observer) else lambda x, step: policy(x)
