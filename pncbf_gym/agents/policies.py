"""Users' agents, plain functions or Stable-Baselines3 models. This is the one way to run one, on any system."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import RescaleAction

from pncbf_gym.agents.kinds import Agent, Observer, Policy
from pncbf_gym.agents.memory import Controller, Episodic
from pncbf_gym.agents.named import AGENT_NAMES, make_agent
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.env import SystemEnv
from pncbf_gym.envs.plant import observe
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.errors import InputError, warn
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.system import System
from pncbf_gym.simulation.layers import chain

_PROBES = 64  # An SB3 model is tried on this many of the system's envs, to see whether it needs statistics.


class Behind(NamedTuple):
    """An SB3 model with the wrappers behind which it acts.

    Attributes:
        model: The model or its file.
        wrappers: The layers of the env that was passed with it, or None to stand for one `RescaleAction`.
    """

    model: Any
    wrappers: list[object] | None


def with_wrappers_of(env: object, agent: object) -> object:
    """Pair an SB3 model with the wrappers of `env`. Any other agent is returned as it is."""
    if is_model(agent) and not isinstance(agent, Behind):
        return Behind(agent, chain(env))
    return agent


def is_model(agent: object) -> bool:
    """Return whether an agent is an SB3 model or its file."""
    is_file = isinstance(agent, str | os.PathLike) and agent not in AGENT_NAMES
    return is_file or hasattr(agent, "predict") or isinstance(agent, Behind)


def loaded(model: Any) -> Any:
    """Return an SB3 model, given the model or its file."""
    if not isinstance(model, str | os.PathLike):
        return model
    if not (Path(model).is_file() or Path(f"{model}.zip").is_file()):
        raise InputError(f"Unknown agent {model!r}. Use one of {', '.join(AGENT_NAMES)}, or an SB3 model's file.")
    from pncbf_gym.agents.trained.loading import load_model

    return load_model(model)


def _of_model(model: Any, system: System, vec_normalize: object, envs: VectorEnv | None) -> Policy | Observer:
    """Run an SB3 model on the observations of `envs`, or on the system's features if it was trained on those."""
    from pncbf_gym.agents.trained.agent import SB3Agent

    wrappers: list[object] | None = []
    if isinstance(model, Behind):
        model, wrappers = model
    model = loaded(model)
    ours = SystemVectorEnv(system, _PROBES)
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

    def policy(x: Array) -> Array:
        if not len(x):
            return np.empty((0, system.n_u))
        return system.clip(agent(observe(system, x), np.ones(len(x), bool), lambda: None))

    return policy


def _with_memory(controller: Controller, system: System) -> Observer | None:
    """Return an agent that copies the function for each episode, or None if the function has no memory."""
    try:
        copies = Episodic(controller, system)
        return Observer(copies) if copies.remembers(system.sample(np.random.default_rng(0), _PROBES // 4)) else None
    except Exception as error:  # What is wrong with its actions is reported when it acts.
        if hasattr(controller, "reset"):
            warn(f"The agent cannot be copied for each episode ({error}), so any memory of it is shared by all.")
        return None


def as_policy(
    controller: object, system: System, vec_normalize: object = None, envs: VectorEnv | None = None
) -> Policy | Observer:
    """Return a function from states to controls within the limits, or an `Observer` if states are not enough.

    `controller` is an SB3 model, the path of a saved one, or a function of one state or of a batch. `envs` are those
    on which it will act, unless they are the system's own.
    """
    if isinstance(controller, str) or is_model(controller):
        return _of_model(controller, system, vec_normalize, envs)
    if vec_normalize not in (None, False):
        raise InputError("vec_normalize belongs to an SB3 model, and none was given. Pass the model too.")
    if not callable(controller):
        raise InputError(f"The policy is {controller!r}. Pass a function of the state, an SB3 model or its file.")
    observer = _with_memory(controller, system)
    if observer is not None:
        return observer
    batched = _takes_batches(controller, system)

    def policy(x: Array) -> Array:
        if not len(x):
            return np.empty((0, system.n_u))
        u = controller(x.copy()) if batched else [as_floats(controller(row.copy()), "policy's action") for row in x]
        return system.clip(as_shaped(u, (len(x), system.n_u), "policy's action"))

    return policy


def _takes_batches(controller: Controller, system: System) -> bool:
    """Return whether a function gives the same actions for a batch of states as for each alone.

    The batch's length matches no other size, so that a function of one state cannot pass by luck.
    """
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
    agent: object,
    system: System,
    barrier: Barrier | None,
    seed: int,
    vec_normalize: object = None,
    envs: VectorEnv | None = None,
) -> Agent | Observer:
    """Return a fresh agent, given a name, a function of the state, an SB3 model or its file."""
    if isinstance(agent, str) and agent in AGENT_NAMES:
        return make_agent(agent, system, np.random.default_rng([seed, 1]), barrier)
    policy = as_policy(agent, system, vec_normalize, envs)
    if isinstance(policy, Observer):
        return policy
    return lambda x, step: policy(x)
