"""The back end that takes the env's own step, on a copy."""

import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.generators import GENERATORS, GLOBALS, borrowed_globals, reseed
from pncbf_gym.simulation.layers import MASKS, Env
from pncbf_gym.simulation.layout import Layout
from pncbf_gym.simulation.recorder import Recorder
from pncbf_gym.simulation.simulator import NO_SEED, Simulator
from pncbf_gym.simulation.snapshot import TURN, Copy, Snapshot, contextmanager
from pncbf_gym.simulation.snapshot.parts import Bookmark, parts_of

_RAISED_ON_A_COPY = (
    "This was raised by a copy of the env, on which the filter tries actions that may go beyond the limits. The env "
    "itself has not been stepped. If the error marks a state to stay out of, raise an ArithmeticError there, which "
    "the filter takes for an unsafe step."
)


def action_for(env: Env, layout: Layout, u: Array) -> Any:
    """Return the controls u as the env takes them. In place of an action that it forbids, it gets the nearest."""
    action = layout.actions.traceable(u, layout.dtype)
    return layout.actions.legal(action, env.get_wrapper_attr(MASKS)()) if layout.has_masks else action


def step_copy(env: Env, layout: Layout, u: Array) -> tuple[Any, ...]:
    """Step a copy of an env. Every simulated step in Python is taken here."""
    return env.step(action_for(env, layout, u))


def generators_in(copy: Copy) -> list[Any]:
    """Return the random generators that belong to a copy."""
    return [part for part in parts_of([copy.env, copy.values], copy.shared) if isinstance(part, GENERATORS)]


def _is_failure(error: Exception) -> bool:
    """Return whether an exception says that a step has left the range in which the env is defined."""
    mujoco = sys.modules.get("mujoco")
    return isinstance(error, ArithmeticError | IndexError) or bool(mujoco and isinstance(error, mujoco.FatalError))


class EnvCopy(Simulator):
    """Steps copies of an env.

    Args:
        supply: It returns the copy for a new rollout, given that of the last one if there was any.

    Attributes:
        copy: The copy on which the present rollout runs.
        result: What that copy's last step returned.
        has_ended: Whether that copy's episode has ended.
    """

    method = "by the env's own step, on a copy"
    keeps_time = False
    guards_globals = True

    def __init__(self, layout: Layout, supply: Callable[[Copy | None], Copy]) -> None:
        self.layout = layout
        self.is_light = layout.is_light
        self._scope: Any = None
        self.recorder = Recorder(layout, is_of_copies=True)
        self._supply = supply
        self._generators: list[Any] | None = None
        self.copy: Any = None

    @contextmanager
    def start(self) -> Iterator[None]:
        with TURN, borrowed_globals() if self.guards_globals else nullcontext():
            spare = self.copy
            self.copy = self._supply(spare)
            if self.copy is not spare:
                self._generators = None
            with self.copy:
                self._attach()
                with self.recorder.watching():
                    yield

    @contextmanager
    def checking_time(self) -> Iterator[None]:
        """Set `keeps_time` unless the steps taken meanwhile change only MuJoCo's state, and never read its clock."""
        frames = self.recorder.frames
        if self.keeps_time or frames is None:
            self.keeps_time = True
            yield
            return
        from pncbf_gym.simulation.hooks import clock_readings
        from pncbf_gym.simulation.physics import stored_numbers

        def memory() -> tuple[bytes, bytes]:
            snapshot = Snapshot(self._env, self._scope, shared=(type(frames.data),))
            self._scope = snapshot.scope
            return snapshot.fingerprint, stored_numbers(self.layout.data(self._env))

        before = memory()
        with clock_readings() as readings:
            yield
        self.keeps_time = bool(readings) or memory() != before or bool(getattr(frames.data.model, "nhistory", 0))

    def after(self, states: Array, actions: Array) -> Simulator:
        with self.start():
            for x, u in zip(states, actions, strict=True):
                self.step(x, u)
            snapshot = Snapshot(self._env)
        later = EnvCopy(self.layout, partial(Copy, snapshot))
        later.keeps_time = self.keeps_time
        self.copy = None  # The snapshot refers to its arrays, so it must not serve as a spare.
        return later

    def _attach(self) -> None:
        self._env = self.copy.env
        self.recorder.attach(self._env)
        if self.recorder.frames is not None:
            self.recorder.frames.data.warning.number[:] = 1  # `mujoco_library.alarms` says why.
        self.has_ended = False
        self._reached = b""

    @property
    def generators(self) -> list[Any]:
        """The copy's own random generators."""
        if self._generators is None:
            self._generators = generators_in(self.copy)
        return self._generators

    def forget_generators(self) -> None:
        """Look for the copy's generators anew, since a reset may have replaced them."""
        self._generators = None

    def is_at(self, x: Array) -> bool:
        """Return whether the copy is in the state x."""
        return np.array_equal(x[: self.layout.own], self.layout.save(self._env))

    def step(self, x: Array | None, u: Array, seed: int = NO_SEED) -> Array:
        """Do as `Simulator.step` says. With None for x, the copy steps from wherever it is."""
        layout = self.layout
        try:
            if x is not None and x.tobytes() != self._reached and not self.is_at(x):
                layout.restore(self._env, x)
            if seed != NO_SEED and (layout.draws or layout.draws_globals):
                reseed([*self.generators, *GLOBALS] if layout.draws_globals else self.generators, seed)
            self.result = result = step_copy(self._env, layout, u)
            states = self.recorder.states(result)
        except Exception as error:
            return self._after_error(error)
        if self.recorder.frames is not None and self.recorder.frames.has_failed:
            return self._lost()
        self.has_ended = self.has_ended or bool(result[-3] or result[-2])
        self._reached = states[-1].tobytes()
        return states

    def _after_error(self, error: Exception) -> Array:
        """Return NaN for a step that raised because it left the env's range. Any other error is raised again."""
        frames = self.recorder.frames
        if frames is not None:
            frames.end_step()
        if self.has_ended:  # Some envs refuse to go on. Nothing more will happen to those.
            return np.frombuffer(self._reached)[None].copy()
        if not (_is_failure(error) or (frames is not None and frames.has_failed)):
            error.add_note(_RAISED_ON_A_COPY)
            raise error
        self.failure = error
        return self._lost()

    def _lost(self) -> Array:
        return np.full((1, self.layout.width), np.nan)


class RewindingCopy(EnvCopy):
    """Takes single steps from bare states, none of which depends on an earlier one.

    It has one copy of a snapshot, which goes back before each step. That is quicker than making a new one.
    """

    def __init__(self, layout: Layout, snapshot: Snapshot) -> None:
        super().__init__(layout, self._rewound)
        self.guards_globals = layout.draws_globals
        self.copy = Copy(snapshot)
        self._values = self.copy.values
        self._bookmark = Bookmark(parts_of([self.copy.env, self._values], self.copy.shared))

    def _rewound(self, spare: Copy | None) -> Copy:
        self._bookmark.go_back()
        self.copy.stored = self._values  # A step may have assigned a global, or an attribute of its class.
        for twin in self.copy.twins:
            twin.update()
        return self.copy  # type: ignore[no-any-return]

    def is_at(self, x: Array) -> bool:
        return False
