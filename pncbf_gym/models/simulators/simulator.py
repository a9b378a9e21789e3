"""An env as a function from a state, a control and a die to the next state."""

import threading
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.generators import GLOBALS, Streams, borrowed_globals, reseed
from pncbf_gym.models.actions import actions_of
from pncbf_gym.models.simulators.copies import Blueprint, Snapshot, generators_in
from pncbf_gym.models.simulators.hidden import Hidden
from pncbf_gym.models.simulators.parts import chain
from pncbf_gym.models.simulators.reports import INFO, REWARD, Reports
from pncbf_gym.models.simulators.states import StateAccess, physics_in

_TURN = threading.RLock()  # Threads share a simulator's copies, and Python would run only one at a time in any case.


def attributes_of(env: Any) -> Any:
    return env.get_wrapper_attr


class _Copy:
    """An env, its generators, and what it goes back to before each step, so that no step depends on another."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.env = blueprint.build()
        self.generators, self.snapshot = generators_in(self.env), Snapshot.of_copy(self.env, blueprint)


class Simulator(Transient):
    """Private copies of an env. A state is the env's own, then its `hidden` numbers, then what a step reported.

    A die seeds every generator that a step may draw from. So the same die gives the same step, and none of the user's
    generators is read or moved.

    Attributes:
        engine: What a MuJoCo env needs besides, or None.
        has_masks: Whether the env has `action_masks()`.
        draws, draws_globals: Whether a step draws from the env's generators, and from NumPy's or Python's own.
        typical: The die of a step that is given none.
    """

    def __init__(self, blueprint: Blueprint, get_state: Any, set_state: Any) -> None:
        ready: gym.Env[Any, Any] = blueprint.build()
        self.actions, self._dtype = actions_of(ready.action_space), np.dtype(ready.action_space.dtype).type
        self.has_masks = self.actions.choices is not None and ready.has_wrapper_attr("action_masks")
        self.hidden, self.typical, self.engine = Hidden(), 0, None
        self.draws = self.draws_globals = False
        self.begin(ready, 0)
        if physics := physics_in(ready):
            from pncbf_gym.models.simulators.engine import Engine

            self.engine = Engine(ready, physics)
        self.reports, self.access = Reports(physics), StateAccess(ready.unwrapped, get_state, set_state)
        self.blueprint = Blueprint(ready, chain(ready)[:-1])

    @property
    def own(self) -> int:
        """The entries of a state that a step reads."""
        return self.access.size + len(self.hidden.names)

    @property
    def names(self) -> list[str]:
        return [*self.access.names, *self.hidden.names, *self.reports.names]

    @cached_property
    def stepped(self) -> _Copy:
        return _Copy(self.blueprint)

    @cached_property
    def _starter(self) -> Any:
        return self.blueprint.build()

    def begin(self, env: Any, seed: int) -> list[Any]:
        """Reset a copy, and return its generators."""
        with borrowed_globals():
            reseed([*GLOBALS, *generators_in(env)], seed)
            env.reset(seed=seed)
        if self.engine:
            self.engine.arm(env)
        return generators_in(env)

    def take_step(self, env: Any, u: Array, generators: list[Any], die: int, masked: bool = True) -> Any:
        """The result of a copy's step. In place of an action that it forbids, it gets the nearest that it allows."""
        action = self.actions.traceable(u, self._dtype)
        if masked and self.has_masks:
            action = self.actions.legal(action, env.get_wrapper_attr("action_masks")())
        if not self.draws_globals:
            reseed(generators if self.draws else (), die)
            return env.step(action)
        streams = Streams(GLOBALS)
        try:
            reseed([*generators, *GLOBALS], die)
            return env.step(action)
        finally:
            streams.rewind()

    def advance(self, env: Any, x: Array, u: Array, generators: list[Any], die: int, masked: bool = True) -> Array:
        """Put `env` into the state x, step it, and return its state, which is NaN if MuJoCo fails."""
        engine = self.engine
        try:
            if engine:
                engine.arm(env)
            self.hidden.write(env, x[self.access.size :])
            self.access.restore(env.unwrapped, x)
            result = self.take_step(env, u, generators, die, masked)
        except Exception as error:
            if not (engine and engine.recovers(env, error)):
                raise
            return np.full(len(x), np.nan)
        return np.full(len(x), np.nan) if engine and engine.has_failed(env) else self.state_of(env, told(result))

    def step(self, x: Array, u: Array, masked: bool = True, die: int | None = None) -> Array:
        with _TURN:
            copy = self.stepped
            copy.snapshot.restore()
            if self.engine:
                self.engine.rewind(copy.env)
            return self.advance(copy.env, x, u, copy.generators, self.typical if die is None else die, masked)

    def random_step(self, x: Array, row: Array) -> Array:
        """The row is the control followed by the die."""
        return self.step(x, row[:-1], die=int(row[-1]))

    def save(self, env: Any) -> Array:
        own = self.access.save(env.unwrapped)
        return np.concatenate((own, self.hidden.read(attributes_of(env)))) if self.hidden else own

    def state_of(self, env: Any, info: Mapping[str, Any]) -> Array:
        """After a step that `told` this."""
        own = self.save(env)
        if not self.reports.names:
            return own
        if all(kind == INFO for kind, _ in self.reports.places):  # This can be traced.
            return np.concatenate((own, [info[key] for key in self.reports.names]))
        return np.concatenate((own, self.reports.read(attributes_of(env), info)))

    def at_start(self, own: Array) -> Array:
        """The state of an env that no step has led to. Its reports are those of a step with the middle action.

        Where h reads the reward of a discrete action, they are those of the action that earns most.
        """
        if not (names := self.reports.names):
            return own
        x, choices = np.concatenate((own, np.zeros(len(names)))), self.actions.choices
        tried = choices if choices is not None and REWARD in names else [self.actions.centre]
        reports = [self.step(x, u)[len(own) :] for u in tried]
        return np.concatenate((own, max(reports, key=lambda row: row[names.index(REWARD) if REWARD in names else 0])))

    def resets(self, rng: np.random.Generator, count: int) -> Array:
        env, states = self._starter, np.empty((count, len(self.names)))
        with _TURN, warnings.catch_warnings(), borrowed_globals():
            warnings.simplefilter("ignore")
            reseed([*GLOBALS, *generators_in(env)], seed := int(rng.integers(2**31)))
            for row in range(count):
                env.reset(seed=None if row else seed)
                states[row] = self.at_start(self.save(env))
        return states


def told(result: Any) -> dict[str, Any]:
    """The info of a step's result, with its reward."""
    return {**result[-1], REWARD: result[1]}
