"""An env as a function from a state and a control to the next state."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.models.actions import actions_of
from pncbf_gym.models.simulators.copies import Blueprint
from pncbf_gym.models.simulators.states import CLOCK, StateAccess


class Simulator(Transient):
    """Private copies of an unwrapped env. A state is the env's own, then what the step that led to it reported.

    Attributes:
        reports: The keys of the step's info that are part of the state.
        errors: What a restored copy was seen to get wrong in some steps, (N, size).
    """

    def __init__(self, env: gym.Env[Any, Any], get_state: Any, set_state: Any) -> None:
        self.actions, self._dtype = actions_of(env.action_space), np.dtype(env.action_space.dtype).type
        self.reports, self.errors = tuple[str, ...](), np.empty((0, 0))
        ready = Blueprint(env).build()
        ready.reset(seed=0)
        self.access, self.blueprint = StateAccess(ready, get_state, set_state), Blueprint(ready)
        # Counters and flags go back to their first values before each step, so that no step depends on another.
        self._flags = {key: value for key, value in vars(ready).items() if value is None or isinstance(value, Real)}

    @property
    def size(self) -> int:
        return self.access.size + len(self.reports)

    @cached_property
    def env(self) -> Any:
        return self.blueprint.build()

    @cached_property
    def _starter(self) -> Any:
        return self.blueprint.build()

    def action(self, u: Array) -> Any:
        return self.actions.traceable(u, self._dtype)

    def advance(self, env: Any, x: Array, u: Array) -> Array:
        """Put `env` into the state x, step it, and return its state."""
        self.access.restore(env, x)
        info = env.step(self.action(u))[-1]
        if self.access.physics and env.data.time < CLOCK:
            return np.full(self.size, np.nan)
        return self.reported(self.access.save(env), info)

    def step(self, x: Array, u: Array) -> Array:
        env = self.env
        for key, value in self._flags.items():
            setattr(env, key, value)
        return self.advance(env, x, u)

    def reported(self, own: Array, info: Mapping[str, Any]) -> Array:
        return np.concatenate((own, [info[key] for key in self.reports])) if self.reports else own

    def at_start(self, own: Array) -> Array:
        """The state of an env that no step has led to. Its reports are those of a step with the middle action."""
        if not self.reports:
            return own
        after = self.step(np.concatenate((own, np.zeros(len(self.reports)))), self.actions.centre)
        return np.concatenate((own, after[len(own) :]))

    def resets(self, rng: np.random.Generator, count: int) -> Array:
        env, states = self._starter, np.empty((count, self.size))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for row in range(count):
                env.reset(seed=None if row else int(rng.integers(2**31)))
                states[row] = self.at_start(self.access.save(env))
        return states
