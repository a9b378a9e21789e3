"""An env as a function from a state and a control to the next state."""

import threading
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.models.actions import actions_of
from pncbf_gym.models.simulators.copies import Blueprint, Snapshot
from pncbf_gym.models.simulators.reports import INFO, Reports
from pncbf_gym.models.simulators.states import StateAccess, is_mujoco

_TURN = threading.RLock()  # Threads share a simulator's copies, and Python would run only one at a time in any case.


def attributes_of(env: Any) -> Any:
    return lambda name: getattr(env, name, None)


class Simulator(Transient):
    """Private copies of an unwrapped env. A state is the env's own, then what the step that led to it reported.

    Attributes:
        engine: What a MuJoCo env needs besides, or None.
        has_masks: Whether the env has `action_masks()`.
    """

    def __init__(self, env: gym.Env[Any, Any], get_state: Any, set_state: Any) -> None:
        self.actions, self._dtype = actions_of(env.action_space), np.dtype(env.action_space.dtype).type
        self.has_masks = self.actions.choices is not None and callable(getattr(env, "action_masks", None))
        ready, self.reports = Blueprint(env).build(), Reports()
        ready.reset(seed=0)
        self.engine = None
        if is_mujoco(ready):
            from pncbf_gym.models.simulators.engine import Engine

            self.engine = Engine(ready)
        self.access, self.blueprint = StateAccess(ready, get_state, set_state), Blueprint(ready)

    @property
    def size(self) -> int:
        return self.access.size + len(self.reports.names)

    @cached_property
    def stepped(self) -> tuple[Any, Snapshot]:
        """The copy that `step` uses, and what it goes back to before each, so that no step depends on another."""
        env = self.blueprint.build()
        return env, Snapshot(env, self.blueprint)

    @cached_property
    def _starter(self) -> Any:
        return self.blueprint.build()

    def take_step(self, env: Any, u: Array, masked: bool = True) -> Any:
        """The result of a copy's step. In place of an action that it forbids, it gets the nearest that it allows."""
        action = self.actions.traceable(u, self._dtype)
        if masked and self.has_masks:
            action = self.actions.legal(action, env.action_masks())
        return env.step(action)

    def advance(self, env: Any, x: Array, u: Array, masked: bool = True) -> Array:
        """Put `env` into the state x, step it, and return its state, which is NaN if MuJoCo fails."""
        engine = self.engine
        try:
            if engine:
                engine.arm(env)
            self.access.restore(env, x)
            info = self.take_step(env, u, masked)[-1]
        except Exception as error:
            if not (engine and engine.recovers(env, error)):
                raise
            return np.full(self.size, np.nan)
        return np.full(self.size, np.nan) if engine and engine.has_failed(env) else self.state_of(env, info)

    def step(self, x: Array, u: Array, masked: bool = True) -> Array:
        with _TURN:
            env, snapshot = self.stepped
            snapshot.restore()
            if self.engine:
                self.engine.rewind(env)
            return self.advance(env, x, u, masked)

    def state_of(self, env: Any, info: Mapping[str, Any]) -> Array:
        """After a step that returned `info`."""
        own = self.access.save(env)
        if not self.reports.names:
            return own
        if all(kind == INFO for kind, _ in self.reports.places):  # This can be traced.
            return np.concatenate((own, [info[key] for key in self.reports.names]))
        return np.concatenate((own, self.reports.read(attributes_of(env), info)))

    def at_start(self, own: Array) -> Array:
        """The state of an env that no step has led to. Its reports are those of a step with the middle action."""
        if not self.reports.names:
            return own
        after = self.step(np.concatenate((own, np.zeros(len(self.reports.names)))), self.actions.centre)
        return np.concatenate((own, after[len(own) :]))

    def resets(self, rng: np.random.Generator, count: int) -> Array:
        env, states = self._starter, np.empty((count, self.size))
        with _TURN, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for row in range(count):
                env.reset(seed=None if row else int(rng.integers(2**31)))
                states[row] = self.at_start(self.access.save(env))
        return states
