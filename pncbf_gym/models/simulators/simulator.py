"""An env as a function from a state, a control and a die to the next state. Training and the QP work on that.

The state may lack something that a rare step reads. So the shield does not: it starts from a `Mirror` of the real env.
"""

import sys
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.actions import actions_of
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.generators import GENERATORS, GLOBALS, Streams, borrowed_globals, reseed
from pncbf_gym.models.simulators.hidden import Hidden
from pncbf_gym.models.simulators.reports import INFO, REWARD, Reports
from pncbf_gym.models.simulators.states import StateAccess
from pncbf_gym.simulation.layers import MASKS, action_space_of, core_of
from pncbf_gym.simulation.snapshot import TURN, Copy, Snapshot
from pncbf_gym.simulation.snapshot.parts import Bookmark, parts_of


def generators_in(copy: Copy) -> list[Any]:
    return [part for part in parts_of([copy.env, copy.values], copy.shared) if isinstance(part, GENERATORS)]


def has_masks(env: Any) -> bool:
    return actions_of(action_space_of(env)).choices is not None and env.has_wrapper_attr(MASKS)


class _Rewinding:
    """A copy that goes back to the template before each step, so that no step depends on another."""

    def __init__(self, template: Snapshot) -> None:
        self.copy = Copy(template)
        self.env, self.generators = self.copy.env, generators_in(self.copy)
        self.bookmark = Bookmark(parts_of([self.env, self.copy.values], self.copy.shared))


class Simulator(Transient):
    """Private copies of an env. A state is the env's own, then its `hidden` numbers, then what a step reported.

    A die seeds every generator that a step may draw from. So the same die gives the same step, and none of the user's
    generators is read or moved.

    Attributes:
        template: The env after a reset.
        kind: The class of the unwrapped env.
        engine: What a MuJoCo env needs besides, or None.
        has_masks: Whether the env has `action_masks()`.
        draws, draws_globals: Whether a step draws from the env's generators, and from NumPy's or Python's own.
        typical: The die of a step that is given none.
        left_out: The classes of the user's wrappers that copies go without.
    """

    def __init__(self, env: Any, get_state: Any, set_state: Any, left_out: tuple[type, ...] = ()) -> None:
        space, self.left_out, self.has_masks = action_space_of(env), left_out, has_masks(env)
        self.actions, self._dtype = actions_of(space), np.dtype(space.dtype).type
        self.hidden, self.typical, self.engine, self.kind = Hidden(), 0, None, type(core_of(env))
        self.draws = self.draws_globals = False
        self.template = Snapshot(env)
        self.restart(0)
        if self.template.structs:
            from pncbf_gym.models.simulators.engine import engine_of

            with Copy(self.template) as tried, borrowed_globals():
                self.engine = engine_of(tried, lambda: [self.take_step(tried, self.actions.high) for _ in range(3)])
        with Copy(self.template) as ready:
            self.reports, self.access = Reports(self.engine), StateAccess(ready, self.engine, get_state, set_state)

    def restart(self, seed: int) -> None:
        """Make the template that of another reset."""
        with (copy := Copy(self.template)) as ready, borrowed_globals():
            self.begin(copy, seed)
            self.template = Snapshot(ready)
        for struct in self.template.structs:
            if hasattr(struct, "qacc_warmstart"):
                # The solver's first guess moves a step by about its tolerance. Without one, it depends on x alone.
                struct.qacc_warmstart = 0.0

    @property
    def own(self) -> int:
        """The entries of a state that a step reads."""
        return self.access.size + len(self.hidden.names)

    @property
    def names(self) -> list[str]:
        return [*self.access.names, *self.hidden.names, *self.reports.names]

    @property
    def version(self) -> str:
        return f"MuJoCo {sys.modules['mujoco'].__version__}" if self.access.physics else ""

    @cached_property
    def stepped(self) -> _Rewinding:
        return _Rewinding(self.template)

    @cached_property
    def _starter(self) -> Copy:
        return Copy(self.template)

    def begin(self, copy: Copy, seed: int) -> list[Any]:
        """Reset a copy that is in use, and return its generators."""
        with borrowed_globals():
            reseed([*GLOBALS, *generators_in(copy)], seed)
            copy.env.reset(seed=seed)
        if self.engine:
            self.engine.arm(copy.env)
        return generators_in(copy)

    def action_for(self, env: Any, u: Array, masked: bool) -> Any:
        """In place of an action that it forbids, an env gets the nearest that it allows."""
        action = self.actions.traceable(u, self._dtype)
        return self.actions.legal(action, env.get_wrapper_attr(MASKS)()) if masked else action

    def take_step(self, env: Any, u: Array, generators: Iterable[Any] = (), die: int = 0) -> Any:
        """The result of a copy's step."""
        action = self.action_for(env, u, self.has_masks)
        if not self.draws_globals:
            reseed(generators if self.draws else (), die)
            return env.step(action)
        streams = Streams(GLOBALS)
        try:
            reseed([*generators, *GLOBALS], die)
            return env.step(action)
        finally:
            streams.rewind()

    def restore(self, env: Any, x: Array) -> None:
        self.hidden.write(env, x[self.access.size :])
        self.access.restore(env, x)

    def advance(self, env: Any, x: Array, u: Array, generators: Iterable[Any] = (), die: int = 0) -> Array:
        """Put `env` into the state x, step it, and return its state, which is NaN if MuJoCo fails."""
        engine = self.engine
        try:
            if engine:
                engine.arm(env)
            self.restore(env, x)
            result = self.take_step(env, u, generators, die)
        except Exception as error:
            if not (engine and engine.has_failed(env, error)):
                raise
            return np.full(len(x), np.nan)
        return np.full(len(x), np.nan) if engine and engine.has_failed(env) else self.state_of(env, told(result))

    def step(self, x: Array, u: Array, die: int | None = None) -> Array:
        with TURN:
            stepped = self.stepped
            stepped.bookmark.go_back()
            for twin in stepped.copy.twins:
                twin.update()
            with stepped.copy:
                return self.advance(stepped.env, x, u, stepped.generators, self.typical if die is None else die)

    def random_step(self, x: Array, row: Array) -> Array:
        """The row is the control followed by the die."""
        return self.step(x, row[:-1], int(row[-1]))

    def forbids(self, x: Array, u: Array) -> bool:
        """Whether the env's masks do."""
        with Copy(self.template) as env:
            self.restore(env, x)
            return not np.array_equal(self.action_for(env, u, False), self.action_for(env, u, True))

    def save(self, env: Any) -> Array:
        own = self.access.save(env)
        return np.concatenate((own, self.hidden.read(env.get_wrapper_attr))) if self.hidden else own

    def state_of(self, env: Any, info: Mapping[str, Any]) -> Array:
        """After a step that `told` this."""
        own = self.save(env)
        if not self.reports.names:
            return own
        if all(kind == INFO for kind, _ in self.reports.places):  # This can be traced.
            return np.concatenate((own, [self.reports.number(info, key) for key in self.reports.names]))
        return np.concatenate((own, self.reports.read(env, info)))

    def at_start(self, own: Array, step: Any = None) -> Array:
        """The state of an env that no step has led to. Its reports are those of a `step(x, u)` with the middle action.

        Where h reads the reward of a discrete action, they are those of the action that earns most.
        """
        if not (names := self.reports.names):
            return own
        x, choices = np.concatenate((own, np.zeros(len(names)))), self.actions.choices
        tried = choices if choices is not None and REWARD in names else [self.actions.centre]
        reports = [(step or self.step)(x, u)[len(own) :] for u in tried]
        return np.concatenate((own, max(reports, key=lambda row: row[names.index(REWARD) if REWARD in names else 0])))

    def resets(self, rng: np.random.Generator, count: int) -> Array:
        states = np.empty((count, len(self.names)))
        with self._starter as env, warnings.catch_warnings(), borrowed_globals():
            warnings.simplefilter("ignore")
            reseed([*GLOBALS, *generators_in(self._starter)], seed := int(rng.integers(2**31)))
            for row in range(count):
                env.reset(seed=None if row else seed)
                states[row] = self.at_start(self.save(env))
        return states


def told(result: Any) -> dict[str, Any]:
    """The info of a step's result, with its reward."""
    return {**result[-1], REWARD: result[1]}
