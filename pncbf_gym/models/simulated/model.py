"""The model of an env that has no equations."""

import contextlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.tracing.function import Forms, UserFunction
from pncbf_gym.errors import InputError
from pncbf_gym.generators import GLOBALS, borrowed_globals, reseed
from pncbf_gym.models.actuation import Actuation
from pncbf_gym.models.aliases import Arguments, Json
from pncbf_gym.models.frame import Frame, sampler_of
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.known import known_obstacles
from pncbf_gym.models.model import CHEAP, COSTLY, ENDLESS, Checks, Effort, Model, Policy, Stillness
from pncbf_gym.models.simulated.advice import declaration
from pncbf_gym.models.simulated.subject import LEAST_SCALE, Surveyed
from pncbf_gym.models.simulated.survey import BRIEF, FULL
from pncbf_gym.readers.inside import NOT_IN_MODEL, refuse_wrappers
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.readers.simulated import ForeignReader, SimulatedReader
from pncbf_gym.readers.state import is_native_cart_pole, is_ours
from pncbf_gym.simulation.choose import Choice, Means
from pncbf_gym.simulation.env_copy import generators_in
from pncbf_gym.simulation.layers import core_of, single_env
from pncbf_gym.simulation.layout import NO_OBSTACLES, ObstacleAccess
from pncbf_gym.simulation.live_env import LiveEnv, Setup
from pncbf_gym.simulation.plain_envs import Check, always, check_for, step_from_state
from pncbf_gym.simulation.private_env import PrivateEnv
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.simulation.simulator import Simulator
from pncbf_gym.simulation.snapshot import Copy, Turn

if TYPE_CHECKING:
    from pncbf_gym.simulation.engine import Engine, StatesOnEngine, Stepping

_LARGEST_EXAMPLE = 1e4  # An example whose step ends beyond this would drown the errors of the others.
_THREADS_PER_ENV = 2  # An env that has an MjModel of its own gets an engine for this many threads.
ModelKind = Callable[..., "SimulatedModel"]


def system_arguments(subject: Surveyed, kind: ModelKind) -> Arguments:
    """Return the arguments of the `System` that has a surveyed env as a model of this `kind`."""
    layout = subject.template.layout
    options = subject.given.options
    samples_its_box = "state_box" in options and not layout.hidden
    own = {
        "_model": partial(kind, subject=subject),
        "control_limits": layout.actions,
        "sample": None if samples_its_box else sampler_of(subject.survey.x),
        "sample_start": subject.template.resets,
        "state_names": layout.names,
    }
    names = options.get("state_names", ())
    if len(names) == layout.access.size:
        options = options | {"state_names": [*names, *layout.names[len(names) :]]}
    return subject.frame.arguments(subject.h, own | options)


class SimulatedModel(Model):
    """The step of a surveyed env.

    Training steps from bare states, with no real env to start from. Such a step is traced if it is plain arithmetic.
    Otherwise MuJoCo alone takes it, if that gives the env's results, or else a copy of the env does.

    For a step from a real env, `simulation.choose` decides.
    """

    is_of_env = True
    learner_steps = 20_000
    smooth = False
    feature_reach = 20.0  # Its samples are of random episodes alone, which stay near the start.
    step_tolerances = (0.005, 0.1)
    around_python = Turn  # Each row may enter a copy of the env, which is quicker within one turn.

    def __init__(self, functions: FunctionTable, actions: Actions, dt: float, subject: Surveyed) -> None:
        super().__init__(functions, actions, dt)
        self._subject = subject
        self.template = subject.template
        self.layout = layout = subject.template.layout
        self.frame = asdict(subject.frame)
        self.reports = layout.reports.names
        self.definitions = tuple(source.definition() for source in layout.reports.measured)
        self.hidden = layout.hidden.names
        self.limits = subject.given.limits
        self.rule = subject.given.rule
        self.episode_limit = subject.given.episode_limit or ENDLESS
        self.make_env = partial(PrivateEnv, self.template.snapshot)
        self.kicks = np.array(subject.frame.kicks)
        self.random = subject.scatter is not None
        if self.random:
            self.default_seed = self.template.default_seed
        if layout.access.is_physics:
            self.engine = f"MuJoCo {sys.modules['mujoco'].__version__}"
            self.least_scale = LEAST_SCALE
        # A policy that a search found can come to rest in several places. Its value has cliffs between them, deep in
        # the safe set, which the QP would never cross. But where steps are random, an agent would try its luck.
        self.shield_first = not self.random

    @property
    def own_size(self) -> int:
        return self.layout.access.size

    @cached_property
    def mujoco_model(self) -> Any:
        data = self.layout.data(self.template.env)
        return None if data is None else data.model

    # These take steps from bare states.

    def _examples(self) -> list[Array]:
        """Return the states and controls at which a faster step must agree with the env's. Some lie far out."""
        rows = list(zip(*self.functions.examples, strict=True))
        physical = [self.own_size + entry for entry in self.layout.hidden.physical]
        far_states, far_controls = self._subject.survey.far_out(len(rows))
        for near, x, u in zip(self.functions.examples[0], far_states, far_controls, strict=True):
            x[physical] = near[physical]
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # The env may have no such state.
                if np.abs(self.template.step(x, u)).max() < _LARGEST_EXAMPLE:
                    rows.append((x, u))
        return list(map(np.array, zip(*rows, strict=True)))

    @cached_property
    def _stepping(self) -> "Stepping | str":
        """How the engine would repeat the env's step, or why it cannot."""
        if not self.layout.access.is_physics:
            return "the env's state is not MuJoCo's"
        if sys.platform == "win32":
            return "MuJoCo's errors cannot be caught in compiled code on Windows"
        if self.mujoco_model.nu != self.n_u:
            return "the env's actions are not its model's controls"
        if self.layout.reports.attributes:
            return "h reads an attribute of the env"
        from pncbf_gym.models.simulated.stepping import plain_stepping

        return plain_stepping(self.template, self._subject.survey) or "h reads the env's info"

    def _faster_steps(self, takes_seed: bool) -> "list[StatesOnEngine]":
        """Return the engine as a candidate for steps from bare states, if it is one."""
        if isinstance(self._stepping, str) or self.template.has_callbacks:
            return []
        from pncbf_gym.models.simulated.stepping import on_engine, with_pushes

        stepping = with_pushes(self._stepping, self.template, self._subject.survey, takes_seed)
        if stepping is None:
            return []
        return [on_engine(self.template, stepping)]

    @cached_property
    def _step(self) -> UserFunction:
        template = self.template
        examples = self._examples()
        faster = self._faster_steps(takes_seed=False)
        env_copy = Copy(template.snapshot)
        generators = [*generators_in(env_copy), *GLOBALS]
        with env_copy as env, borrowed_globals():

            def traceable(x: Array, u: Array) -> Array:
                reseed(generators, template.default_seed)
                return step_from_state(env, template.layout, x, u)

            traced = traceable if self.layout.data_path is None else None
            step = UserFunction(template.step, examples, self.functions.scales, private=Forms(traced, faster))
        self.functions.adopt("the env's step", step)
        return step

    @cached_property
    def _random_step(self) -> UserFunction:
        template = self.template

        def seeded(x: Array, row: Array) -> Array:
            return template.step(x, row[:-1], int(row[-1]))

        x, u = self._examples()
        examples = [x, np.column_stack([u, np.arange(len(u))])]
        scales = (self.functions.scales[0], np.append(self.functions.scales[1], 1))
        step = UserFunction(seeded, examples, scales, private=Forms(None, self._faster_steps(takes_seed=True)))
        self.functions.adopt("the env's random step", step)
        return step

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return self._step(x, u)

    def random_step(self, x: Sequence[Value], u: Sequence[Value], seed: Value) -> list[Value]:
        return self._random_step(x, [*u, seed])

    def _is_cheap(self) -> bool:
        """Return whether the env's step is plain arithmetic, which draws no random numbers and has been compiled."""
        return not self.random and self.layout.data_path is None and self._step.traced

    @cached_property
    def _by_cost(self) -> tuple[Checks, Effort]:
        return CHEAP if self._is_cheap() else COSTLY

    @property
    def checks(self) -> Checks:  # type: ignore[override]
        return self._by_cost[0]

    @property
    def effort(self) -> Effort:  # type: ignore[override]
        return self._by_cost[1]

    def scatter(self, x: Array, u: Array) -> Array | float:
        return 0.0 if self._subject.scatter is None else self._subject.scatter

    def reference_steps(self, x: Array, u: Array) -> Array:
        """Return the next states, with NaN where the env's masks forbid the step, so that a barrier ignores masks."""
        after = super().reference_steps(x, u)
        if self.layout.has_masks:
            after[[self.template.forbids(*row) for row in zip(x, u, strict=True)]] = np.nan
        return after

    def first_policy(self, search: Callable[[], Policy | None]) -> Policy | None:
        return search()

    def h_error(self) -> Array:
        return self._subject.h_error

    def stillness(self, scale: Array) -> Stillness:
        if not self.layout.access.is_physics:
            return Stillness(scale)
        from pncbf_gym.models.simulated.stillness import stillness_of

        return stillness_of(self.template, self._subject.survey, self._subject.h, scale)

    @property
    def velocities(self) -> range:
        if not self.layout.access.is_physics:
            return range(0)
        return range(self.mujoco_model.nq, self.mujoco_model.nq + self.mujoco_model.nv)

    def actuation(self) -> Actuation | None:
        if not self.layout.access.is_physics or self.actions.choices is not None or sys.platform == "win32":
            return None
        from pncbf_gym.models.simulated.stepping import actuation_of

        return actuation_of(self.template, self._subject.survey)

    def describe_limits(self, x: Array) -> dict[int, str]:
        limits = {entry: limit for entry, limit in enumerate(self.limits) if limit is not None}
        return dict(zip(limits, self.template.describe(list(limits.values()), x), strict=True))

    def completed(self, x: Array) -> Array:
        return self.template.completed(x)

    # These give the same env in another frame.

    def _same_kind(self) -> ModelKind:
        return type(self)

    def for_training(self) -> Arguments | None:
        if self._subject.extent == FULL:
            return None
        return system_arguments(self._subject.for_training, self._same_kind())

    def in_frame(self, frame: Json, for_features: bool = False) -> Arguments | None:
        saved = Frame.checked(frame)
        if frame == self.frame or len(saved.h_scale) != self.functions["h"].program.size:
            return None
        subject = self._subject.in_frame(saved, BRIEF if for_features else FULL)
        if subject is None:
            return None
        return system_arguments(subject, self._same_kind())

    def around(self, x: Array) -> Arguments | None:
        if "state_box" in self._subject.given.options:
            return None
        frame = self._subject.frame
        low = np.vstack([x, frame.low]).min(axis=0).tolist()
        high = np.vstack([x, frame.high]).max(axis=0).tolist()
        widened = replace(self._subject, frame=replace(frame, low=low, high=high))
        return system_arguments(widened, self._same_kind())

    # These simulate from a real env.

    @cached_property
    def _check(self) -> Check:
        return check_for(self.template, self._is_cheap)

    def _setup(self, obstacles: ObstacleAccess) -> Setup:
        layout = replace(self.layout, obstacles=obstacles)
        if obstacles.size and known_obstacles(core_of(self.template.env)) is None:  # The user has put these in.
            layout = replace(layout, by_frame=layout.data_path is not None)
        return Setup(layout, self._check, self.rule, self.mujoco_model)

    def _why_not_engine(self, obstacles: ObstacleAccess) -> str | None:
        """Return why MuJoCo alone cannot take the steps of a real env, or None if it can."""
        if self.mujoco_model is None:
            return "the env is not MuJoCo's"
        from pncbf_gym.simulation.physics import may_sleep

        if obstacles.size:
            return "the system has obstacles that MuJoCo does not hold"
        if may_sleep(self.mujoco_model):
            return "its bodies may sleep"
        if self._has_cold_steps:
            return "the env resets MuJoCo's solver in each step"
        if self.layout.reports.keys and self.rule is None:  # What the engine computes of the info is only a fit.
            return "h reads the env's info"
        if isinstance(self._stepping, str):
            return self._stepping
        return None

    @property
    def _has_cold_steps(self) -> bool:
        """Whether the env clears the solver's warm start in each step, so that a step depends on the state alone."""
        return getattr(self.template.kind, "has_cold_steps", False)

    @cached_property
    def _shared_engine(self) -> "Engine":
        from pncbf_gym.simulation.engine import Engine, thread_count

        return Engine.of_model(self.layout, self._stepping, self.mujoco_model, thread_count())  # type: ignore[arg-type]

    def _engine(self, mujoco_model: Any) -> "Engine":
        from pncbf_gym.simulation.engine import Engine

        if mujoco_model is None:
            return self._shared_engine
        return Engine.of_model(self.layout, self._stepping, mujoco_model, _THREADS_PER_ENV)  # type: ignore[arg-type]

    def _means(self, setup: Setup) -> Means:
        obstacles = setup.layout.obstacles
        if self.mujoco_model is None:
            return Means(obstacles.read is None, self._why_not_engine(obstacles), self._engine, False)
        from pncbf_gym.simulation.physics import has_scenery

        is_exact = self._has_cold_steps and not setup.layout.by_frame
        return Means(is_exact, self._why_not_engine(obstacles), self._engine, has_scenery(self.mujoco_model))

    def _advice(self) -> list[str]:
        """Show the call that would declare the env, if its steps have matched the engine's."""
        stepping = self._stepping
        if isinstance(stepping, str) or stepping.terms or self.random or self._step.callback is not None:
            return []
        return [
            "Its steps have matched MuJoCo's alone. If the env never does more, declare so, and the filter is faster:",
            *declaration(self.layout.data_path or (), stepping.frames),
        ]

    def reader(self, env: Envs, source: StateSource, obstacles: ObstacleAccess = NO_OBSTACLES) -> Reader:
        if is_ours(env) or is_native_cart_pole(env.unwrapped):
            return super().reader(env, source, obstacles)
        return self._reader_of_copies(env, self._setup(obstacles)._replace(source=source))

    def _reader_of_copies(self, env: Envs, setup: Setup) -> Reader:
        kind = type(single_env(env))
        if not (issubclass(kind, self.template.kind) or issubclass(self.template.kind, kind)):
            refuse_wrappers(env, NOT_IN_MODEL)
            return self._reader_of_states(env, setup)
        refuse_wrappers(env, NOT_IN_MODEL, self.template.action_wrappers)
        return SimulatedReader(env, setup, self._means(setup), self.limits, self._advice)

    def _reader_of_states(self, env: Envs, setup: Setup) -> Reader:
        """Return the reader for an env of another kind than the template's."""
        layout = setup.layout
        if setup.source is not None or not layout.access.is_physics:
            layout = replace(layout, data_path=None)
        stand_in = self.template.changed(obstacles=ObstacleAccess(layout.obstacles.size))
        check = partial(always, "the env is of another kind than the system")
        setup = setup._replace(layout=layout, check=check, stand_in=stand_in)
        of_states = partial(self.simulator_of_states, stand_in.layout.obstacles)
        return ForeignReader(env, setup, self._means(setup), self.limits, self._advice, of_states=of_states)

    def at_start(self, obstacles: ObstacleAccess = NO_OBSTACLES) -> tuple[Array, Simulator] | None:
        setup = self._setup(obstacles)
        means = self._means(setup)
        live = LiveEnv(self.make_env(), setup)  # type: ignore[misc]
        reading = live.read()
        if reading.doubt is None and not setup.layout.by_frame and not means.has_scenery:
            return None
        simulator = Choice(means, live).simulator(reading)
        if simulator is None:
            return None
        return reading.x, simulator

    def simulator_of_states(self, obstacles: ObstacleAccess = NO_OBSTACLES) -> Simulator | None:
        start = self.at_start(obstacles)
        if start is None:
            return None
        if not self._subject.is_complete:
            raise InputError(
                f"The state of {self.functions.system} is not all that its steps read, so it cannot be filtered from "
                "that alone. Put a SafetyFilterWrapper on the env, or pass get_state and set_state that cover all."
            )
        return start[1]
