"""The description of a system, which envs, training and filters all share."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array, contiguous, half_widths
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.inputs import MOST_HORIZON, as_floats, as_shaped, require_count, require_number
from pncbf_gym.models.checks import checked_box, checked_names, checked_outputs, safe_depths
from pncbf_gym.models.comparison import Comparison
from pncbf_gym.models.constraints import Constraints
from pncbf_gym.models.crowd import Crowd, robot_of, with_room_for
from pncbf_gym.models.equations import Equations
from pncbf_gym.models.frame import among
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.known import known_obstacles
from pncbf_gym.models.model import Model, Stillness
from pncbf_gym.models.observed import observed_arguments
from pncbf_gym.models.obstacles import Obstacles, as_limits, no_limits
from pncbf_gym.models.simulated.from_env import simulator_arguments
from pncbf_gym.models.slopes import slopes_by_control
from pncbf_gym.simulation.layers import single_env

StateFunction = Callable[[Array], Any]
Sampler = Callable[[np.random.Generator, int], Array]
ModelKind = Callable[[FunctionTable, Actions, float], Model]


class System(Transient):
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
        control_limits: tuple[Any, Any],
        state_box: tuple[Any, Any],
        dt: float,
        episode_steps: int = 200,
        horizon: int | None = None,
        step: Callable[[Array, Array], Any] | None = None,
        policy: StateFunction | None = None,
        test_policy: StateFunction | None = None,
        features: StateFunction | None = None,
        h_scale: Any = None,
        sample: Sampler | None = None,
        sample_start: Sampler | None = None,
        training: Mapping[str, Any] | None = None,
        constants: Mapping[str, float] | None = None,
        state_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
        _model: ModelKind | None = None,  # In place of f and g. Then `control_limits` may be `Actions`.
    ) -> None:
        self._arguments = {key: value for key, value in locals().items() if key != "self"}
        if not isinstance(name, str) or not re.fullmatch(r"\w+", name):
            raise ModelError(f"The system's name is {name!r}. Use letters, digits and underscores.")
        self.name, self.has_limits = name, (h := as_limits(h)) is not no_limits
        constraint_names = constraint_names if self.has_limits else ["no limit"]
        self.dt = require_number("dt", dt, positive=True)
        self.episode_steps = require_count("episode_steps", episode_steps)
        self.horizon = require_count(
            "horizon", min(episode_steps, MOST_HORIZON) if horizon is None else horizon, most=MOST_HORIZON
        )
        self.training = dict(training or {})
        self.constants = {key: float(value) for key, value in (constants or {}).items()}
        self._sample, self._sample_start = sample, sample_start or sample
        self.has_own_starts = sample_start is not None

        self.actions = actions = (
            control_limits
            if isinstance(control_limits, Actions)
            else Actions(*checked_box(name, "control_limits", control_limits, strict=True))
        )
        self.control_low, self.control_high = actions.low, actions.high
        self.control_centre, self.control_radius = actions.centre, actions.radius
        self.state_low, self.state_high = low, high = checked_box(name, "state_box", state_box, strict=False)
        self.state_scale = half_widths(low, high)
        self.n_x, self.n_u = len(low), len(self.control_low)
        self.state_names = checked_names(name, "state_names", state_names, "x", self.n_x)

        h, names, _ = Constraints.of(h, self._probes(1)[0][0])
        features = features or _scaled_state((low + high) / 2, self.state_scale)
        optional: dict[str, Any] = {"features": features, "step": step, "policy": policy, "test_policy": test_policy}
        functions = ({"h": h} if _model else {"f": f, "g": g, "h": h}) | {
            key: function for key, function in optional.items() if function is not None
        }
        depths = self._check_functions(functions)
        self._functions = FunctionTable(name, functions, self._examples, (self.state_scale, self.control_radius))
        kind = _model or partial(Equations, probes=self._probes(512))
        self._new_model: Callable[[], Model] = partial(kind, self._functions, actions, self.dt)
        self.state_scale = np.maximum(self.state_scale, self.model.least_scale)
        # Infinite for a report, on which no later step depends.
        self.error_scale = np.where(np.arange(self.n_x) < self.n_x - len(self.model.reports), self.state_scale, np.inf)
        self.constraint_names = checked_names(name, "constraint_names", constraint_names or names, "h", self.n_h)
        scale = np.median(depths, axis=0) / 2 if h_scale is None else h_scale
        scale = np.full(self.n_h, scale) if np.ndim(scale) == 0 else scale
        self.h_scale = as_shaped(scale, (self.n_h,), "h_scale")
        if (self.h_scale <= 0).any():
            raise ModelError(f"{name}: h_scale is {self.h_scale}. Every entry must be positive.")

    @staticmethod
    def from_env(
        env: Any,
        h: Any = None,
        *,
        get_state: Callable[[Any], Any] | str | None = None,
        set_state: Callable[[Any, Any], Any] | str | None = None,
        **options: Any,
    ) -> "System":
        """The system of an env whose state can be saved and restored. It steps private copies, and never `env`.

        The shield's rollouts start from a copy of the whole real env, so the state need not be all that a step reads.
        The step may be random.

        Args:
            env: An env or a vector env. Your own wrappers are copied with it, and with an h its action wrappers too.
            h: `h(x)`, or `h(x, info)` for a limit on what a step reports, as in `info["impact"]`. On a MuJoCo env
                `info` also has `body`, `site`, `geom`, `sensor` and `contact_force`, which take a name. What h reads
                then follows x in the system's state. It may be a list of functions and of `pncbf_gym.limits`.
                If omitted, the env's own termination rule, where this package
                knows it.
            get_state, set_state: `get_state(env)` and `set_state(env, state)` on the unwrapped env, or the names of
                its methods. If omitted, the state is (qpos, qvel) on a MuJoCo env, and otherwise `env.state`.
            options: Arguments of `System`. The box, horizon and features come from episodes unless they are given.
        """
        return System(**simulator_arguments(env, h, get_state, set_state, options))._among_known(env, h)

    @staticmethod
    def from_mujoco(
        model: Any,
        h: Any,
        *,
        frames: int = 1,
        control: Callable[[Array, Array], Any] | None = None,
        action_space: Any = None,
        start: Any = None,
        **options: Any,
    ) -> "System":
        """The system of a robot that you declare to be a MuJoCo model. Its state is (qpos, qvel), and any `act`.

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
    def from_observations(env: Any, h: Any = None, **options: Any) -> "System":
        """The system of an env that can only be reset and stepped. Its state is the observation.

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
        """This system among so many obstacles, in place of any that it has. One barrier serves for every count.

        Their states follow its own, before any reports, and they are one more entry of h. Train among about eight.

        Args:
            obstacles: The description of one.
            count: The most that there can be. If omitted, as many as its env has under `obstacles.attribute`.
        """
        return System(**Crowd(robot_of(self).uncorrected, obstacles, count).arguments())

    def with_limits(self, h: Any) -> "System":
        # The same equations under another h.
        if self._arguments["f"] is None:
            raise InputError(f"{self.name} has no equations to put another h on. Make its system again with that h.")
        changes: dict[str, Any] = {"name": f"{self.name}_own_limits", "h": h, "h_scale": None, "constraint_names": None}
        return System(**self._arguments | changes)

    def _among_known(self, env: Any, h: Any) -> "System":
        obstacles = h is None and known_obstacles(single_env(env))
        return with_room_for(self.among(obstacles), env) if obstacles else self  # type: ignore[no-any-return]

    def _probes(self, count: int) -> tuple[Array, Array]:
        """States and controls that are the same every time."""
        rng = np.random.default_rng(0)
        return self._draw(self._sample, rng, count), rng.uniform(self.control_low, self.control_high, (count, self.n_u))

    def _check_functions(self, functions: dict[str, Callable[..., Any]]) -> Array:
        """Check every function, learn n_h and n_features, and return -h at some safe states."""
        rng, (states, controls) = np.random.default_rng(1), self._probes(64)
        self._examples, self.examples = (states, controls), (states[:8], controls[:8])
        state, control = (self.n_x,), (self.n_u,)
        shapes = {"f": state, "g": state + control, "step": state, "policy": control, "test_policy": control}
        outputs = {}
        for key, function in functions.items():
            examples = (states, controls) if key == "step" else (states,)
            outputs[key] = checked_outputs(self.name, key, function, shapes.get(key), *examples)
        self.n_h, self.n_features = outputs["h"].shape[1], outputs["features"].shape[1]
        if "g" in outputs and not outputs["g"].any():
            raise ModelError(f"{self.name}: g is zero everywhere, so no action has any effect. Check g.")
        return safe_depths(self.name, functions["h"], outputs["h"], lambda count: self._draw(self._sample, rng, count))

    @cached_property
    def model(self) -> Model:
        """The system as machine code, for this package's kernels."""
        return self._new_model()

    @property
    def choices(self) -> Array | None:
        return self.actions.choices

    @cached_property
    def slack(self) -> float:
        # In h_scale: the room to leave for what the model is known to miss, with as much again for what is not known.
        return 2 * float(np.max(self.model.h_error() / self.h_scale))

    @cached_property
    def stillness(self) -> Stillness:
        """What counts as still. A report has an infinite unit, so it always is."""
        units, groups = self.model.stillness(self.state_scale)
        all_groups = np.concatenate([groups, np.arange(len(groups), self.n_x)])
        return Stillness(np.where(np.isfinite(self.error_scale), units, np.inf), all_groups)

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(self.h, self.h_scale, self.error_scale, self.slack)

    @property
    def uncorrected(self) -> "System":
        # The system as its user wrote it.
        return self._original or self

    def with_model(self, revision: Callable[[Model], Model], samples: tuple[Array, Array] | None = None) -> "System":
        # A copy that steps by `revision(the original's model)`, and draws its states and its starts from `samples`.
        # Among obstacles, those are the robot's.
        copy, original = object.__new__(type(self)), self.uncorrected
        if (crowd := original.model.crowd) is not None:
            copy = System(**crowd.around(crowd.robot.with_model(revision, samples)).arguments())
            copy._original = original
            return copy
        vars(copy).update(Transient.__getstate__(self), _original=original, _new_model=lambda: revision(original.model))
        if samples is not None:
            copy._sample, copy._sample_start = map(among, samples)
        return copy

    def first_start(self) -> tuple[Array, Array | None]:
        # One state (1, n_x) from which a filter can be tried, and the simulators for rollouts from there.
        start = self.model.at_start()
        if start is None:
            return self.sample_start(np.random.default_rng(0), 1), None
        return start[0][None], np.array([start[1]])

    def run(self, loop: Callable[..., Any], shared: tuple[Any, ...], rows: tuple[Any, ...], cost: float) -> None:
        """Run a kernel that calls this system's functions, over the rows of a batch."""
        self.model.run(loop, shared, rows, cost)

    def as_states(self, x: Any) -> Array:
        """Copy one state or any batch into a float64 array (..., n_x)."""
        states = as_floats(x, "state")
        if states.shape[-1:] != (self.n_x,):
            raise InputError(f"The state has shape {states.shape}. {self.name} takes shape (..., {self.n_x}).")
        return states

    def _apply(self, key: str, x: Any, *shape: int) -> Array:
        states = self.as_states(x)
        out = self.model.apply(self._functions[key].program, states.reshape(-1, self.n_x))
        return out.reshape(*states.shape[:-1], *shape)

    def f(self, x: Any) -> Array:
        """The drift, (..., n_x). On a simulator, x + dt (f + g u) is the step, linearised in the action."""
        states = self.as_states(x)
        return self.vector_fields(states.reshape(-1, self.n_x))[:, 0].copy().reshape(states.shape)

    def g(self, x: Any) -> Array:
        """The control matrix, (..., n_x, n_u)."""
        states = self.as_states(x)
        columns = self.vector_fields(states.reshape(-1, self.n_x))[:, 1:]
        return columns.transpose(0, 2, 1).copy().reshape(*states.shape, self.n_u)

    def h(self, x: Any) -> Array:
        """The constraint values, (..., n_h)."""
        return self._apply("h", x, self.n_h)

    def features(self, x: Any) -> Array:
        """The networks' inputs, (..., n_features)."""
        return self._apply("features", x, self.n_features)

    def levels(self, x: Any) -> Array:
        """h in the units of a learned barrier, asinh(h / h_scale), (..., n_h)."""
        return np.arcsinh(self.h(x) / self.h_scale)

    def vector_fields(self, x: Array) -> Array:
        """f, then each column of g, for states (N, n_x): (N, 1 + n_u, n_x)."""
        return contiguous(self.model.vector_fields(x))

    def declared_policy(self, key: str) -> Callable[[Array], Array] | None:
        """The system's "policy" or "test_policy" for batches, clipped to the limits, if it has one."""
        if key not in self._functions:
            return None
        return lambda x: self.clip(self._apply(key, x, self.n_u))

    def clip(self, u: Array) -> Array:
        """The nearest controls within the limits."""
        return np.minimum(np.maximum(u, self.control_low), self.control_high)

    def step(self, x: Any, u: Any) -> Array:
        """The state after holding u for dt, (..., n_x). The control is not clipped."""
        states = self.as_states(x)
        controls = as_shaped(u, (*states.shape[:-1], self.n_u), "control")
        return self.step_rows(states.reshape(-1, self.n_x), controls.reshape(-1, self.n_u)).reshape(states.shape)

    def step_rows(self, x: Array, u: Array) -> Array:
        """`step` with no checks, for contiguous float64 arrays (N, n_x) and (N, n_u)."""
        return self.model.apply(self.model.stepper, x, u)

    def step_each(self, x: Array, u: Array) -> Array:
        """Step each of the states x (N, n_x) under each of its own K controls u (N, K, n_u), to (N, K, n_x)."""
        return self.step_rows(x.repeat(u.shape[1], axis=0), u.reshape(-1, self.n_u)).reshape(*u.shape[:2], self.n_x)

    def sensitivity_rows(self, x: Array, u: Array) -> Array:
        """Return the derivative of `step_rows(x, u)` by each control, (N, n_u, n_x)."""
        return slopes_by_control(partial(self.step_each, x), u, 1e-5 * self.control_radius, self.control_centre)[1]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """States within the limits, to train or evaluate on, (count, n_x). Not all can be saved."""
        return self._draw_safe(self._sample, rng, count)

    def sample_start(self, rng: np.random.Generator, count: int) -> Array:
        """States within the limits for plain resets, (count, n_x)."""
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

    def __deepcopy__(self, memo: dict[int, Any]) -> "System":
        return self

    def __getstate__(self) -> bytes:
        # Plain pickle cannot carry closures.
        return bytes(cloudpickle.dumps(super().__getstate__()))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


def _scaled_state(centre: Array, scale: Array) -> StateFunction:
    return lambda x: (x - centre) / scale
