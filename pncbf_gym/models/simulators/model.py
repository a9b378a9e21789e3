"""The model of an env that has no equations, and the arguments of its `System`."""

import contextlib
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.tracing import UserFunction
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.inputs import as_shaped, require_count
from pncbf_gym.models.actions import Actions
from pncbf_gym.models.checks import checked_box
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.model import CHEAP, DEAR, Effort, Model
from pncbf_gym.models.simulators.copies import single_env
from pncbf_gym.models.simulators.fidelity import far_out, on_rows, require_pure, require_repeats
from pncbf_gym.models.simulators.frame import Frame, frame_of
from pncbf_gym.models.simulators.known import Rule, known_limits
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey, survey, takes_info

_OPTIONS = (
    *("name", "dt", "episode_steps", "horizon", "state_box", "features", "h_scale", "sample", "policy"),
    *("test_policy", "training", "state_names", "constraint_names"),
)
_WILD = 1e4  # A step that ends beyond this would drown the errors of the others.


class _Subject(NamedTuple):
    """All but the frame that a simulator's system is made of. `h` takes the whole state, reports included.

    `h_error` is in the units of h, and `rule` is the env's own verdict on the same limits, if it has one.
    """

    simulator: Simulator
    survey: Survey
    h: Callable[[Array], Any]
    h_error: Array
    rule: Rule | None
    options: dict[str, Any]

    def arguments(self, frame: Frame) -> dict[str, Any]:
        simulator, states = self.simulator, self.survey.x
        return {
            "f": None,
            "g": None,
            "h": self.h,
            "_model": partial(SimulatorModel, subject=self, frame=frame),
            "control_limits": simulator.actions,
            "state_box": (frame.low, frame.high),
            "horizon": frame.horizon,
            "h_scale": frame.h_scale,
            "features": frame.features(self.h),
            "sample": lambda rng, count: states[rng.integers(len(states), size=count)],
            "sample_start": simulator.resets,
            "state_names": [*simulator.access.names, *simulator.reports.names],
        } | self.options


class SimulatorModel(Model):
    """The env's step: traced if it is plain arithmetic, else MuJoCo's own code if that is all it is, else in Python."""

    smooth = False
    feature_reach = 20.0  # Its samples are of random episodes alone, which stay near the start.
    versions = (0.005, 0.1)

    def __init__(self, functions: FunctionTable, actions: Actions, dt: float, subject: _Subject, frame: Frame) -> None:
        super().__init__(functions, actions, dt)
        self._subject, self.simulator, self.frame = subject, subject.simulator, asdict(frame)
        self.reports, self.make_env = self.simulator.reports.names, self.simulator.blueprint.build
        self.kicks, self.rule = np.array(frame.kicks), subject.rule
        self.engine = f"MuJoCo {sys.modules['mujoco'].__version__}" if self.simulator.access.physics else ""

    def _examples(self) -> list[Array]:
        """Those on which a faster form of the step must agree with the env's. Some lie far beyond the survey."""
        rows = list(zip(*self.functions.examples, strict=True))
        for x, u in zip(*far_out(self._subject.survey, len(rows)), strict=True):
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # The env may have no such state.
                rows += [(x, u)] * bool(np.abs(self.simulator.step(x, u)).max() < _WILD)
        return list(map(np.array, zip(*rows, strict=True)))

    @cached_property
    def _step(self) -> UserFunction:
        makers = []
        if self.simulator.access.physics:
            from pncbf_gym.models.simulators.physics import PhysicsStep

            makers.append(partial(PhysicsStep, self.simulator, self._subject.survey))
        step = UserFunction(self.simulator.step, self._examples(), self.functions.scales, makers)
        self.functions.adopt("the env's step", step)
        return step

    @property
    def effort(self) -> Effort:  # type: ignore[override]
        return CHEAP if self._step.traced else DEAR

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._step(x, u)

    def in_frame(self, frame: dict[str, Any]) -> dict[str, Any] | None:
        saved, n_h = Frame.checked(frame), self.functions["h"].program.size
        fits = (len(saved.low), len(saved.h_scale)) == (self.n_x, n_h)
        return self._subject.arguments(saved) if fits and frame != self.frame else None

    def telling_steps(self, x: Array, u: Array) -> Array:
        """With the actions as they are, whatever the env's masks say."""
        if not self.simulator.has_masks:
            return super().telling_steps(x, u)
        try:
            return np.array([self.simulator.step(*row, masked=False) for row in zip(x, u, strict=True)])
        except Exception:  # An env may refuse a forbidden action in any way.
            return super().telling_steps(x, u)

    def h_error(self) -> Array:
        return self._subject.h_error

    def read_reports(self, get: Callable[[str], Any] | None, info: Mapping[str, Any]) -> Array:
        return self.simulator.reports.read(get, info)

    def state_source(self, in_reach: bool) -> Any:
        access = self.simulator.access
        return access.save if in_reach else access.remote or access.save

    def with_reports(self, own: Array) -> Array:
        return self.simulator.at_start(own)


def _described(core: Any) -> dict[str, Any]:
    """The name, time step and episode length that an env declares."""
    spec = core.spec
    steps = [getattr(core, name, None) for name in ("dt", "tau")]
    return {
        "name": re.sub(r"\W", "_", type(core).__name__ if spec is None else spec.id.rpartition("/")[2]),
        "dt": next((dt for dt in steps if isinstance(dt, float)), 1 / (core.metadata.get("render_fps") or 20)),
        "episode_steps": (spec and spec.max_episode_steps) or 1000,
    }


def simulator_arguments(env: Any, h: Any, get_state: Any, set_state: Any, options: dict[str, Any]) -> dict[str, Any]:
    """What `System.from_env` passes to `System`."""
    if unknown := [key for key in options if key not in _OPTIONS]:
        raise InputError(f"from_env has no option {unknown[0]!r}. Use get_state, set_state, {', '.join(_OPTIONS)}.")
    core, given = single_env(env), {key: value for key, value in options.items() if value is not None}
    options = _described(core)
    if steps := getattr(env.spec, "max_episode_steps", None):
        options["episode_steps"] = steps
    rule = None
    if h is None:
        h, rule, declared = known_limits(core)
        options |= declared
    if not callable(h):
        raise ModelError(f"h is {h!r}. Pass a function of the state, or of the state and the step's info.")
    options |= given
    simulator = Simulator(core, get_state, set_state)
    found = survey(simulator, h)
    if takes_info(h):
        h = simulator.reports.on_whole_state(h, simulator.access.size)
    require_pure(simulator, found, h, core)
    frame = frame_of(simulator, h, found)
    widths, h_scale = np.subtract(frame.high, frame.low) / 2, np.array(frame.h_scale)
    scale = np.where(np.arange(simulator.size) < simulator.access.size, np.where(widths > 0, widths, 1.0), np.inf)
    h_error = h_scale * require_repeats(simulator, found, Comparison(on_rows(h), h_scale, scale))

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
    return _Subject(simulator, found, h, h_error, rule, options).arguments(frame)
