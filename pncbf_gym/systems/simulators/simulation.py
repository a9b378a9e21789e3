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
from pncbf_gym.systems.actions import choices_of, control_limits
from pncbf_gym.systems.simulators.copies import Blueprint
from pncbf_gym.systems.simulators.states import CLOCK, StateAccess


class Simulation(Transient):
    """Private copies of an unwrapped env. A state is the env's own, then what the step that led to it reported.

    Attributes:
        reports: The keys of the step's info that are part of the state.
        choices: Every action as a row of controls if they are discrete, or else None.
        errors: What a restored copy was seen to get wrong in some steps, (N, size).
    """

    def __init__(self, env: gym.Env[Any, Any], get_state: Any, set_state: Any) -> None:
        self.space, self.limits = env.action_space, control_limits(env.action_space)
        self.choices, self.reports = choices_of(self.space), tuple[str, ...]()
        self.errors = np.empty((0, 0))
        self._ranges = [] if self.choices is None else [(int(a), int(b)) for a, b in zip(*self.limits, strict=True)]
        self._dtype, self._scalar = np.dtype(self.space.dtype).type, self.space.shape == ()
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
        """`as_actions` for one control, in a form that can be traced: a symbol takes a branch for each choice."""
        if not self._ranges:
            return np.array(u, dtype=self._dtype)
        whole = []
        for value, (choice, last) in zip(u, self._ranges, strict=True):
            while choice < last and value > choice + 0.5:
                choice += 1
            whole.append(choice)
        return whole[0] if self._scalar else np.array(whole, dtype=self._dtype)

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
        after = self.step(np.concatenate((own, np.zeros(len(self.reports)))), np.mean(self.limits, axis=0))
        return np.concatenate((own, after[len(own) :]))

    def resets(self, rng: np.random.Generator, count: int) -> Array:
        env, states = self._starter, np.empty((count, self.size))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for row in range(count):
                env.reset(seed=None if row else int(rng.integers(2**31)))
                states[row] = self.at_start(self.access.save(env))
        return states
