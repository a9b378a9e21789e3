"""What envs, training and filters need of a system: a step, h and features, as formulas and as machine code."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.program import Formula, Program, run_program
from pncbf_gym.compiled.threads import over_rows
from pncbf_gym.errors import InputError
from pncbf_gym.limits.limit import Limit
from pncbf_gym.models.actuation import Actuation
from pncbf_gym.models.aliases import Arguments, Json
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.recipes import CORRECTION, settings_for_gradients, settings_for_search
from pncbf_gym.models.response import Response, measured
from pncbf_gym.readers.reader import Envs, Reader, Subject
from pncbf_gym.readers.state import StateReader
from pncbf_gym.simulation.layers import Env
from pncbf_gym.simulation.layout import NO_OBSTACLES, ObstacleAccess
from pncbf_gym.simulation.live_env import Rule
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.simulation.simulator import NO_SEED, Simulator

Policy = Callable[[Array], Array]
ENDLESS = 2**40  # In steps.
_PYTHON_SLOWNESS = 5  # An env's step in Python takes at least this many times what its program's `cost` says.
_RESPONSE_STATES = 24  # The controls' response is measured at this many states.
_BY_CHANCE = 0.1  # This share of a random model's steps may exceed its scatter by chance.
RANDOM_ROOM = 0.15  # This room, in levels, is left for the futures that a few samples of a random step miss.
SEED_BOUND = 2**30  # A seed is a whole number below this. The steps of an episode or a rollout take successive seeds.


class CompiledModel(NamedTuple):
    """A model as kernels take it: its sizes, and the addresses of h(x), features(x) and step(x, u).

    Attributes:
        random_step: It takes u followed by a seed, and is 0 if the model is not random.
        default_seed: What a simulator is given in place of a seed, where a rollout has none.
    """

    n_x: int
    n_u: int
    n_h: int
    n_features: int
    h: int
    features: int
    default_seed: int
    step: int = 0
    random_step: int = 0


class Checks(NamedTuple):
    """How a barrier must be checked before it may end a plan. What a step costs decides how thorough that can be.

    Attributes:
        interval: The most steps between two checks of a rollout, unless the barrier's record allows more.
        misjudged: The share of trial rollouts that the barrier may end though they would go on to fail.
        depth, deep_steps: The barrier must be this many levels below zero, for this many steps, to end a rollout. A
            learning agent finds the small regions where it errs, but a rollout soon passes through those.
        stretch: Hostile agents leave the sampled states, so a barrier is tried up to this many times as far out.
        prunes: Whether a rollout may be given up once the barrier predicts that it will fail.
        audit: The microseconds for which a new shield tests its barrier against rollouts.
        tried_steps: The numbers of deep steps among which training chooses. See `Record.deep_steps` for what 0 means.
    """

    interval: int = ENDLESS
    misjudged: float = 0.0
    depth: float = 0.0
    deep_steps: int = 0
    stretch: float = 1.0
    prunes: bool = False
    audit: float = 0.0
    tried_steps: tuple[int, ...] = (0,)


class Effort(NamedTuple):
    """The sizes of batches. None of them changes what is certified.

    Attributes:
        episodes, population: The episodes in one job, and in one generation of an adversary's search.
        stride: Calibration tries one in this many of the rates and the margins.
        options: How many actions the shield tries at once for one state.
        kept: The backup policy's steps that a stored plan holds. Later ones are simulated again.
        explained: The most steps that are simulated to give the reason for a correction.
        trial: The share of `value_steps` for one plan at each step of training's last trial. A step takes several.
    """

    episodes: int
    population: int
    stride: int = 1
    options: int = 256
    kept: int = 8
    explained: int = ENDLESS
    trial: float = ENDLESS


_DEEP_STEPS = (3, 6, 9, 12, 16, 20, 24, 32, 48)
# A cheap step takes about as long as a call of a network. A costly one takes hundreds of times as long.
CHEAP = Checks(stretch=10.0, audit=1e5), Effort(episodes=1024, population=192)
COSTLY = (
    Checks(interval=4, misjudged=0.03, depth=0.35, deep_steps=12, prunes=True, tried_steps=_DEEP_STEPS),
    Effort(episodes=32, population=24, stride=2, options=1, kept=64, explained=16, trial=0.1),
)


RESTLESS = -1  # This is the group of the states whose motion never dies away. They must only hardly drift.


class Stillness(NamedTuple):
    """What the motion of each state is measured against.

    Attributes:
        units: The size of each state's natural unit, (n_x,).
        groups: For each of the first few states, the first state of its group. A group's motion is judged together.
    """

    units: Array
    groups: Array = np.empty(0, np.int64)


class Model(ABC):
    """How a system steps. A kind of model is a subclass that writes `step`, and overrides what else differs.

    The formulas take and return lists of symbols, so others can be built on them, derivatives included.

    Attributes:
        checks, effort: How thoroughly a barrier is checked, and how large batches are. Both follow from a step's cost.
        fitting: How the model is fitted to an env that it only approximates.
        learner_steps: The steps of a hostile learner in `verify`, for each generation of the other adversary.
        shield_first: Whether a filter asks the QP only about actions that the shield refuses.
        least_scale: The lowest `state_scale` that a state may have.
        episode_limit: The steps after which the model's env is certain to end.
        smooth: Whether the step's slopes say what a finite change would do, which at a contact they do not.
        feature_reach: How far from zero the features may get and still count as familiar. They are of order 1.
        step_tolerances: The shares by which steps may differ from a barrier's own before it warns, and refuses.
        definitions: The definition of each thing that MuJoCo measures for h, such as each of `pncbf_gym.limits`.
        engine: The name and version of what computes the step, if that can differ between machines.
        is_of_env: Whether the model was made from an env, and so can read the state of any env of that kind.
        frame: What a barrier's file must keep to make this system again, as JSON, or None. See `in_frame`.
        make_env: A function that makes a private copy of the model's env, or None.
        mujoco_model: The MjModel of that env, or None.
        kicks: For each state, the size of a change that leaves any state physically possible, or 0 if none is known.
        reports: The names of what h reads of a step besides the env's own state. They are the state's last entries.
        hidden: The names of what else a step reads, such as a mass that a reset draws. They come before the reports.
        rule: `rule(reward, terminated, info)`: the env's own verdict that a step broke a limit, if h is to cover that.
        random: Whether the step is random. Then `step` takes the `default_seed`, and `random_step` takes any seed.
        env: The env whose observation is the state, and from which the step must be learned, or None.
        limits: For each entry of h, the `Limit` that it is, or None. It may be empty if there is no `Limit`.
        obstacle_field: The `ObstacleField`, if the state has obstacles that are alike.
        around_python: It makes the context in which `run` calls a kernel that calls back into Python.
    """

    checks, effort = CHEAP
    fitting = CORRECTION
    learner_steps = 0
    shield_first = False
    least_scale = 0.0
    episode_limit = ENDLESS
    smooth = True
    feature_reach = 4.0
    step_tolerances = (0.0, 0.0)
    definitions: tuple[str, ...] = ()
    engine = ""
    is_of_env = False
    frame: Json | None = None
    mujoco_model: Any = None
    make_env: Callable[[], Env] | None = None
    kicks: Array | float = 0.0
    reports: tuple[str, ...] = ()
    hidden: tuple[str, ...] = ()
    rule: Rule | None = None
    random = False
    default_seed = NO_SEED
    env: Any = None
    limits: tuple[Limit | None, ...] = ()
    obstacle_field: Any = None
    around_python: Callable[[], AbstractContextManager[None]] = nullcontext

    def __init__(self, functions: FunctionTable, actions: Actions, dt: float) -> None:
        self.functions = functions
        self.actions = actions
        self.dt = dt
        self.n_x, self.n_u = (rows.shape[1] for rows in functions.examples)
        self._programs: dict[Hashable, Program] = {}

    @property
    def size(self) -> int:
        """How many states a policy must attend to."""
        return self.n_x - len(self.hidden)

    @property
    def own_size(self) -> int:
        """How many entries of the state, from the first on, the user's functions take as x."""
        return self.n_x

    @abstractmethod
    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        """Return the state after holding u for one step."""

    def random_step(self, x: Sequence[Value], u: Sequence[Value], seed: Value) -> list[Value]:
        """Return one of the states that may follow, as the `seed` picks. It is NaN where the model knows nothing."""
        return self.step(x, u)

    @property
    def n_seeds(self) -> int:
        """How many seeds follow the controls in a row of `sampler`."""
        return int(self.random)

    def draw_seeds(self, rng: np.random.Generator, count: int) -> Array:
        """Return the first seeds of `count` episodes, (count, n_seeds)."""
        if self.random:
            return rng.integers(SEED_BOUND, size=(count, 1))
        return np.empty((count, 0))

    @property
    def deep_steps_to_try(self) -> tuple[int, ...]:
        """The `Record.deep_steps` among which training chooses. Any but 0 needs rollouts that can settle."""
        return (0,) if self.random else self.checks.tried_steps

    @property
    def least_room(self) -> float:
        """The room, in levels, that a filter must leave even if no error is declared."""
        return RANDOM_ROOM if self.random else 0.0

    @property
    def description(self) -> str:
        """The words in which a report says what its episodes ran on."""
        return "the model with random draws of its own" if self.random else "the exact model"

    def cause_of_leaks(self, otherwise: str) -> str:
        """Return the likeliest reason that limits are broken behind the shield: the model's own, or `otherwise`."""
        if self.random:
            return "Its steps are random, so it has a failure rate, which verify bounds. A larger margin lowers that."
        return otherwise

    def beyond_chance(self, x: Array, u: Array, errors: Array) -> Array:
        """Return the part of some steps' errors, (N, n_x), that the model's randomness does not explain."""
        if not self.random:
            return errors
        scatter = self.scatter(x, u)
        is_off = (np.abs(errors) > scatter).mean(axis=0) > _BY_CHANCE
        return np.where(is_off, errors - errors.clip(-scatter, scatter), 0.0)

    @property
    def linearisations(self) -> int:
        """How often it is worth linearising a step again, about a better action."""
        return ENDLESS if self.smooth else 1

    def training_defaults(self, horizon: int) -> Arguments:
        """Return the settings with which a barrier is trained on this model, unless others are given."""
        if self.smooth:
            return settings_for_gradients(self.size)
        return settings_for_search(self.size, horizon, bool(self.hidden))

    def first_policy(self, search: Callable[[], Policy | None]) -> Policy | None:
        """Return the policy from which training starts if none is given. `search` tries simple ones on the model."""
        return None

    def binary_states(self, x: Array) -> Array:
        """Return which states a fitted model must keep at 0 or 1, (n_x,), given those that an env has been in."""
        return np.zeros(self.n_x, bool)

    def private_env(self) -> Env:
        """Return a private copy of the env that this model was made from, on which a learner can earn its reward."""
        if self.make_env is None:
            raise InputError(
                f"Learners need copies of an env, whose reward they learn from, and {self.functions.system} has none",
                "Leave learners and learner_steps out, and pass an agent of your own as agent=.",
            )
        return self.make_env()

    def needs_copies(self, observes: bool, plain: bool) -> bool:
        """Return whether episodes must run on copies of the env that this model was made from.

        They must if the agent `observes` that env, or if they are `plain` ones and the env may do more than the model.
        """
        if observes:
            return self.make_env is not None
        return plain and self.at_start() is not None

    def env_maker(self, otherwise: Callable[[], Env]) -> Callable[[], Env]:
        """Return what makes copies of the env that this model was made from, or `otherwise` if there are none."""
        return self.make_env or otherwise

    def refuse_observer(self) -> None:
        """Raise if an agent that does not act on the features needs observations that the state does not give."""
        if self.make_env is not None:
            raise InputError(
                f"An SB3 model acts on {self.functions.system}'s observations, which its state alone does not give",
                "Pass a function of the state that builds the observation and calls model.predict.",
            )

    def knows(self, x: Array) -> Array:
        """Return from which of the states (N, n_x) a random step can be predicted, (N,)."""
        return np.ones(len(x), bool)

    def scatter(self, x: Array, u: Array) -> Array | float:
        """Return a distance from `step` that few random steps exceed, (N, n_x)."""
        return 0.0

    def residual_inputs(self, x: Sequence[Value], u: Sequence[Value], after: Sequence[Value]) -> list[Value]:
        """Return the inputs of a learned correction of this model, given that its step leads to `after`."""
        return [*self.features(x), *u, *(new - old for new, old in zip(after, x, strict=True))]

    def h(self, x: Sequence[Value]) -> list[Value]:
        return self.functions["h"](x)

    def features(self, x: Sequence[Value]) -> list[Value]:
        return self.functions["features"](x)

    @cached_property
    def response(self) -> Response:
        """The effect of each control, as a function of its command."""
        if self.actions.choices is not None:
            return Response.linear(self.n_u)
        x, u = (rows[:_RESPONSE_STATES] for rows in self.functions.examples)
        return measured(partial(self.apply, self.stepper), self.actions, x, u, self.functions.scales[0])

    def vector_fields(self, x: Array) -> Array:
        """Return f and then each column of g, (N, 1 + n_u, n_x), such that x + dt (f + g u) is the step linearised.

        The slopes are taken between the control limits, so that they mean something at a contact or a choice. Where the
        `response` is not linear, u stands for the effects, scaled to those limits.
        """
        effects = np.vstack([np.zeros(self.n_u), np.eye(self.n_u), -np.eye(self.n_u)])
        u = self.response.command_for(self.actions, effects)
        after = self.apply(self.stepper, x.repeat(len(u), axis=0), np.tile(u, (len(x), 1)))
        middle, up, down = np.split(after.reshape(len(x), len(u), self.n_x), [1, 1 + self.n_u], axis=1)
        g = (up - down) / (2 * self.dt * self.actions.radius[:, None])
        if self.actions.choices is not None:  # The centre may be no action.
            middle = (up + down).mean(axis=1, keepdims=True) / 2
        f = (middle - x[:, None]) / self.dt - (self.actions.centre @ g)[:, None]
        return np.concatenate([f, g], axis=1)

    def recorded(self) -> Json:
        """Return what a barrier's file keeps of this model, besides its steps."""
        return {"frame": self.frame, "engine": self.engine, "definitions": list(self.definitions)}

    def reference_steps(self, x: Array, u: Array) -> Array:
        """Return the next states by which a barrier recognises this model, (N, n_x)."""
        return self.apply(self.stepper, x, u)

    def for_training(self) -> Arguments | None:
        """Return the arguments of the `System` to train on, or None if the present one will do."""
        return None

    def in_frame(self, frame: Json, for_features: bool = False) -> Arguments | None:
        """Return the arguments of the `System` with this model in a saved `frame`, or None if the present one will do.

        With `for_features`, only that system's features will be used, so its samples need not be those of training.
        """
        return None

    def around(self, x: Array) -> Arguments | None:
        """Return the arguments of the `System` whose box also holds the states x, or None if the box is to stay."""
        return None

    def framed(self, x: Array, failure_times: list[int]) -> Json | None:
        """Return the frame that an env's first states and the lengths of its failed episodes suggest, if one is due."""
        return None

    def h_error(self) -> Array | float:
        """Return by how much the model is known to miss each entry of the env's h."""
        return 0.0

    def reader(self, env: Envs, source: StateSource, obstacles: ObstacleAccess = NO_OBSTACLES) -> Reader:
        """Return what reads the states of a real env or vector env, and supplies the simulators for them."""
        return StateReader(env, self.subject(obstacles), source)

    def subject(self, obstacles: ObstacleAccess) -> Subject:
        """Return what a reader must know of this model, with room in its state for some obstacles."""
        return Subject(self.functions.system, self.n_x + obstacles.size, self.actions, self.rule, obstacles)

    def at_start(self, obstacles: ObstacleAccess = NO_OBSTACLES) -> tuple[Array, Simulator] | None:
        """Return the state of the env that this model was made from, and a simulator that goes on from there.

        Returns None if the model's own step is all that there is to simulate.
        """
        return None

    def simulator_of_states(self, obstacles: ObstacleAccess = NO_OBSTACLES) -> Simulator | None:
        """Return a simulator for rollouts from bare states, or None if the model's own step will do."""
        return None

    def stillness(self, scale: Array) -> Stillness:
        """Return what counts as still, given the size of each state's box."""
        return Stillness(scale)

    @property
    def velocities(self) -> range:
        """The entries of the state that are MuJoCo's qvel, if it begins with qpos and qvel."""
        return range(0)

    def grips(self, changes: Array, affects_h: Array) -> Array:
        """Return the controls that a filter leaves to the agent, given how each changes the state (n_u, n_x), and h."""
        return np.asarray(~affects_h & affects_h.any())

    @property
    def largest_jump(self) -> float:
        """In shares of each state's scale: a reading further than this from its prediction is of a new episode."""
        return 0.25 if self.smooth else np.inf  # An impact can explain any reading.

    def servos(self) -> tuple[Array, Array]:
        """Return which controls are known to command positions, and which to command speeds, each (n_u,)."""
        actuation = self.actuation()
        unknown = np.zeros(len(self.actions.low), bool)
        return (unknown, unknown) if actuation is None else (actuation.servos, actuation.speed_servos)

    def actuation(self) -> Actuation | None:
        """Return how the actions drive a MuJoCo model's actuators, if they set its controls whatever the state."""
        return None

    def describe_limits(self, x: Array) -> dict[int, str]:
        """Say what each of `pncbf_gym.limits` covers, and its value at the state x, by its entry of h."""
        return {}

    def completed(self, x: Array) -> Array:
        """Return whole states (N, n_x), given states with or without their reports."""
        return x

    def follow_h(self) -> bool:
        """Rebuild h if it reads something that has changed, and return whether that has ever happened."""
        if changed := self.functions.follow_h():
            vars(self).pop("compiled", None)
        return changed

    def program(self, key: Hashable, formula: Formula, second: int = 0) -> Program:
        """Return a formula of the state and a row of size `second`, compiled.

        The program is cached under the `key`, which must therefore name all that the formula depends on.
        """
        if key not in self._programs:
            self._programs[key] = Program(formula, self.n_x, second)
        return self._programs[key]

    @cached_property
    def stepper(self) -> Program:
        """The compiled `step`."""
        return self.program("step", self.step, self.n_u)

    @cached_property
    def random_stepper(self) -> Program:
        """The compiled `random_step`, from x, and u followed by a seed."""
        return self.program("random step", lambda x, row: self.random_step(x, row[:-1], row[-1]), self.n_u + 1)

    @cached_property
    def sampler(self) -> Program:
        """The step from x, and u followed by `n_seeds` seeds."""
        return self.random_stepper if self.random else self.stepper

    def sampled_steps(self, x: Array, u: Array, seeds: Array) -> Array:
        """Return the next states under these seeds, (N,). A model that is not random ignores them."""
        if self.random:
            u = np.column_stack([u, seeds])
        return self.apply(self.sampler, x, u)

    @property
    def without_steps(self) -> CompiledModel:
        """The model as kernels take it where a simulator takes every step, so that no step need be compiled."""
        h = self.functions["h"].program
        features = self.functions["features"].program
        return CompiledModel(self.n_x, self.n_u, h.size, features.size, h.address, features.address, self.default_seed)

    @cached_property
    def compiled(self) -> CompiledModel:
        """The model as kernels take it."""
        random_step = self.random_stepper.address if self.random else 0
        return self.without_steps._replace(step=self.stepper.address, random_step=random_step)

    def run(self, loop: Callable[..., Any], shared: tuple[Any, ...], rows: tuple[Any, ...], cost: float) -> None:
        """Run a kernel that calls this model over the `rows` of a batch, on several threads where that is possible."""
        if self.functions.allows_threads:
            over_rows(loop, shared, rows, _PYTHON_SLOWNESS * cost)
            self.functions.raise_pending()
        elif self.functions.in_python:
            with self.around_python():
                loop(*shared, *rows)
            self.functions.raise_pending()
        elif len(rows[0]) == 1:
            loop(*shared, *rows)
        else:
            over_rows(loop, shared, rows, cost)

    def apply(self, program: Program, x: Array, second: Array | None = None, parameters: int = 0) -> Array:
        """Run one of this model's programs on the states x (N, n_x), and on `second` (N, k) if it takes that too."""
        out = np.empty((len(x), program.size))
        x = contiguous(x)
        second = x if second is None else contiguous(second)
        self.run(run_program, (program.address, parameters), (x, second, out), program.cost)
        return out
