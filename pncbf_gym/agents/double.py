"""An agent's double, which can be asked what the agent would do. Its memory and its random numbers are its own."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from pncbf_gym.agents.named import make_agent
from pncbf_gym.agents.policies import is_model, loaded
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.errors import InputError
from pncbf_gym.generators import borrowed_globals
from pncbf_gym.inputs import as_floats
from pncbf_gym.models.system import System
from pncbf_gym.simulation.snapshot import Copy, Snapshot

Ask = Callable[[Any, Array], Array]  # From one env's observation and state to its action.
_WEIGHTS = {"torch.nn": "Parameter", "torch.optim": "Optimizer", "stable_baselines3.common.policies": "BasePolicy"}
_WEIGHTS |= {"stable_baselines3.common.base_class": "BaseAlgorithm", "stable_baselines3.common.vec_env": "VecEnv"}


class Double:
    """Of a function of the state, or of a named agent. It is copied anew each time that it is asked ahead."""

    def __init__(self, agent: Any) -> None:
        self._agent, self._batched = agent, False
        self._scope: Any = None
        with self._copy():
            pass

    @contextmanager
    def _copy(self) -> Iterator[Any]:
        """Acting changes no weights, so those are shared."""
        weights = (getattr(sys.modules[module], name) for module, name in _WEIGHTS.items() if module in sys.modules)
        try:
            snapshot = Snapshot(self._agent, self._scope, (System, Barrier, gym.Env, gym.vector.VectorEnv, *weights))
        except InputError as error:
            raise InputError(error.cause, "An agent is asked ahead on a copy. Leave agent= out.") from None
        self._scope = snapshot.scope
        with Copy(snapshot) as agent, borrowed_globals():
            yield agent

    def saw(self, observations: Any, fresh: Array) -> None:
        """Take in what the agent has just acted on, in every env."""

    @contextmanager
    def asked(self, row: int) -> Iterator[Ask]:
        """About the next steps of one env."""

        def ask(observation: Any, x: Array) -> Array:
            try:
                return as_floats(agent(x[None].copy() if self._batched else x.copy()), "agent's action").ravel()
            except Exception:  # A function of a batch can fail on one state in any way.
                if self._batched:
                    raise
                self._batched = True
                return ask(observation, x)

        with self._copy() as agent:
            yield ask


class _OfModel(Double):
    """Of anything that has `predict`. It is asked about a whole batch, since a network rounds by the batch's size."""

    def __init__(self, model: Any, vec_normalize: Any, env: Any) -> None:
        from pncbf_gym.agents.trained.agent import SB3Agent

        self._count, spaces = getattr(env, "num_envs", 1), env
        if isinstance(env, gym.Env):
            spaces = SimpleNamespace(single_observation_space=env.observation_space)
            spaces.single_action_space = env.action_space
        if vec_normalize is None:  # Those of a model that is learning change, so they are read as they then are.
            vec_normalize = getattr(model, "get_vec_normalize_env", lambda: None)() or False
        self._space, self._fresh = spaces.single_observation_space, np.zeros(self._count, bool)
        super().__init__(SB3Agent(model, vec_normalize, spaces))
        self._is_single = isinstance(env, gym.Env)

    def _batch(self, observation: Any) -> Any:
        if isinstance(observation, np.ndarray):
            return observation[None].repeat(self._count, 0)
        empty: Any = create_empty_array(self._space, self._count)
        return concatenate(self._space, [observation] * self._count, empty)

    def saw(self, observations: Any, fresh: Array) -> None:
        """A recurrent model's state is with the caller, so this keeps its own in step."""
        if self._agent.remembers:
            with self._copy() as agent:
                agent(self._batch(observations) if self._is_single else deepcopy(observations), fresh, lambda: None)
            self._agent.memory, self._agent.remembers = agent.memory, agent.memory is not None

    @contextmanager
    def asked(self, row: int) -> Iterator[Ask]:
        with self._copy() as agent:
            yield lambda observation, x: agent(self._batch(observation), self._fresh, lambda: None)[row]


def double_of(agent: Any, vec_normalize: Any, env: Any, barrier: Barrier) -> Double:
    """For an agent as `evaluate` takes it, which acts on `env`."""
    if is_model(agent):
        return _OfModel(loaded(agent), vec_normalize, env)
    if isinstance(agent, str):
        named = make_agent(agent, barrier.system, np.random.default_rng(0), barrier)
        return Double(lambda x: named(x[None], 0))
    if not callable(agent):
        raise InputError(f"The agent is {agent!r}", "Pass a function of the state, an SB3 model or its file.")
    return Double(agent)
