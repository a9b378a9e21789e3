"""The system of an env that has no equations."""

import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, as_shaped, require_count
from pncbf_gym.compiled.graph import Value
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.systems.checks import checked_box
from pncbf_gym.systems.functions import FunctionTable
from pncbf_gym.systems.model import Model
from pncbf_gym.systems.simulators.copies import single_env
from pncbf_gym.systems.simulators.frame import Frame, frame_of
from pncbf_gym.systems.simulators.known import known_limits
from pncbf_gym.systems.simulators.simulation import Simulation
from pncbf_gym.systems.simulators.survey import Survey, require_repeats, survey, takes_info
from pncbf_gym.systems.system import System
from pncbf_gym.tracing import UserFunction

_OPTIONS = (
    *("name", "dt", "episode_steps", "horizon", "state_box", "features", "h_scale", "sample", "policy"),
    *("test_policy", "training", "state_names", "constraint_names"),
)


class SimulatedModel(Model):
    """The env's step: traced if it is plain arithmetic, else MuJoCo's own code if that is all it is, else in Python.

    Attributes:
        costly: Whether it is not traced. A step then takes hundreds of times as long as a network does.
    """

    def __init__(self, functions: FunctionTable, simulation: Simulation, found: Survey) -> None:
        super().__init__(functions)
        makers = []
        if simulation.access.physics:
            from pncbf_gym.systems.simulators.physics import PhysicsStep

            makers.append(partial(PhysicsStep, simulation, found))
        self._step = UserFunction(simulation.step, functions.examples, functions.scales, makers)
        self.costly = not self._step.traced
        functions.adopt("the env's step", self._step)

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._step(x, u)


class SimulatorSystem(System):
    """What `System.from_env` returns. `h` takes the whole state, reports included."""

    simulated = True

    def __init__(
        self, simulation: Simulation, found: Survey, h: Callable[[Array], Any], frame: Frame, options: dict[str, Any]
    ) -> None:
        self.simulation, self.frame, self.choices = simulation, frame, simulation.choices
        self.engine = f"MuJoCo {sys.modules['mujoco'].__version__}" if simulation.access.physics else ""
        self._found, self._h, self._options = found, h, options
        defaults: dict[str, Any] = {
            "features": frame.features(h),
            "sample": lambda rng, count: found.x[rng.integers(len(found.x), size=count)],
            "state_names": [*simulation.access.names, *simulation.reports],
        }
        super().__init__(
            f=None,  # type: ignore[arg-type]
            g=None,  # type: ignore[arg-type]
            h=h,
            control_limits=simulation.limits,
            state_box=(frame.low, frame.high),
            horizon=frame.horizon,
            h_scale=frame.h_scale,
            sample_start=simulation.resets,
            **defaults | options,
        )
        self.error_scale = np.where(np.arange(self.n_x) < simulation.access.size, self.state_scale, np.inf)

    @cached_property
    def slack(self) -> float:  # type: ignore[override]
        x = self._found.after[: len(self.simulation.errors)]
        errors = self.simulation.errors * np.isinf(self.error_scale)
        return 2 * float((np.abs(self.h(x + errors) - self.h(x)) / self.h_scale).max())

    def _dynamics(self, f: Any, g: Any) -> dict[str, Any]:
        return {}

    @cached_property
    def model(self) -> SimulatedModel:
        return SimulatedModel(self._functions, self.simulation, self._found)

    def in_frame(self, frame: Frame) -> "SimulatorSystem":
        """This system with the box, horizon and features that a barrier was trained with."""
        if frame == self.frame or (len(frame.low), len(frame.h_scale)) != (self.n_x, self.n_h):
            return self
        return SimulatorSystem(self.simulation, self._found, self._h, frame, self._options)

    def vector_fields(self, x: Array) -> Array:
        # The slopes are taken between the control limits, so that they mean something at a contact or a choice.
        moves = np.diag(self.control_radius)
        u = self.control_centre + np.concatenate([np.zeros((1, self.n_u)), moves, -moves])
        after = self.step_rows(x.repeat(len(u), axis=0), np.tile(u, (len(x), 1))).reshape(len(x), len(u), self.n_x)
        up, down = after[:, 1 : 1 + self.n_u], after[:, 1 + self.n_u :]
        g = (up - down) / (2 * self.dt * self.control_radius[:, None])
        middle = after[:, 0] if self.choices is None else (up + down).mean(axis=1) / 2
        return np.concatenate([((middle - x) / self.dt - self.control_centre @ g)[:, None], g], axis=1)

    def f(self, x: Any) -> Array:
        """With g, the step linearised in the action: x + dt (f + g u). (..., n_x)."""
        states = self.as_states(x)
        return self.vector_fields(states.reshape(-1, self.n_x))[:, 0].reshape(states.shape)

    def g(self, x: Any) -> Array:
        """The step's slope by each control, over dt, (..., n_x, n_u)."""
        states = self.as_states(x)
        slopes = self.vector_fields(states.reshape(-1, self.n_x))[:, 1:]
        return slopes.transpose(0, 2, 1).reshape(*states.shape, self.n_u)


def _on_whole_state(h: Callable[..., Any], size: int, reports: Sequence[str]) -> Callable[[Array], Any]:
    return lambda x: h(x[:size], dict(zip(reports, x[size:], strict=True)))


def _described(core: Any) -> dict[str, Any]:
    """The name, time step and episode length that an env declares."""
    spec = core.spec
    steps = [getattr(core, name, None) for name in ("dt", "tau")]
    return {
        "name": re.sub(r"\W", "_", type(core).__name__ if spec is None else spec.id.rpartition("/")[2]),
        "dt": next((dt for dt in steps if isinstance(dt, float)), 1 / (core.metadata.get("render_fps") or 20)),
        "episode_steps": (spec and spec.max_episode_steps) or 1000,
    }


def from_env(env: Any, h: Any, get_state: Any, set_state: Any, options: dict[str, Any]) -> SimulatorSystem:
    if unknown := [key for key in options if key not in _OPTIONS]:
        raise InputError(f"from_env has no option {unknown[0]!r}. Use get_state, set_state, {', '.join(_OPTIONS)}.")
    core, given = single_env(env), {key: value for key, value in options.items() if value is not None}
    options = _described(core)
    if steps := getattr(env.spec, "max_episode_steps", None):
        options["episode_steps"] = steps
    if h is None:
        h, declared = known_limits(core)
        options |= declared
    if not callable(h):
        raise ModelError(f"h is {h!r}. Pass a function of the state, or of the state and the step's info.")
    options |= given
    simulation = Simulation(core, get_state, set_state)
    found = survey(simulation, h)
    simulation.errors = require_repeats(simulation, found)
    if takes_info(h):
        h = _on_whole_state(h, simulation.access.size, simulation.reports)
    if not np.ptp([np.ravel(np.array(h(x), float)) for x in found.after[::5]], axis=0).any():
        raise ModelError("h is the same at every state of the env's episodes. It must read its arguments, not the env.")

    frame = frame_of(simulation, h, found)
    if "state_box" in options:
        low, high = checked_box(options["name"], "state_box", options.pop("state_box"), strict=False)
        low, high = (as_shaped(side, found.x.shape[1:], "side of state_box") for side in (low, high))
        spread = np.where(high > low, (high - low) / 4, 1.0)
        frame = replace(frame, low=low.tolist(), high=high.tolist(), centre=((low + high) / 2).tolist())
        frame = replace(frame, spread=spread.tolist())
        options.setdefault("sample", None)
    if "horizon" in options:
        frame = replace(frame, horizon=require_count("horizon", options.pop("horizon")))
    if "h_scale" in options:
        scale = options.pop("h_scale")
        scale = np.full(len(frame.h_scale), scale) if np.ndim(scale) == 0 else scale
        frame = replace(frame, h_scale=as_shaped(scale, (len(frame.h_scale),), "h_scale").tolist())
    return SimulatorSystem(simulation, found, h, frame, options)
