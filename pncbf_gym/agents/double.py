"""An agent's double, which can be asked what the agent would do. Its memory and its random numbers are its own."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from inspect import getattr_static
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
from pncbf_gym.generators import GENERATORS, GLOBALS, Streams
from pncbf_gym.inputs import as_floats
from pncbf_gym.models.system import System
from pncbf_gym.simulation.snapshot import Copy, Snapshot, Uncopyable
from pncbf_gym.simulation.snapshot.parts import walk

Ask = Callable[[object, Array], Array]  # It maps one env's observation and state to its action.

# Acting changes no weights, so a double shares the instances of these classes, which are listed by module.
_WEIGHTS = {
    "torch.nn": "Parameter",
    "torch.optim": "Optimizer",
    "stable_baselines3.common.policies": "BasePolicy",
    "stable_baselines3.common.base_class": "BaseAlgorithm",
    "stable_baselines3.common.vec_env": "VecEnv",
}
# The attributes that lead from an env, a model or a space to the generators that an agent may draw from.
_WAYS = ("env", "envs", "venv", "spaces", "_np_random", "action_space", "observation_space", "single_action_space")


def _shared_classes() -> tuple[type, ...]:
    """Return the classes whose instances a double shares with the agent."""
    weights = (getattr(sys.modules[module], name) for module, name in _WEIGHTS.items() if module in sys.modules)
    return System, Barrier, gym.Env, gym.vector.VectorEnv, *weights


def _towards_generators(value: object) -> Iterable[tuple[object, object]]:
    """Return the parts of a value in which a random generator may be found, each with its key."""
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, list | tuple):
        return enumerate(value)
    return [(name, getattr_static(value, name, None)) for name in _WAYS]


def _generators_in(shared: Iterable[object]) -> list[Any]:
    """Return the generators of some envs and models, and those of their spaces."""
    return [part for _, part in walk(enumerate(shared), _towards_generators) if isinstance(part, GENERATORS)]


@contextmanager
def _advising() -> Iterator[None]:
    """Give a refusal the remedy that suits an agent."""
    try:
        yield
    except Uncopyable as error:
        raise InputError(error.cause, "An agent is asked ahead on a copy. Leave agent= out.") from None


def _no_state() -> None:
    """Return no state, since a model acts on observations alone."""


class Double:
    """The double of a function of the state, or of a named agent. It is copied anew each time it is asked ahead."""

    def __init__(self, agent: Any) -> None:
        self._agent = agent
        self._batched = False
        self._scope: Any = None
        with self._copy():
            pass

    @contextmanager
    def _copy(self) -> Iterator[Copy]:
        """Yield a copy of the agent. Afterwards, put back the generators that it shares with the real one."""
        classes = _shared_classes()
        with _advising():
            snapshot = Snapshot(self._agent, self._scope, classes)
        self._scope = snapshot.scope
        shared = (each for each in snapshot.objects if isinstance(each, classes))
        streams = Streams([*GLOBALS, *_generators_in(shared)])
        try:
            yield Copy(snapshot)
        finally:
            streams.rewind()

    def __getstate__(self) -> dict[str, Any]:
        # The scope holds objects of this process, and the next snapshot finds it again.
        return vars(self) | {"_scope": None}

    def saw(self, observations: object, fresh: Array) -> None:
        """Take in what the agent has just acted on, in every env."""

    def _act(self, agent: Any, row: int, observation: object, x: Array) -> Array:
        """Return the action of a copy of the agent in the env with this `row`."""
        states = x[None] if self._batched else x
        try:
            return as_floats(agent(states.copy()), "agent's action").ravel()
        except Exception as error:  # A function of a batch can fail on one state in any way.
            if self._batched or isinstance(error, Uncopyable):
                raise
        self._batched = True
        return self._act(agent, row, observation, x)

    @contextmanager
    def asked(self, row: int) -> Iterator[Ask]:
        """Yield a function that gives the agent's next actions in one env, one after another."""
        with self._copy() as copy:

            def ask(observation: object, x: Array) -> Array:
                with _advising(), copy as agent:
                    return self._act(agent, row, observation, x)

            yield ask


class _OfModel(Double):
    """The double of anything that has `predict`. It is given a whole batch, since rounding depends on the size."""

    def __init__(self, model: Any, vec_normalize: object, env: Any) -> None:
        from pncbf_gym.agents.trained.agent import SB3Agent

        self._is_single = isinstance(env, gym.Env)
        self._count = getattr(env, "num_envs", 1)
        spaces = env
        if self._is_single:
            spaces = SimpleNamespace(single_observation_space=env.observation_space)
            spaces.single_action_space = env.action_space
        if vec_normalize is None:  # The statistics of a model that is learning change, so they are read each time.
            vec_normalize = getattr(model, "get_vec_normalize_env", lambda: None)() or False
        self._space = spaces.single_observation_space
        self._fresh = np.zeros(self._count, bool)
        super().__init__(SB3Agent(model, vec_normalize, spaces))

    def _batch(self, observation: object) -> object:
        """Repeat one env's observation for every env."""
        if isinstance(observation, np.ndarray):
            return observation[None].repeat(self._count, 0)
        empty: Any = create_empty_array(self._space, self._count)
        return concatenate(self._space, [observation] * self._count, empty)

    def saw(self, observations: object, fresh: Array) -> None:
        """A recurrent model's state is with the caller, so this keeps its own in step."""
        if not self._agent.remembers:
            return
        batch = self._batch(observations) if self._is_single else deepcopy(observations)
        with self._copy() as copy, copy as agent:
            agent(batch, fresh, _no_state)
        self._agent.memory = agent.memory
        self._agent.remembers = agent.memory is not None

    def _act(self, agent: Any, row: int, observation: object, x: Array) -> Array:
        return agent(self._batch(observation), self._fresh, _no_state)[row]


def double_of(agent: object, vec_normalize: object, env: object, barrier: Barrier) -> Double:
    """Return the double of an agent that acts on `env`, and is given as `evaluate` takes it."""
    if is_model(agent):
        return _OfModel(loaded(agent), vec_normalize, env)
    if isinstance(agent, str):
        named = make_agent(agent, barrier.system, np.random.default_rng(0), barrier)
        return Double(lambda x: named(x[None], 0))
    if not callable(agent):
        raise InputError(f"The agent is {agent!r}", "Pass a function of the state, an SB3 model or its file.")
    return Double(agent)
