"""The description of a system, which envs, training and filters all share."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array, contiguous, half_widths
from pncbf_gym.compiled.transient import Transient, TransientWithClosures
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.inputs import MOST_HORIZON, as_floats, as_shaped, require_count, require_number
from pncbf_gym.models.aliases import Arguments, Function, PairFunction, Sampler, StateFunction
from pncbf_gym.models.checks import checked_box, checked_h_scale, checked_names, checked_outputs, safe_depths
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.constraints import Constraints
from pncbf_gym.models.equations import Equations
from pncbf_gym.models.frame import sampler_of
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.known import known_obstacles
from pncbf_gym.models.model import Model, Stillness
from pncbf_gym.models.observed import observed_arguments
from pncbf_gym.models.obstacle_field import ObstacleField, robot_of, with_room_for
from pncbf_gym.models.obstacles import Obstacles, as_limits, no_limits
from pncbf_gym.models.simulated.from_env import simulator_arguments
from pncbf_gym.models.slopes import slopes_by_control
from pncbf_gym.readers.reader import Envs
from pncbf_gym.simulation.layers import single_env

ModelKind = Callable[[FunctionTable, Actions, float], Model]


class System(TransientWithClosures):
    """dx/dt = f(x) + g(x) u with u in a box. A state is unsafe where any entry of h(x) is positive.

    The functions take one state of shape (n_x,) and return arrays, tuples or lists. They are checked here and
    compiled at first use. The methods of the same names take one state or any batch.

    Args:
        name: Letters, digits and underscores. It names the env and identifies barriers.
        f: The drift, (n_x,).
        g: The control matrix, (n_x, n_u).
        h: One entry per limit, (n_h,). Give each side of a two-sided limit its own entry. It may return a dict
            of named limits, or be a list of such functions. Pass `()` for a robot that has no limit but the obstacles
            that it is put `among`.
        control_limits: (low, high), each (n_u,), as in ([-1, 0], [1, 2]). Also the env's action space.
        state_box: (low, high), each (n_x,): the states to train and evaluate on.
        dt: Seconds for which an action is held. It is cut into parts if one RK4 step cannot resolve it.
        episode_steps: The length of an episode.
        horizon: Steps within which a good controller gets out of any danger. One episode if omitted.
        step: `step(x, u)`, the next state, where RK4 is not what the real system does.
        policy: The first policy of training, `policy(x)`. If omitted, the safest of some LQRs and constants.
        test_policy: The agent that evaluation calls "paper". The centre of the control box if omitted.
        features: Inputs of the networks and observations of the env, of order 1. If omitted, the state
            scaled to its box.
        h_scale: The change in each entry of h that counts as large. Estimated from the box if omitted.
        sample: `sample(rng, count)`, states to train and evaluate on, in place of the uniform box.
        sample_start: The same for an env's plain reset, in place of `sample`.
        training: Defaults for the settings of `train`.
        constants: Named numbers that the functions were built from, recorded in barrier files.
        state_names: Labels for plots.
        constraint_names: Labels for the entries of h.
    """

    _original: "System | None" = None

    def __init__(
        self,
        name: str,
        f: StateFunction,
        g: StateFunction,
        h: Any,
        *,
        control_limits: tuple[ArrayLike, ArrayLike],
        state_box: tuple[ArrayLike, ArrayLike],
        dt: float,
        episode_steps: int = 200,
        horizon: int | None = None,
        step: PairFunction | None = None,
        policy: StateFunction | None = None,
        test_policy: StateFunction | None = None,
        features: StateFunction | None = None,
        h_scale: ArrayLike | None = None,
        sample: Sampler | None = None,
        sample_start: Sampler | None = None,
        training: Mapping[str, Any] | None = None,
        constants: Mapping[str, float] | None = None,
        state_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
        _model: ModelKind | None = None,  # It replaces f and g. Then `control_limits` may be `Actions`.
    ) -> None:
        self._arguments = {key: value for key, value in locals().items() if key != "self"}
        if not isinstance(name, str) or not re.fullmatch(r"\w+", name):
            raise ModelError(f"The system's name is {name!r}. Use letters, digits and underscores.")
        self.name = name
        self.dt = require_number("dt", dt, positive=True)
        self.episode_steps = require_count("episode_steps", episode_steps)
        if horizon is None:
            horizon = min(episode_steps, MOST_HORIZON)
        self.horizon = require_count("horizon", horizon, most=MOST_HORIZON)
        self.training = dict(training or {})
        self.constants = {key: float(value) for key, value in (constants or {}).items()}
        self._sample = sample
        self._sample_start = sample_start or sample
        self.has_own_starts = sample_start is not None

        # Check the boxes of the controls and of the states.
        if isinstance(control_limits, Actions):
            self.actions: Actions = control_limits
        else:
            self.actions = Actions(*checked_box(name, "control_limits", control_limits, strict=True))
        self.control_low = self.actions.low
        self.control_high = self.actions.high
        self.control_centre = self.actions.centre
        self.control_radius = self.actions.radius
        self.n_u = len(self.control_low)
        self.state_low, self.state_high = checked_box(name, "state_box", state_box, strict=False)
        self.state_scale = half_widths(self.state_low, self.state_high)
        self.n_x = len(self.state_low)
        self.state_names = checked_names(name, "state_names", state_names, "x", self.n_x)

        # Check the functions.
        h = as_limits(h)
        self.has_limits = h is not no_limits
        constraints = Constraints.of(h, self._probes(1)[0][0])
        functions: dict[str, Function] = {"f": f, "g": g} if _model is None else {}
        functions["h"] = constraints.h
        functions["features"] = features or _scaled_state((self.state_low + self.state_high) / 2, self.state_scale)
        for key, function in {"step": step, "policy": policy, "test_policy": test_policy}.items():
            if function is not None:
                functions[key] = function
        states, controls = self._probes(64)
        self.examples = (states[:8], controls[:8])
        depths = self._check_functions(functions, states, controls)

        # Make the model.
        self._functions = FunctionTable(name, functions, (states, controls), (self.state_scale, self.control_radius))
        kind = _model or partial(Equations, probes=self._probes(512))
        self._new_model: Callable[[], Model] = partial(kind, self._functions, self.actions, self.dt)
        self.state_scale = np.maximum(self.state_scale, self.model.least_scale)
        # No later step depends on a report, so an error in one is never large.
        is_report = np.arange(self.n_x) >= self.n_x - len(self.model.reports)
        self.error_scale = np.where(is_report, np.inf, self.state_scale)

        # Name and scale the limits.
        if not self.has_limits:
            constraint_names = ["no limit"]
        constraint_names = constraint_names or constraints.names
        self.constraint_names = checked_names(name, "constraint_names", constraint_names, "h", self.n_h)
        if h_scale is None:
            h_scale = np.median(depths, axis=0) / 2
        self.h_scale = checked_h_scale(h_scale, self.n_h)
        if (self.h_scale <= 0).any():
            raise ModelError(f"{name}: h_scale is {self.h_scale}. Every entry must be positive.")

    @staticmethod
    def from_env(
        env: Envs,
        h: Any = None,
        *,
        get_state: Callable[[Any], Any] | str | None = None,
        set_state: Callable[[Any, Any], Any] | str | None = None,
        **options: Any,
    ) -> "System":
        """Return the system of an env whose state can be saved and restored. It steps private copies, and never `env`.

        The shield's rollouts start from a copy of the whole real env, so the state need not be all that a step reads.
        The step may be random.

        Args:
            env: An env or a vector env. Your own wrappers are copied with it, and with an h its action wrappers too.
            h: `h(x)`, or `h(x, info)` for a limit on what a step reports, as in `info["impact"]`. On a MuJoCo env
                `info` also has `body`, `site`, `geom`, `sensor` and `contact_force`, which take a name. What h reads
                then follows x in the system's state. It may be a list of functions and of `pncbf_gym.limits`.
                If omitted, it is the env's own termination rule, where this package knows that.
            get_state, set_state: `get_state(env)` and `set_state(env, state)` on the unwrapped env, or the names of
                its methods. If omitted, the state is (qpos, qvel) on a MuJoCo env, and otherwise `env.state`.
            options: Arguments of `System`. The box, horizon and features come from episodes unless they are given.
        """
        system = System(**simulator_arguments(env, h, get_state, set_state, options))
        if h is None and (obstacles := known_obstacles(single_env(env))):
            return with_room_for(system.among(obstacles), env)
        return system

    @staticmethod
    def from_mujoco(
        model: Any,
        h: Any,
        *,
        frames: int = 1,
        control: PairFunction | None = None,
        action_space: Any = None,
        start: str | ArrayLike | None = None,
        **options: Any,
    ) -> "System":
        """Return the system of a robot that you declare to be a MuJoCo model. Its state is qpos, qvel and any `act`.

        Its rollouts run in compiled code, on every core. A wrapper starts them from its env's own data and model, and
        compares each real step with them. An env that does more than was declared goes over to copies, with a warning.

        Args:
            model: An `MjModel`, an `MjSpec`, or the path of a model. It is copied.
            h: The limits, as for `from_env`.
            frames: The calls of `mj_step` in one step.
            control: `control(x, u)` gives `ctrl` for the action u, in every frame, so it may be a PD loop. It is
                compiled as f is. If omitted, the action is `ctrl`.
            action_space: The agent's actions. If omitted, the actuators' `ctrlrange`.
            start: Where an episode begins: a keyframe's name, qpos, or a whole state. If omitted, the first keyframe,
                or else `qpos0`.
            options: Arguments of `System`, as for `from_env`.
        """
        from pncbf_gym.models.simulated.declared import declared_arguments  # It imports MuJoCo, which is an extra.

        return System(**declared_arguments(model, h, frames, control, action_space, start, options))

    @staticmethod
    def from_observations(env: Envs | str, h: Any = None, **options: Any) -> "System":
        """Return the system of an env that can only be reset and stepped. Its state is the observation.

        It has no model yet. `train` learns one by running `env` itself, and the barrier carries it. This call resets
        `env` once, to see an observation.

        Args:
            env: An env, with any wrappers. A vector env or an id gives several, which train faster.
            h: `h(x)` of the observation, flattened if it is no plain vector. It may be omitted where a barrier ships.
            options: Arguments of `System`. The box, horizon and features come from episodes unless they are given.
        """
        system = System(**observed_arguments(env, h, options))
        if h is None and known_obstacles(single_env(system.model.env)):
            raise InputError(f"The known limits of {system.name} are not on its observation. Use System.from_env.")
        return system

    def among(self, obstacles: Obstacles, count: int | None = None) -> "System":
        """Return this system among `count` obstacles, in place of any that it has. One barrier serves for every count.

        The obstacles' states follow the system's own, before any reports. They add one entry to h. Train among about
        eight.

        Args:
            obstacles: The description of one obstacle.
            count: The most that there can be. If omitted, as many as the env has under `obstacles.attribute`.
        """
        return System(**ObstacleField(robot_of(self).uncorrected, obstacles, count).arguments())

    def with_limits(self, h: object) -> "System":
        """Return a system that has the same equations and another h."""
        if self._arguments["f"] is None:
            raise InputError(f"{self.name} has no equations to put another h on. Make its system again with that h.")
        changes: Arguments = {"name": f"{self.name}_own_limits", "h": h, "h_scale": None, "constraint_names": None}
        return System(**self._arguments | changes)

    def _probes(self, count: int) -> tuple[Array, Array]:
        """Return `count` states and controls, which are the same at every call."""
        rng = np.random.default_rng(0)
        states = self._draw(self._sample, rng, count)
        return states, rng.uniform(self.control_low, self.control_high, (count, self.n_u))

    def _check_functions(self, functions: dict[str, Function], states: Array, controls: Array) -> Array:
        """Check every function at some states and controls, set n_h and n_features, and return -h at safe states."""
        shapes = {
            "f": (self.n_x,),
            "g": (self.n_x, self.n_u),
            "step": (self.n_x,),
            "policy": (self.n_u,),
            "test_policy": (self.n_u,),
        }
        outputs = {}
        for key, function in functions.items():
            examples = (states, controls) if key == "step" else (states,)
            outputs[key] = checked_outputs(self.name, key, function, shapes.get(key), *examples)
        self.n_h = outputs["h"].shape[1]
        self.n_features = outputs["features"].shape[1]
        if "g" in outputs and not outputs["g"].any():
            raise ModelError(f"{self.name}: g is zero everywhere, so no action has any effect. Check g.")
        draw = partial(self._draw, self._sample, np.random.default_rng(1))
        return safe_depths(self.name, functions["h"], outputs["h"], draw)

    @cached_property
    def model(self) -> Model:
        """The system as machine code, for this package's kernels."""
        return self._new_model()

    @property
    def choices(self) -> Array | None:
        """Every discrete action, (K, n_u), or None if the actions are a box."""
        return self.actions.choices

    @cached_property
    def slack(self) -> float:
        """The room to leave for the model's errors, in h_scale. It is twice what the model is known to miss."""
        return 2 * float(np.max(self.model.h_error() / self.h_scale))

    @cached_property
    def stillness(self) -> Stillness:
        """The units against which each state's motion is measured. A report's is infinite, so it is always still."""
        units, groups = self.model.stillness(self.state_scale)
        all_groups = np.concatenate([groups, np.arange(len(groups), self.n_x)])
        return Stillness(np.where(np.isfinite(self.error_scale), units, np.inf), all_groups)

    @cached_property
    def comparison(self) -> Comparison:
        """The test of whether an env's step agrees with this system's."""
        return Comparison(self.h, self.h_scale, self.error_scale, self.slack)

    @property
    def uncorrected(self) -> "System":
        """The system as its user wrote it, without any learned correction."""
        return self._original or self

    def with_model(self, revision: Callable[[Model], Model], samples: tuple[Array, Array] | None = None) -> "System":
        """Return a copy of this system that has another model. Among obstacles, the robot's model is replaced.

        Args:
            revision: It makes the new model from that of the uncorrected system.
            samples: The states for `sample` to draw from, and those for `sample_start`.
        """
        original = self.uncorrected
        field = original.model.obstacle_field
        if field is None:
            copy = object.__new__(type(self))
            vars(copy).update(Transient.__getstate__(self))
            copy._new_model = lambda: revision(original.model)
            if samples is not None:
                copy._sample, copy._sample_start = map(sampler_of, samples)
        else:
            copy = System(**field.around(field.robot.with_model(revision, samples)).arguments())
        copy._original = original
        return copy

    def first_start(self) -> tuple[Array, Array | None]:
        """Return one state (1, n_x) at which a filter can be tried, and any simulators for rollouts from there."""
        start = self.model.at_start()
        if start is None:
            return self.sample_start(np.random.default_rng(0), 1), None
        x, simulator = start
        return x[None], np.array([simulator])

    def as_states(self, x: ArrayLike) -> Array:
        """Copy one state or any batch into a float64 array (..., n_x)."""
        states = as_floats(x, "state")
        if states.shape[-1:] != (self.n_x,):
            raise InputError(f"The state has shape {states.shape}. {self.name} takes shape (..., {self.n_x}).")
        return states

    def _apply(self, key: str, x: ArrayLike, *shape: int) -> Array:
        states = self.as_states(x)
        out = self.model.apply(self._functions[key].program, states.reshape(-1, self.n_x))
        return out.reshape(*states.shape[:-1], *shape)

    def f(self, x: ArrayLike) -> Array:
        """Return the drift, (..., n_x). On a simulator, x + dt (f + g u) is the step, linearised in the action."""
        states = self.as_states(x)
        return self.vector_fields(states.reshape(-1, self.n_x))[:, 0].copy().reshape(states.shape)

    def g(self, x: ArrayLike) -> Array:
        """Return the control matrix, (..., n_x, n_u)."""
        states = self.as_states(x)
        columns = self.vector_fields(states.reshape(-1, self.n_x))[:, 1:]
        return columns.transpose(0, 2, 1).copy().reshape(*states.shape, self.n_u)

    def h(self, x: ArrayLike) -> Array:
        """Return the constraint values, (..., n_h)."""
        return self._apply("h", x, self.n_h)

    def features(self, x: ArrayLike) -> Array:
        """Return the networks' inputs, (..., n_features)."""
        return self._apply("features", x, self.n_features)

    def levels(self, x: ArrayLike) -> Array:
        """Return h in the units of a learned barrier, asinh(h / h_scale), (..., n_h)."""
        return np.arcsinh(self.h(x) / self.h_scale)

    def vector_fields(self, x: Array) -> Array:
        """Return f and then each column of g, (N, 1 + n_u, n_x), at the states (N, n_x)."""
        return contiguous(self.model.vector_fields(x))

    def declared_policy(self, key: str) -> Callable[[Array], Array] | None:
        """Return the system's "policy" or "test_policy" for batches, clipped to the limits, if it has one."""
        if key not in self._functions:
            return None
        return lambda x: self.clip(self._apply(key, x, self.n_u))

    def clip(self, u: Array) -> Array:
        """Return the nearest controls within the limits."""
        return np.minimum(np.maximum(u, self.control_low), self.control_high)

    def step(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Return the state after holding u for dt, (..., n_x). The control is not clipped."""
        states = self.as_states(x)
        controls = as_shaped(u, (*states.shape[:-1], self.n_u), "control")
        return self.step_rows(states.reshape(-1, self.n_x), controls.reshape(-1, self.n_u)).reshape(states.shape)

    def step_rows(self, x: Array, u: Array) -> Array:
        """Return the next states with no checks, for contiguous float64 arrays (N, n_x) and (N, n_u)."""
        return self.model.apply(self.model.stepper, x, u)

    def step_each(self, x: Array, u: Array) -> Array:
        """Step each of the states x (N, n_x) under each of its own K controls u (N, K, n_u), to (N, K, n_x)."""
        return self.step_rows(x.repeat(u.shape[1], axis=0), u.reshape(-1, self.n_u)).reshape(*u.shape[:2], self.n_x)

    def sensitivity_rows(self, x: Array, u: Array) -> Array:
        """Return the derivative of `step_rows(x, u)` by each control, (N, n_u, n_x)."""
        return slopes_by_control(partial(self.step_each, x), u, 1e-5 * self.control_radius, self.control_centre)[1]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draw states within the limits, to train or evaluate on, (count, n_x). From some, a violation is certain."""
        return self._draw_safe(self._sample, rng, count)

    def sample_start(self, rng: np.random.Generator, count: int) -> Array:
        """Draw states within the limits for plain resets, (count, n_x)."""
        return self._draw_safe(self._sample_start, rng, count)

    def _draw(self, sampler: Sampler | None, rng: np.random.Generator, count: int) -> Array:
        if sampler is None:
            return rng.uniform(self.state_low, self.state_high, (count, self.n_x))
        return as_shaped(sampler(rng, count), (count, self.n_x), f"output of {self.name}'s sampler")

    def _draw_safe(self, sampler: Sampler | None, rng: np.random.Generator, count: int) -> Array:
        kept = np.empty((0, self.n_x))
        for attempt in range(10_000):
            if len(kept) >= count:
                return kept[:count]
            states = self._draw(sampler, rng, count + attempt)
            kept = np.concatenate([kept, states[self.h(states).max(axis=1) < 0]])
        raise ModelError(f"{self.name}: almost no sampled state is within the limits. Narrow state_box.")

    def __repr__(self) -> str:
        return f"System({self.name!r}, n_x={self.n_x}, n_u={self.n_u}, n_h={self.n_h}, dt={self.dt})"

    def __deepcopy__(self, memo: dict[int, object]) -> "System":
        return self


def _scaled_state(centre: Array, scale: Array) -> StateFunction:
    return lambda x: (x - centre) / scale
