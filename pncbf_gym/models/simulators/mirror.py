"""One of the user's real envs: where it is, where each of its steps has led, and copies that go on from there.

A mirror lives in the process of its env, which may be a worker of a vector env. So it takes and returns only data.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.generators import GLOBALS, Streams, reseed
from pncbf_gym.limits.markers import show_limits
from pncbf_gym.models.known import Rule
from pncbf_gym.models.simulators.private import PrivateEnv
from pncbf_gym.models.simulators.shortcuts import Check
from pncbf_gym.models.simulators.simulator import Simulator, generators_in, has_masks, told
from pncbf_gym.models.simulators.states import flat
from pncbf_gym.simulation.layers import MASKS, chain, copied_part, core_of
from pncbf_gym.simulation.snapshot import Copy, Snapshot

StateSource = str | Callable[[Any], Any] | None


class Layout(NamedTuple):
    """How a system's state is read from an env.

    Attributes:
        width: Of the states that an env gives.
        obstacles: From an env's `get_wrapper_attr` to the states of its obstacles, which come before the reports.
        by_frame: Whether the limits hold in every frame of the physics, and not only at the end of a step.
        is_model: Whether the fast model is known to step as an env does.
    """

    simulator: Simulator
    width: int
    obstacles: Callable[[Any], Array] | None
    rule: Rule | None
    by_frame: bool
    is_model: Check


class Sight(NamedTuple):
    """An env as it stands. If it is the model, `physics` is its MjData, `paused`, in which a force may be applied.

    It `is_touched` if MuJoCo's data, or whether it is the model, has changed since its last step.
    """

    x: Array
    masks: Any
    is_model: bool
    physics: Array | None = None
    is_pushed: bool = False
    is_touched: bool = False


class Passage(NamedTuple):
    """The `states` (frames, n_x) of a step, of which the last is its end. `broke` is the env's own verdict on it."""

    states: Array
    broke: bool


class Mirror:
    """`source` is the user's way to read the env's own state, if there is one."""

    def __init__(self, env: Any, layout: Layout, source: StateSource = None) -> None:
        self._simulator, self._layout, self._source = (simulator := layout.simulator), layout, source
        # What a private env's code finds in its globals is there only while that env is in use.
        self._in_use: Any = next((each.copy for each in chain(env) if isinstance(each, PrivateEnv)), nullcontext())
        self._whole = env.env if isinstance(env, PrivateEnv) else env
        self._env = env = copied_part(env, simulator.left_out)
        kinds = type(core_of(env)), simulator.kind
        self._is_copied, self._has_masks = issubclass(*kinds) or issubclass(*kinds[::-1]), has_masks(env)
        self._engine = simulator.engine if self._is_copied else None
        self._steppers = self._engine and layout.by_frame and self._engine.steppers(list(map(type, chain(env))))
        self._is_model = copy(layout.is_model)  # It keeps views of one env's model.
        self._last, self._scope = np.empty(0), None
        self._snapshot: Snapshot | None = None
        self._copy: Any = None
        self._scout: Any = None
        self._scouts_scope: Any = None
        self._left: tuple[bytes | None, bool] = None, False
        self._passage: Passage | None = None
        self._disarm: Callable[[], Any] = int

    def copies(self) -> bool:
        """False for an env of another kind than the simulator's, such as the real robot. That is only read."""
        return self._is_copied

    def show(self, limits: Any) -> None:
        show_limits(core_of(self._env), limits)

    def _own(self, env: Any, source: StateSource) -> Array:
        """The state without its reports."""
        simulator, obstacles = self._simulator, self._layout.obstacles
        if source is None:
            own = simulator.access.save(env)
        elif callable(source) or env.has_wrapper_attr(source):
            state = source(env.unwrapped) if callable(source) else env.get_wrapper_attr(source)
            own = flat(state() if callable(state) else state)
        else:
            raise InputError(
                f"The env has no attribute {source!r}. Pass read_state=: a name, or a function of the env."
            )
        if not (simulator.hidden or obstacles):
            return own
        try:
            hidden = simulator.hidden.read(env.get_wrapper_attr)
        except (AttributeError, LookupError) as error:
            raise InputError(
                f"The system needs the env's {', '.join(simulator.hidden.names[:3])}, which this one lacks ({error}). "
                "Put the filter outside the wrappers that its system was made with."
            ) from None
        return np.concatenate((own, hidden, obstacles(env.get_wrapper_attr) if obstacles else ()))

    def _reached(self, env: Any, result: Any, source: StateSource) -> Array:
        """The whole state after a step that gave this `result`."""
        own, reports = self._own(env, source), self._simulator.reports
        return np.concatenate((own, reports.read(env, told(result)))) if reports.names else own

    def _stepped(self, env: Any, step: Callable[[], Any], source: StateSource) -> tuple[Any, Array]:
        """The result of a step of the env or of a copy, and the states of a `Passage`."""
        simulator, frames = self._simulator, list[Array]()
        reports, named = simulator.reports, simulator.reports.of_physics() if self._steppers else []
        watching: AbstractContextManager[None] = nullcontext()
        if self._engine and self._steppers:
            parts = [simulator.access.reader(env), *(reports.reader(each, env) for each in named)]

            def note() -> None:
                frames.append(np.concatenate([piece for part in parts for piece in part()]))

            watching = self._engine.each_frame(env, self._steppers, note)
        with watching:
            result = step()
        x = self._reached(env, result, source)
        if not frames:
            return result, x[None]
        states, places = x[None].repeat(len(frames) + 1, axis=0), np.arange(len(x))
        reported = (places[-len(reports.names) :][reports.places[each]] for each in named)
        states[:-1, np.concatenate((places[: simulator.access.size], *reported))] = frames
        return result, states

    def _paused(self) -> Array:
        return self._engine.paused(self._env) if self._engine else np.empty(0)

    def look(self) -> Sight:
        env, simulator, self._snapshot = self._env, self._simulator, None
        self._disarm()  # It has been reset in place of a step.
        with self._in_use:
            x = own = self._own(env, self._source)
            is_model = self._is_copied and self._has_masks == simulator.has_masks and self._is_model(env)
            masks = env.get_wrapper_attr(MASKS)() if self._has_masks else None
        if is_new := own.tobytes() != self._last[: len(own)].tobytes():  # As after a reset, which may change any asset.
            self._last, self._copy, self._scout = own, None, None
        if simulator.reports.names:
            if is_new:
                start = simulator.at_start(own[: simulator.own], self._first_step if self._is_copied else None)
                self._last = np.concatenate((own, start[simulator.own :]))
            x = self._last
        paused = self._paused()
        (left, was_model), self._left = self._left, (paused.tobytes(), is_model)
        is_touched = (left, was_model) != self._left
        if not (is_model and self._engine):
            return Sight(x, masks, is_model, is_touched=is_touched)
        return Sight(x, masks, is_model, paused, self._engine.is_pushed(env), is_touched)

    def _first_step(self, x: Array, u: Array) -> Array:
        self.begin()
        try:
            after = self.advance(None, u)[-1]
        finally:
            self.end()
        return np.concatenate((x[: self._simulator.own], after[len(after) - len(self._simulator.reports.names) :]))

    def arm(self) -> None:
        """Listen in on the env's next step. Afterwards may be too late, since a vector env restarts it at once."""
        env, rule, replaced = self._env, self._layout.rule, vars(self._env).get("step")

        def disarm() -> None:
            vars(env).pop("step") if replaced is None else vars(env).update(step=replaced)
            self._disarm = int

        def step(action: Any) -> Any:
            disarm()
            result, states = self._stepped(env, partial(env.step, action), self._source)
            self._passage = Passage(states, bool(rule and rule(result[1], result[-3], result[-1])))
            self._last, self._left = states[-1], (self._paused().tobytes(), self._left[1])
            return result

        vars(env)["step"], self._disarm, self._passage, self._snapshot = step, disarm, None, None

    def collect(self) -> Passage | None:
        """That of the step since `arm`, if there has been one."""
        self._disarm()
        return self._passage

    def begin(self) -> None:
        """Take a copy of the env as it was last looked at."""
        if self._snapshot is None:
            with self._in_use:
                self._snapshot = Snapshot(self._env, self._scope)
            self._scope = self._snapshot.scope  # type: ignore[assignment]
        self._copy = Copy(self._snapshot, self._copy)
        self._streams, self._ended, self._generators = Streams(GLOBALS), False, list[Any]()
        self._states = np.full((1, self._layout.width), np.nan)
        if self._engine:
            self._engine.arm(self._copy.env)

    def advance(self, x: Array | None, u: Array, die: int | None = None) -> Array:
        """Step the copy, and return the states of its `Passage`. They are NaN if the step fails.

        Args:
            x: A state to put it into first, if it is not there.
            die: It seeds the generators. Without one, the copy draws what the env would.
        """
        simulator, engine = self._simulator, self._engine
        with self._copy as env:
            try:
                if x is not None and not np.array_equal(x[: simulator.own], simulator.save(env)):
                    simulator.restore(env, x)
                if die is not None:
                    self._generators = self._generators or [*generators_in(self._copy), *GLOBALS]
                    reseed(self._generators, die)
                action = simulator.action_for(env, u, self._has_masks)
                result, self._states = self._stepped(env, partial(env.step, action), None)
                self._ended |= bool(result[-3] or result[-2])
                failed = engine is not None and engine.has_failed(env)
            except Exception as error:
                if self._ended:  # Some envs refuse to go on. Nothing more will happen to those.
                    return self._states[-1:]
                failed = engine is not None and engine.has_failed(env, error)
                if not (failed := failed or isinstance(error, ArithmeticError | IndexError)):
                    raise
        return np.full_like(self._states[-1:], np.nan) if failed else self._states

    def begin_scouting(self) -> None:
        """Take a copy with all the wrappers, on which an agent can be asked ahead. It certifies nothing."""
        with self._in_use:
            snapshot = Snapshot(self._whole, self._scouts_scope)
        self._scout, self._scouts_scope, self._streams = Copy(snapshot, self._scout), snapshot.scope, Streams(GLOBALS)
        if self._engine:
            self._engine.arm(self._scout.env)

    def scout(self, u: Array) -> tuple[Any, Array, bool]:
        """Step that copy. Returns its observation, its state, and whether it has ended."""
        with self._scout as env:
            result = env.step(self._simulator.action_for(env, u, self._has_masks))
            return result[0], self._reached(env, result, None), bool(result[-3] or result[-2])

    def end(self) -> None:
        """Of either copy."""
        self._streams.rewind()
