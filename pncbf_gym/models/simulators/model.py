"""The model of an env that has no equations, and the arguments of its `System`."""

import contextlib
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, half_widths
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.tracing import UserFunction
from pncbf_gym.errors import ModelError
from pncbf_gym.models.actions import Actions
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.frame import Frame, among, options_of
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.known import Rule, limits_for
from pncbf_gym.models.model import CHEAP, DEAR, Effort, Model
from pncbf_gym.models.obstacles import no_limits
from pncbf_gym.models.simulators.copies import one_env
from pncbf_gym.models.simulators.discovery import discover
from pncbf_gym.models.simulators.fidelity import far_out, on_rows, repeats, require_pure, scatter_of
from pncbf_gym.models.simulators.privacy import private_simulator
from pncbf_gym.models.simulators.roles import frame_of
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey, survey, takes_info

_WILD = 1e4  # A step that ends beyond this would drown the errors of the others.


class _Subject(NamedTuple):
    """All but the frame that a simulator's system is made of. `h` takes the whole state, reports included.

    `h_error` is in the units of h, and `rule` is the env's own verdict on the same limits, if it has one.
    `scatter` is None unless the step is random.
    """

    simulator: Simulator
    survey: Survey
    h: Callable[[Array], Any]
    h_error: Array
    scatter: Array | None
    rule: Rule | None
    options: dict[str, Any]

    def arguments(self, frame: Frame) -> dict[str, Any]:
        simulator = self.simulator
        own = {
            "_model": partial(SimulatorModel, subject=self, frame=frame),
            "control_limits": simulator.actions,
            "sample": None if "state_box" in self.options and not simulator.hidden else among(self.survey.x),
            "sample_start": simulator.resets,
            "state_names": simulator.names,
        }
        return frame.arguments(self.h, own | self.options)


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
        self.hidden, self.random = self.simulator.hidden.names, subject.scatter is not None
        self.engine = f"MuJoCo {sys.modules['mujoco'].__version__}" if self.simulator.access.physics else ""

    def _examples(self) -> list[Array]:
        """Those on which a faster form of the step must agree with the env's. Some lie far beyond the survey."""
        rows = list(zip(*self.functions.examples, strict=True))
        physical = [self.simulator.access.size + i for i in self.simulator.hidden.physical]
        for (near, _), x, u in zip(list(rows), *far_out(self._subject.survey, len(rows)), strict=True):
            x[physical] = near[physical]
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # The env may have no such state.
                rows += [(x, u)] * bool(np.abs(self.simulator.step(x, u)).max() < _WILD)
        return list(map(np.array, zip(*rows, strict=True)))

    def _compiled(self, name: str, function: Any, examples: list[Array], scales: Sequence[Array]) -> UserFunction:
        makers = []
        if self.simulator.access.physics:
            from pncbf_gym.models.simulators.physics import PhysicsStep

            makers.append(partial(PhysicsStep, self.simulator, self._subject.survey, examples[1].shape[1] > self.n_u))
        self.functions.adopt(name, step := UserFunction(function, examples, scales, makers))
        return step

    @cached_property
    def _step(self) -> UserFunction:
        return self._compiled("the env's step", self.simulator.step, self._examples(), self.functions.scales)

    @cached_property
    def _random_step(self) -> UserFunction:
        (x, u), (states, controls) = self._examples(), self.functions.scales
        examples, scales = [x, np.column_stack([u, np.arange(len(u))])], (states, np.append(controls, 1))
        return self._compiled("the env's random step", self.simulator.random_step, examples, scales)

    @cached_property
    def effort(self) -> Effort:  # type: ignore[override]
        # A policy that a search found can come to rest in several places. Its value has cliffs between them, deep in
        # the safe set, which the QP would never cross. But where steps are random, an agent would try its luck.
        return DEAR if self.random else (CHEAP if self._step.traced else DEAR)._replace(shield_first=True)

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._step(x, u)

    def random_step(self, x: Sequence[Value], u: Sequence[Value], die: Value) -> list[Value]:
        return self._random_step(x, [*u, die])

    def scatter(self, x: Array, u: Array) -> Array | float:
        return 0.0 if self._subject.scatter is None else self._subject.scatter

    def read_hidden(self, get: Callable[[str], Any]) -> Array:
        return self.simulator.hidden.read(get)

    def in_frame(self, frame: dict[str, Any]) -> dict[str, Any] | None:
        saved, n_h = Frame.checked(frame), self.functions["h"].program.size
        fits = (len(saved.low), len(saved.h_scale)) == (self.n_x, n_h)
        return self._subject.arguments(saved) if fits and frame != self.frame else None

    def around(self, x: Array) -> dict[str, Any] | None:
        frame = Frame(**self.frame)  # type: ignore[arg-type]
        low, high = np.vstack([x, frame.low]).min(axis=0).tolist(), np.vstack([x, frame.high]).max(axis=0).tolist()
        return (
            None if "state_box" in self._subject.options else self.in_frame(asdict(replace(frame, low=low, high=high)))
        )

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


def _surveyed(simulator: Simulator, h: Any, core: Any) -> tuple[Survey, Any, Frame, Comparison]:
    """The survey, h on the whole state, and what follows from them."""
    found, size = survey(simulator, h), simulator.access.size
    if takes_info(h):
        whole = simulator.reports.on_whole_state(h, size, simulator.own)
    else:
        whole = (lambda x: h(x[:size])) if simulator.hidden and h is not no_limits else h
    if h is not no_limits:
        require_pure(simulator, found, whole, core)
    frame = frame_of(simulator, whole, found)
    scale = np.where(np.arange(len(frame.low)) < simulator.own, half_widths(frame.low, frame.high), np.inf)
    return found, whole, frame, Comparison(on_rows(whole), np.array(frame.h_scale), scale)


def simulator_arguments(env: Any, h: Any, get_state: Any, set_state: Any, options: dict[str, Any]) -> dict[str, Any]:
    """What `System.from_env` passes to `System`."""
    core = (single := one_env(env)).unwrapped
    h, rule, declared, known_error = limits_for(core, h)
    options = options_of(env, core, declared, options)
    if not callable(h):
        raise ModelError(f"h is {h!r}. Pass a function of the state, or of the state and the step's info.")
    simulator = private_simulator(single, get_state, set_state)
    found, whole, frame, comparison = _surveyed(simulator, h, core)
    result = repeats(simulator, found, comparison)
    if len(result.wrong) and (hidden := discover(simulator, found, result.wrong)):
        simulator.hidden = hidden
        found, whole, frame, comparison = _surveyed(simulator, h, core)
        result = repeats(simulator, found, comparison)
    if len(result.wrong):
        raise result.refusal(simulator, found)
    errors = np.nan_to_num(result.errors) * np.isinf(comparison.scale)  # The wrappers watch for the others.
    h_error = known_error + comparison.h_scale * comparison.h_errors(result.after, errors).max(axis=0)
    if len(options.get("state_names", ())) == simulator.access.size:
        options["state_names"] = [*options["state_names"], *simulator.names[simulator.access.size :]]
    subject = _Subject(simulator, found, whole, h_error, scatter_of(simulator, found), rule, options)
    return subject.arguments(frame.given(options))
