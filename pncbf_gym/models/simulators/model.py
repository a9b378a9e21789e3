"""The model of an env that has no equations, and the arguments of its `System`."""

import contextlib
import copy
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array, half_widths
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.tracing import UserFunction
from pncbf_gym.generators import borrowed_globals
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.constraints import Constraints, takes_info
from pncbf_gym.models.frame import Frame, among, options_of
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.known import Rule, known_id, limits_for
from pncbf_gym.models.model import CHEAP, COSTLY, Checks, Effort, Model
from pncbf_gym.models.obstacles import no_limits
from pncbf_gym.models.simulators.discovery import discover
from pncbf_gym.models.simulators.fidelity import on_rows, repeats, require_pure, scatter_of, simulator_of
from pncbf_gym.models.simulators.hidden import Hidden
from pncbf_gym.models.simulators.private import PrivateEnv
from pncbf_gym.models.simulators.roles import frame_of
from pncbf_gym.models.simulators.shortcuts import Check, check_for
from pncbf_gym.models.simulators.simulator import Simulator, told
from pncbf_gym.models.simulators.survey import Survey, is_safe, survey
from pncbf_gym.simulation.layers import core_of, one_env
from pncbf_gym.simulation.snapshot import Copy

_WILD = 1e4  # A step that ends beyond this would drown the errors of the others.
_LEAST_SCALE = 1e-3  # In metres or radians. A body at rest moves by MuJoCo's rounding alone.
# In seconds. Where a step takes longer, the survey that only training needs is left until then.
_SLOW_STEP = 5e-4
_RESETS = 10


class _Limits(NamedTuple):
    """h with the `Limit` that each entry is, the env's own `rule` for them if any, and the options of `System`."""

    h: Callable[..., Any]
    parts: tuple[Any, ...]
    rule: Rule | None
    known_error: float
    options: dict[str, Any]


class _Subject(NamedTuple):
    """What a survey has shown of a simulator. `h` takes the whole state, reports included.

    Attributes:
        h_error: In the units of h.
        scatter: None unless the step is random.
        wrong: The survey's steps that a copy does not repeat from their states alone.
        brief: Whether the survey was too short to train on.
    """

    simulator: Simulator
    limits: _Limits
    survey: Survey
    h: Callable[[Array], Any]
    frame: Frame
    h_error: Array
    scatter: Array | None
    wrong: Array
    brief: bool

    @classmethod
    def of(cls, simulator: Simulator, limits: _Limits, brief: bool, original: Any = None) -> "_Subject":
        """An h that reads the `original` env is refused."""
        h, size = limits.h, simulator.access.size
        found = survey(simulator, h, brief)
        if takes_info(h):
            whole = simulator.reports.on_whole_state(h, size, simulator.own)
        else:
            whole = (lambda x: h(x[:size])) if simulator.hidden and h is not no_limits else h
        if h is not no_limits and original is not None:
            require_pure(simulator, found, whole, original)
        frame = frame_of(simulator, whole, found, brief)
        own = zip_longest(limits.parts, frame.h_scale)
        frame = replace(frame, h_scale=[size if limit is None else limit.scale for limit, size in own])
        scale = np.maximum(half_widths(frame.low, frame.high), _LEAST_SCALE * simulator.access.physics)
        scale[simulator.own :] = np.inf
        comparison = Comparison(on_rows(whole), np.array(frame.h_scale), scale)
        result, h_error = repeats(simulator, found, comparison, brief), np.full(len(frame.h_scale), limits.known_error)
        if not len(result.wrong):  # The wrappers watch for errors of the state.
            errors = np.nan_to_num(result.errors) * np.isinf(scale)
            h_error += comparison.h_scale * comparison.h_errors(result.after, errors).max(axis=0)
        scatter = scatter_of(simulator, found, brief)
        frame = replace(frame, hidden=simulator.hidden.saved, typical=simulator.typical).given(limits.options)
        return cls(simulator, limits, found, whole, frame, h_error, scatter, result.wrong, brief)

    def again(self, hidden: Hidden, brief: bool) -> "_Subject":
        (simulator := copy.copy(self.simulator)).hidden = hidden
        return _Subject.of(simulator, self.limits, brief)

    def completed(self) -> "_Subject":
        """With a whole survey, and with whatever else a step is seen to read in the state."""
        subject = self.again(self.simulator.hidden, False) if self.brief else self
        if len(subject.wrong) and not self.simulator.hidden:
            hidden = discover(subject.simulator, subject.survey, subject.wrong)
            return subject.again(hidden, False) if hidden else subject
        return subject

    def fitting(self, frame: Frame) -> "_Subject":
        """With the hidden numbers that a barrier was trained with."""
        simulator = self.simulator
        if frame.hidden is None and len(frame.low) != len(simulator.names) - len(simulator.hidden.names):
            return self.completed()
        hidden = Hidden.named(simulator.stepped.env, frame.hidden or [])
        subject = self if hidden == simulator.hidden else self.again(hidden, self.brief)
        if frame.hidden is not None and frame.typical != subject.simulator.typical:
            subject = subject._replace(simulator=copy.copy(subject.simulator))
            subject.simulator.typical = frame.typical
        return subject

    def arguments(self, frame: Frame) -> dict[str, Any]:
        simulator, options = self.simulator, self.limits.options
        own = {
            "_model": partial(SimulatorModel, subject=self, frame=frame),
            "control_limits": simulator.actions,
            "sample": None if "state_box" in options and not simulator.hidden else among(self.survey.x),
            "sample_start": simulator.resets,
            "state_names": simulator.names,
        }
        if len(names := options.get("state_names", ())) == simulator.access.size:
            options = options | {"state_names": [*names, *simulator.names[len(names) :]]}
        return frame.arguments(self.h, own | options)


class SimulatorModel(Model):
    """The env's step: traced if it is plain arithmetic, else MuJoCo's own code if that is all it is, else in Python.

    Attributes:
        is_complete: Whether the state was seen to be all that a step reads.
        idle_runs: Each `PhysicsRun` that no rollout is using.
    """

    smooth = False
    feature_reach = 20.0  # Its samples are of random episodes alone, which stay near the start.
    versions = (0.005, 0.1)

    def __init__(self, functions: FunctionTable, actions: Actions, dt: float, subject: _Subject, frame: Frame) -> None:
        super().__init__(functions, actions, dt)
        self._subject, self.simulator, self.frame, self.copies = subject, subject.simulator, asdict(frame), self
        self.reports, self.make_env = self.simulator.reports.names, partial(PrivateEnv, self.simulator.template)
        self.kicks, self.rule, self.is_complete = np.array(frame.kicks), subject.limits.rule, not len(subject.wrong)
        self.hidden, self.random = self.simulator.hidden.names, subject.scatter is not None
        self.typical_die = self.simulator.typical if self.random else None
        self.engine, self.least_scale = self.simulator.version, _LEAST_SCALE * self.simulator.access.physics
        # A policy that a search found can come to rest in several places. Its value has cliffs between them, deep in
        # the safe set, which the QP would never cross. But where steps are random, an agent would try its luck.
        self.shield_first = not self.random
        self.idle_runs, self.limits = list[Any](), subject.limits.parts

    def _examples(self) -> list[Array]:
        """Those on which a faster form of the step must agree with the env's. Some lie far beyond the survey."""
        rows = list(zip(*self.functions.examples, strict=True))
        physical = [self.simulator.access.size + i for i in self.simulator.hidden.physical]
        for (near, _), x, u in zip(list(rows), *self._subject.survey.far_out(len(rows)), strict=True):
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

    @property
    def physics(self) -> Any:
        """The `PhysicsStep`, if that is what steps."""
        return None if self._step.callback else self._step.owner

    @cached_property
    def is_model(self) -> Check:
        return check_for(self.simulator, lambda: self._step.traced)

    @cached_property
    def _by_cost(self) -> tuple[Checks, Effort]:
        return CHEAP if not (self.random or self.simulator.engine) and self._step.traced else COSTLY

    @property
    def checks(self) -> Checks:  # type: ignore[override]
        return self._by_cost[0]

    @property
    def effort(self) -> Effort:  # type: ignore[override]
        return self._by_cost[1]

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._step(x, u)

    def random_step(self, x: Sequence[Value], u: Sequence[Value], die: Value) -> list[Value]:
        return self._random_step(x, [*u, die])

    def scatter(self, x: Array, u: Array) -> Array | float:
        return 0.0 if self._subject.scatter is None else self._subject.scatter

    def for_training(self) -> dict[str, Any] | None:
        return (subject := self._subject.completed()).arguments(subject.frame) if self._subject.brief else None

    def in_frame(self, frame: dict[str, Any]) -> dict[str, Any] | None:
        saved, n_h = Frame.checked(frame), self.functions["h"].program.size
        if frame == self.frame or len(saved.h_scale) != n_h:
            return None
        simulator = (subject := self._subject.fitting(saved)).simulator
        saved = replace(saved, hidden=simulator.hidden.saved, typical=simulator.typical)
        return subject.arguments(saved) if len(saved.low) == len(simulator.names) else None

    def around(self, x: Array) -> dict[str, Any] | None:
        frame = Frame(**self.frame)  # type: ignore[arg-type]
        low, high = np.vstack([x, frame.low]).min(axis=0).tolist(), np.vstack([x, frame.high]).max(axis=0).tolist()
        given = "state_box" in self._subject.limits.options
        return None if given else self.in_frame(asdict(replace(frame, low=low, high=high)))

    def telling_steps(self, x: Array, u: Array) -> Array:
        """NaN where the env's masks forbid the action. So they are no part of what a barrier recognises."""
        after = super().telling_steps(x, u)
        if self.simulator.has_masks:
            after[[self.simulator.forbids(*row) for row in zip(x, u, strict=True)]] = np.nan
        return after

    def h_error(self) -> Array:
        return self._subject.h_error


def _tried(simulator: Simulator, h: Any) -> Constraints:
    """h, tried on a step of the template. That is made anew, a few times, if its reset is beyond the limits."""
    for seed in range(1, _RESETS):
        with Copy(simulator.template) as env, borrowed_globals():
            info = simulator.reports.noting(env, told(simulator.take_step(env, simulator.actions.neutral)))
            constraints = Constraints.of(h, x := simulator.access.save(env), info)
            if is_safe(constraints.h, x, *[info] * takes_info(constraints.h)):
                break
        simulator.restart(seed)
    return constraints


def simulator_arguments(
    env: Any, h: Any, get_state: Any, set_state: Any, options: dict[str, Any], brief: bool = False
) -> dict[str, Any]:
    """What `System.from_env` passes to `System`."""
    core = core_of(single := one_env(env))
    h, rule, declared, known_error = limits_for(core, h)
    options = options_of(env, core, declared, options)
    simulator, seconds = simulator_of(single, get_state, set_state)
    h, names, parts = _tried(simulator, h)
    limits = _Limits(h, parts, rule, known_error, {"constraint_names": names} | options)
    brief = brief or (seconds > _SLOW_STEP and known_id(core) is None)
    subject = _Subject.of(simulator, limits, brief, core)
    subject = subject if brief else subject.completed()
    return subject.arguments(subject.frame)
