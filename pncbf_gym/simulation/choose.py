"""The one place that chooses how an env's steps are simulated, and says why."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.simulation.live_env import LiveEnv
from pncbf_gym.simulation.simulator import NO_SEED, Entry, Reading, Simulator

if TYPE_CHECKING:
    from pncbf_gym.simulation.engine import Engine


class Means(NamedTuple):
    """What a system offers for simulating its envs.

    Attributes:
        is_model_exact: Whether the system's compiled step can simulate an env whose reading has no `doubt`.
        engine_obstacle: Why MuJoCo alone cannot simulate such an env, or None if it can.
        engine: It returns the engine for an env's own MjModel, or for the system's if it is given None.
        has_scenery: Whether the system's MjModel has anything fixed to run into, which a barrier may not have seen.
    """

    is_model_exact: bool
    engine_obstacle: str | None
    engine: Callable[[Any], "Engine"]
    has_scenery: bool


class OnEngine(Simulator):
    """MuJoCo alone goes on from the env's own MjData, on the env's own MjModel."""

    method = "by MuJoCo alone, in compiled code and on every core"
    in_python = False

    def __init__(self, means: Means, live: LiveEnv) -> None:
        self._means = means
        self._live = live
        self._version: int | None = None

    def take_up(self, reading: Reading) -> str | None:
        if reading.physics is None or self._means.engine_obstacle is not None:
            return reading.doubt or self._means.engine_obstacle
        if reading.model_version != self._version:
            self._engine = self._means.engine(self._live.mujoco_model() if reading.model_version else None)
            self._start_from(np.empty_like(reading.physics))
            self.as_trained = not (reading.model_version or self._means.has_scenery)
            self.keeps_time = self._engine.has_history
            self.cost = 1e-4 * self._engine.operations
            self.is_light = self._engine.is_light
            self._version = reading.model_version
        self._state[:] = reading.physics
        return None

    def _start_from(self, physics: Array) -> None:
        self._state = physics
        self._start = self._engine.start_record(physics)
        self._entry = Entry(self._engine.step, self._start.ctypes.data, self._engine.start, self._engine.stop)

    def after(self, states: Array, actions: Array) -> Simulator:
        later = copy(self)
        with self.start():
            for x, u in zip(states, actions, strict=True):
                self.step(x, u)
            later._start_from(self._engine.frames_at(self._place).whole_state())
        return later

    @contextmanager
    def start(self) -> Iterator[None]:
        with self._engine.rollout(self._start) as self._place:
            yield

    def step(self, x: Array, u: Array, seed: int = NO_SEED) -> Array:
        return self._engine.take_step(self._place, x, u)

    def entry(self, n_x: int, n_u: int, n_h: int, h: int) -> Entry:
        return self._entry


def _on_copy(means: Means, live: LiveEnv) -> Simulator:
    return live.simulator()


# The first back end that can take up an env simulates it.
BACK_ENDS: list[Callable[[Means, LiveEnv], Simulator]] = [OnEngine, _on_copy]


class Choice:
    """Chooses a simulator for one env, anew at each of its readings."""

    def __init__(self, means: Means, live: LiveEnv) -> None:
        self._means = means
        self._back_ends = [make(means, live) for make in BACK_ENDS]

    def _is_model(self, reading: Reading) -> bool:
        is_changed = reading.model_version or reading.is_pushed or self._means.has_scenery
        return self._means.is_model_exact and reading.doubt is None and not is_changed

    def simulator(self, reading: Reading) -> Simulator | None:
        """Return the simulator for an env that gave this reading, or None if the model's own step is the env's."""
        if self._is_model(reading):
            return None
        return next(back_end for back_end in self._back_ends if back_end.take_up(reading) is None)

    def describe(self, reading: Reading) -> str:
        """Say how the steps of such an env are simulated, and why."""
        chosen = self.simulator(reading)
        if chosen is None:
            return "Steps are simulated by the env's own step, compiled, since all that it reads is known."
        obstacles = [back_end.take_up(reading) for back_end in self._back_ends[: self._back_ends.index(chosen)]]
        reason = " and ".join(filter(None, obstacles)) or "the env is known or declared to do no more"
        return f"Steps are simulated {chosen.method}, since {reason}."
