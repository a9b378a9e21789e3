"""Read one of the user's real envs: where it is, where each of its steps has led, and whether it has been changed.

This runs in the process of its env, which may be a worker of a vector env. So it takes and returns only data.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.limits.limit import Limit
from pncbf_gym.limits.markers import show_limits
from pncbf_gym.simulation.env_copy import EnvCopy
from pncbf_gym.simulation.layers import MASKS, Env, copied_part, core_of, has_masks
from pncbf_gym.simulation.layout import Layout
from pncbf_gym.simulation.plain_envs import Check, always
from pncbf_gym.simulation.private_env import PrivateEnv, private_env_in
from pncbf_gym.simulation.recorder import Recorder, StateSource
from pncbf_gym.simulation.simulator import Reading, Simulator
from pncbf_gym.simulation.snapshot import Copy, Snapshot
from pncbf_gym.simulation.template import Template, with_first_reports

# A rule takes a step's reward, `terminated` and info. It returns whether the env itself says that a limit was broken.
Rule = Callable[[Any, Any, dict[str, Any]], Any]


class Setup(NamedTuple):
    """What must be known to read the envs of a system.

    Attributes:
        check: It says why an env may do more than the model.
        rule: The env's own verdict on a step, if h is meant to repeat that.
        model: The system's MjModel, or None.
        source: The user's way to read an env's own state, if there is one.
        stand_in: For envs that are only read, the template that works out the reports which they cannot give.
    """

    layout: Layout
    check: Check
    rule: Rule | None
    model: Any
    source: StateSource = None
    stand_in: Template | None = None


class Transition(NamedTuple):
    """The `states` after each frame of a real step, (frames, n_x), and whether the env says that it `broke` a limit."""

    states: Array
    broke: bool


class _Snapshots:
    """Takes snapshots of one env, each of which serves until the env moves."""

    def __init__(self, env: Env, in_use: AbstractContextManager[object]) -> None:
        self._env = env
        self._in_use = in_use
        self._scope: Any = None
        self._latest: Snapshot | None = None
        self.is_used = False
        self.spares_fit = True

    def expire(self) -> None:
        self._latest = None

    def latest(self) -> Snapshot:
        if self._latest is None:
            with self._in_use:
                self._latest = Snapshot(self._env, self._scope)
            self._scope = self._latest.scope
        return self._latest

    def copy(self, spare: Copy | None) -> Copy:
        """Return a copy of the env as it stands. A reset may have changed any asset, so no spare outlives one."""
        made = Copy(self.latest(), spare if self.spares_fit else None)
        self.is_used = self.spares_fit = True
        return made


class Forecast(EnvCopy):
    """A copy with all the env's wrappers, on which an agent can be asked ahead. It certifies nothing."""

    result: tuple[Any, ...] = (None,)

    def observed(self) -> tuple[Any, bool]:
        """Return the observation of the last step, and whether the episode has ended."""
        return self.result[0], self.has_ended


class LiveEnv:
    """One real env, with its wrappers."""

    def __init__(self, env: Env, setup: Setup) -> None:
        # What a private env's code finds in its globals is there only while that env is in use.
        private = private_env_in(env)
        self._in_use: AbstractContextManager[object] = nullcontext() if private is None else private.copy
        self._whole = env.env if isinstance(env, PrivateEnv) else env
        self._setup = setup
        self._env = copied_part(env, setup.layout.left_out)
        self._layout = replace(setup.layout, has_masks=has_masks(self._env))
        self._check = setup.check
        if self._layout.has_masks != setup.layout.has_masks:
            self._check = partial(always, "the env's masks are not those of the system")
        self._recorder = Recorder(self._layout, setup.source)
        self._snapshots = _Snapshots(self._env, self._in_use)
        self._whole_snapshots = _Snapshots(self._whole, self._in_use)
        self._own = b""  # The env's own state when it was last read.
        self._x = np.empty(0)
        self._marks: tuple[object, ...] = ()  # What `_marks_of` gave at the last reading or step.
        self._reading = Reading(self._x, None, True, None)
        self._model: Any = None
        self._parameters: list[bytes] = []
        self._views: list[Any] = []  # These show the parameters of `_model` as they now are.
        self._version = 0
        self._changes = 0
        self._transition: Transition | None = None
        self._own_step = vars(self._env).get("step")

    def show(self, limits: tuple[Limit | None, ...]) -> None:
        """Draw the limits in the env's pictures from now on."""
        show_limits(core_of(self._env), limits)

    @cached_property
    def _copies(self) -> EnvCopy:
        return EnvCopy(self._layout, self._snapshots.copy)

    @cached_property
    def _forecasts(self) -> Forecast:
        return Forecast(replace(self._layout, by_frame=False), self._whole_snapshots.copy)

    def simulator(self) -> Simulator:
        """Return the simulator that steps copies of this env."""
        return self._copies

    def forecast(self) -> Forecast:
        """Return the simulator on which an agent can be asked ahead."""
        return self._forecasts

    def mujoco_model(self) -> Any:
        """Return a copy of the env's MjModel as it now is."""
        return copy(self._layout.data(self._env).model)

    def describe(self, limits: tuple[Limit, ...]) -> list[str]:
        """Say what each limit covers on the env's model, and its value at the last reading."""
        if self._recorder.frames is None and self._setup.stand_in is not None:
            return self._setup.stand_in.describe(limits, self._x)
        return list(map(self._recorder.describe, limits))

    def why_broken(self, limit: Limit) -> str:
        """Say what breaks a limit at the last reading, and which argument would leave that out."""
        if self._recorder.frames is None and self._setup.stand_in is not None:
            return self._setup.stand_in.why_broken(limit, self._x)
        return self._recorder.why_broken(limit)

    def _model_version(self, model: Any) -> int:
        """Return 0 if the env's MjModel equals the system's, and else a number that changes whenever it does."""
        if model is not self._model:
            from pncbf_gym.simulation.snapshot.structs import parameters_of

            self._views = parameters_of(model)
            self._system_parameters = [view.tobytes() for view in parameters_of(self._setup.model)]
            self._model = model
        elif all(map(bytes.startswith, self._parameters, self._views)):  # This compares them with no copy.
            return self._version
        parameters = [view.tobytes() for view in self._views]
        if parameters != self._parameters:
            self._changes += 1
            self._version = 0 if parameters == self._system_parameters else self._changes
            self._parameters = parameters
        return self._version

    def _physics(self) -> Array | None:
        frames = self._recorder.frames
        return None if frames is None else frames.whole_state()

    def _marks_of(self, reading: Reading, physics: Array | None) -> tuple[object, ...]:
        """Return what must stay the same from one step to the next for a stored plan to hold.

        An env that may do more than its model can read anything, so then all that a copy is made of counts.
        """
        is_opaque = reading.doubt is not None and self._snapshots.is_used
        fingerprint = self._snapshots.latest().fingerprint if is_opaque else None
        return None if physics is None else physics.tobytes(), reading.doubt, reading.model_version, fingerprint

    def read(self) -> Reading:
        """Read the env as it stands."""
        self._stop_listening()  # It may have been reset in place of a step.
        self._snapshots.expire()
        self._whole_snapshots.expire()
        with self._in_use:
            self._recorder.attach(self._env)
            own = self._recorder.own().tobytes()
            masks = self._env.get_wrapper_attr(MASKS)() if self._layout.has_masks else None
            reading = Reading(self._x, masks, False, self._check(self._env))
            physics = self._physics()
            if physics is not None and reading.doubt is None:
                reading = self._with_physics(reading, physics)
            marks = self._marks_of(reading, physics)
            has_changed = marks != self._marks or own != self._own
            if has_changed or self._layout.hidden or self._layout.obstacles.read:
                self._x = self._present_state(is_new=own != self._own)
        self._own = own
        self._marks = marks
        self._reading = reading._replace(x=self._x, has_changed=has_changed)
        return self._reading

    def _with_physics(self, reading: Reading, physics: Array) -> Reading:
        """Add what the engine needs to the reading of an env that has an MjData."""
        whole_state = self._recorder.frames.whole_state  # type: ignore[union-attr]
        model = whole_state.model
        if model.nu != self._setup.model.nu:
            return reading._replace(doubt="the env's model has other actuators than the system's")
        return reading._replace(
            physics=physics, model_version=self._model_version(model), is_pushed=whole_state.is_pushed()
        )

    def _present_state(self, is_new: bool) -> Array:
        """Return the system's whole state, with the reports that come from a step's info.

        Those are the last step's, unless the env's own state `is_new`: it has been reset or moved since that step.
        """
        x = self._states(None)[-1]
        if is_new:
            self._snapshots.spares_fit = self._whole_snapshots.spares_fit = False
            return with_first_reports(x, self._layout, self._first_step)
        for key in self._layout.reports.keys:
            x[self._layout.columns(key)] = self._x[self._layout.columns(key)]
        return x

    def _states(self, result: tuple[Any, ...] | None) -> Array:
        states = self._recorder.states(result).copy()
        if self._setup.stand_in is not None and self._recorder.frames is None:
            return self._setup.stand_in.measured(states)
        return states

    def _first_step(self, x: Array, u: Array) -> Array:
        if self._setup.stand_in is not None:
            return self._setup.stand_in.step(x, u)
        with self._copies.start():
            return self._copies.step(None, u)[-1].copy()

    def listen(self) -> None:
        """Record the env's next step from inside it, since a vector env may reset the env before that step returns."""
        self._stop_listening()
        self._transition = None
        self._own_step = vars(self._env).get("step")
        vars(self._env)["step"] = self._step

    def _stop_listening(self) -> None:
        attributes = vars(self._env)
        if attributes.get("step") != self._step:
            return
        if self._own_step is None:
            del attributes["step"]
        else:
            attributes["step"] = self._own_step

    def _step(self, action: Any) -> Any:
        self._stop_listening()
        self._snapshots.expire()
        self._whole_snapshots.expire()
        self._marks = ()
        recorder = self._recorder
        recorder.attach(self._env)
        began = recorder.time()
        with recorder.watching():
            result = self._env.step(action)
        states = self._states(result)
        recorder.require_frames(states, began)
        rule = self._setup.rule
        self._transition = Transition(states, bool(rule and rule(result[1], result[-3], result[-1])))
        self._x = states[-1]
        self._own = recorder.own_in(self._x).tobytes()
        self._marks = self._marks_of(self._reading, self._physics())
        return result

    def collect(self) -> Transition | None:
        """Return the transition of the step since `listen`, or None if there has been none."""
        self._stop_listening()
        return self._transition
