"""The simulation behind both envs: a batch of states, stepped by one kernel."""

import math
import warnings
from functools import cached_property
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from pncbf_gym.arrays import Array, all_finite, as_floats, as_shaped
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.compiled.pointers import FunctionPointer, call
from pncbf_gym.envs.imperfections import Imperfections
from pncbf_gym.envs.tasks import BUILT_IN_TASKS, Reward, stay_alive
from pncbf_gym.errors import InputError, ModelError, PncbfWarning
from pncbf_gym.systems.catalogue import built_in
from pncbf_gym.systems.kernels import FEATURES, N_FEATURES, N_U, H, advance, workspace
from pncbf_gym.systems.system import System

OBSERVATION_LIMIT = 10.0


@kernel
def _step_rows(
    model: Array,
    dt: float,
    reward: int,
    low: Array,
    high: Array,
    x: Array,
    u: Array,
    after: Array,
    h: Array,
    observations: Array,
    scores: Array,
) -> None:
    """scores[row] is (reward, cost). The reward is NaN if anything about the step is not finite."""
    work, features, control = workspace(model), np.empty(model[N_FEATURES]), np.empty(model[N_U])
    for row in range(len(x)):
        for j in range(len(control)):
            control[j] = min(max(u[row, j], low[j]), high[j])
        advance(model, dt, x[row], control, after[row], work)
        call(model[H], after[row], control, h[row])
        call(model[FEATURES], after[row], control, features)
        call(reward, after[row], control, scores[row])
        check = cost = 0.0
        for j in range(len(features)):
            observations[row, j] = min(max(features[j], -OBSERVATION_LIMIT), OBSERVATION_LIMIT)
            check += features[j]
        for j in range(h.shape[1]):
            cost = 1.0 if h[row, j] > 0 else cost
            check += h[row, j]
        for j in range(after.shape[1]):
            check += after[row, j]
        scores[row, 1] = cost
        if not math.isfinite(check):
            scores[row, 0] = np.nan


def observe(system: System, x: Array) -> Array:
    """What the envs show an agent: the system's features, bounded, in float32."""
    return np.clip(system.features(x), -OBSERVATION_LIMIT, OBSERVATION_LIMIT).astype(np.float32)


class Simulator:
    """`count` copies of a system. Each step makes new arrays, and a reset writes into the present ones.

    Attributes:
        state: (count, n_x), or None before the first reset.
        measured: The state with sensor noise.
    """

    def __init__(
        self,
        system: System | str,
        count: int,
        reward: Reward | None = None,
        disturbance: float = 0.0,
        sensor_noise: Any = 0.0,
        action_delay: int = 0,
        **constants: Any,
    ) -> None:
        if isinstance(system, str):
            system = built_in(system, **constants)
            reward = reward or BUILT_IN_TASKS[system.name](system)
        elif constants:
            raise InputError(
                f"Unknown option {next(iter(constants))!r} for {system.name}. Use render_mode, "
                "terminate_on_violation, disturbance, sensor_noise or action_delay."
            )
        self.system, self.count, self.reward = system, count, reward or stay_alive
        self.imperfections = Imperfections(system, count, disturbance, sensor_noise, action_delay)
        self.state: Any = None
        self.measured: Any = None
        self._unlimited = np.full(system.n_u, -np.inf), np.full(system.n_u, np.inf)

    def spaces(self) -> tuple[gym.spaces.Box, gym.spaces.Box]:
        """The observation space and the action space of one env."""
        low, high = (limit.astype(np.float32) for limit in (self.system.control_low, self.system.control_high))
        observations = gym.spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (self.system.n_features,), np.float32)
        return observations, gym.spaces.Box(low, high)

    @cached_property
    def _reward_pointer(self) -> FunctionPointer:
        pointer = FunctionPointer(self.reward, *self.system.examples)
        if pointer.failure:
            message = f"Numba cannot compile the reward ({pointer.failure}). It runs in Python, some 5 µs a step."
            warnings.warn(f"{self.system.name}: {message}", PncbfWarning, stacklevel=2)
        return pointer

    def require_reset(self) -> None:
        if self.state is None:
            raise gym.error.ResetNeeded("The env has no state yet. Call reset() first.")

    def requested_states(self, options: dict[str, Any] | None, allowed: tuple[str, ...]) -> Array | None:
        """The checked (count, n_x) of `options["state"]`. One state serves for every env."""
        for key in options or ():
            if key not in allowed:
                raise InputError(f"Unknown reset option {key!r}. Use {' or '.join(map(repr, allowed))}.")
        if not options or options.get("state") is None:
            return None
        x, n_x = as_floats(options["state"], "state"), self.system.n_x
        if x.shape == (n_x,) or "reset_mask" not in allowed:
            return np.tile(as_shaped(x, (n_x,), "state"), (self.count, 1))
        return as_shaped(x, (self.count, n_x), "state")

    def reset(self, rng: np.random.Generator, mask: Array, states: Array | None) -> tuple[Array, Array]:
        """Restart the rows of `mask`, from `states` or at random. Return their observations and h."""
        starts = self.system.sample_start(rng, int(mask.sum())) if states is None else states[mask]
        readings = self.imperfections.measured(rng, starts)
        if self.state is None:
            self.state = self.measured = np.zeros((self.count, self.system.n_x))
        if self.imperfections.alters_readings and self.measured is self.state:
            self.measured = self.state.copy()
        rows = np.flatnonzero(mask)
        self.state[rows], self.measured[rows] = starts, readings
        self.imperfections.reset(rng, mask)
        return observe(self.system, readings), self.system.h(starts)

    def step(self, rng: np.random.Generator, u: Array) -> tuple[Array, Array, Array]:
        """Apply checked actions (count, n_u), clipped to the limits. Return observations, h, (reward, cost)."""
        system, count, limits = self.system, self.count, (self.system.control_low, self.system.control_high)
        if self.imperfections.alters_actions:
            u, limits = self.imperfections.applied(rng, system.clip(u)), self._unlimited
        after, h = np.empty((count, system.n_x)), np.empty((count, system.n_h))
        observations, scores = np.empty((count, system.n_features), np.float32), np.empty((count, 2))
        shared = (system.model, system.dt, self._reward_pointer.address, *limits)
        system.run(_step_rows, shared, (self.state, u, after, h, observations, scores), 0.05 * system.n_x)
        if not all_finite(scores):
            raise self._failure(int(np.argmin(np.isfinite(scores[:, 0]))))
        self.state = self.measured = after
        if self.imperfections.alters_readings:
            self.measured = self.imperfections.measured(rng, after)
            observations = observe(system, self.measured)
        return observations, h, scores

    def _failure(self, row: int) -> BaseException:
        raised, self._reward_pointer.raised = self._reward_pointer.raised, None
        return raised or ModelError(
            f"{self.system.name}: the step from x = {self.state[row]} gave NaN or inf in the state, h, features "
            "or reward. Keep them finite there, or use a smaller dt."
        )

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps({key: value for key, value in vars(self).items() if key != "_reward_pointer"}))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


class ExposesSystem:
    """f, g and h as methods of an env."""

    system: System

    def f(self, x: Any) -> Array:
        """The drift for one state or a batch, (..., n_x)."""
        return self.system.f(x)

    def g(self, x: Any) -> Array:
        """The control matrix, (..., n_x, n_u)."""
        return self.system.g(x)

    def h(self, x: Any) -> Array:
        """The constraint values, (..., n_h). Positive is unsafe."""
        return self.system.h(x)
