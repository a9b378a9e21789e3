"""The plant behind both envs: a batch of states, stepped by one kernel."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from pncbf_gym.arrays import Array, Info, contiguous
from pncbf_gym.compiled.jit import call, hot_kernel
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.compiled.tracing import UserFunction
from pncbf_gym.compiled.transient import TransientWithClosures
from pncbf_gym.envs.imperfections import Imperfections
from pncbf_gym.envs.tasks import BUILT_IN_TASKS, Reward, stay_alive
from pncbf_gym.errors import InputError, ModelError, warn
from pncbf_gym.inputs import as_floats, as_shaped
from pncbf_gym.models.model import CompiledModel
from pncbf_gym.models.system import System
from pncbf_gym.systems.catalogue import built_in

OBSERVATION_LIMIT = 10.0
_BLOCK = 64  # The kernel steps this many envs at once.


class Step(NamedTuple):
    """The results of a step: the next states, h and the observations there, and the reward and cost as `scores`."""

    after: Array
    h: Array
    observations: Array
    scores: Array


@hot_kernel
def _step_rows(
    model: CompiledModel, step: int, reward: int, low: Array, high: Array, x: Array, u: Array, seeds: Array, out: Step
) -> None:
    """Step each state by the program `step`, and count its seeds on. The reward is NaN if any result is not finite."""
    size = min(_BLOCK, len(x))
    controls = np.empty((size, model.n_u))
    features = np.empty((size, model.n_features))
    rewards = np.empty(size)
    after, h, observations, scores = out
    seeded = np.empty((size, model.n_u + seeds.shape[1]))
    for first in range(0, len(x), _BLOCK):
        count = min(_BLOCK, len(x) - first)
        for k in range(count):
            for j in range(model.n_u):
                controls[k, j] = seeded[k, j] = min(max(u[first + k, j], low[j]), high[j])
            for j in range(seeds.shape[1]):
                seeded[k, model.n_u + j] = seeds[first + k, j]
                seeds[first + k, j] += 1
        call(step, count, x[first], seeded, 0, after[first])
        call(model.h, count, after[first], controls, 0, h[first])
        call(model.features, count, after[first], controls, 0, features)
        call(reward, count, after[first], controls, 0, rewards)
        for k in range(count):
            row = first + k
            cost = 0.0
            check = 0.0  # It is the sum of all the results, so it is finite only if they are.
            for j in range(model.n_features):
                observations[row, j] = min(max(features[k, j], -OBSERVATION_LIMIT), OBSERVATION_LIMIT)
                check += features[k, j]
            for j in range(model.n_h):
                if h[row, j] > 0:
                    cost = 1.0
                check += h[row, j]
            for j in range(model.n_x):
                check += after[row, j]
            scores[row, 0] = rewards[k] if math.isfinite(check) else np.nan
            scores[row, 1] = cost


def observe(system: System, x: Array) -> Array:
    """Return what the envs show an agent of the states (N, n_x): the system's features, bounded, in float32."""
    features = system.model.apply(system.model.functions["features"].program, x)
    return np.minimum(np.maximum(features, -OBSERVATION_LIMIT), OBSERVATION_LIMIT).astype(np.float32)


class Plant(TransientWithClosures):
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
        sensor_noise: object = 0.0,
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
        self.system = system
        self.count = count
        self.reward = reward or stay_alive
        self.imperfections = Imperfections(
            system, count, disturbance=disturbance, sensor_noise=sensor_noise, action_delay=action_delay
        )
        self.survives_overflow = False
        self._seeds = np.zeros((count, system.model.n_seeds))
        self.state: Any = None
        self.measured: Any = None
        self._unlimited = np.full(system.n_u, -np.inf), np.full(system.n_u, np.inf)

    def spaces(self) -> tuple[gym.spaces.Box, gym.spaces.Box]:
        """Return the observation space and the action space of one env."""
        low, high = (limit.astype(np.float32) for limit in (self.system.control_low, self.system.control_high))
        observations = gym.spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (self.system.n_features,), np.float32)
        return observations, gym.spaces.Box(low, high)

    @cached_property
    def _reward(self) -> UserFunction:
        functions = self.system.model.functions
        reward = UserFunction(self.reward, self.system.examples, functions.scales)
        if reward.obstacle:
            message = f"pncbf_gym cannot compile the reward: {reward.obstacle}. It runs in Python, some 10 µs a step."
            warn(f"{self.system.name}: {message}")
        return reward

    def require_reset(self) -> None:
        if self.state is None:
            raise gym.error.ResetNeeded("The env has no state yet. Call reset() first.")

    def requested_states(self, options: Info | None, allowed: tuple[str, ...]) -> Array | None:
        """Check a reset's options, and return the states (count, n_x) that they ask for, if any."""
        for key in options or ():
            if key not in allowed:
                raise InputError(f"Unknown reset option {key!r}. Use {' or '.join(map(repr, allowed))}.")
        if not options or options.get("state") is None:
            return None
        x = as_floats(options["state"], "state")
        n_x = self.system.n_x
        if x.shape == (n_x,) or "reset_mask" not in allowed:
            return np.tile(as_shaped(x, (n_x,), "state"), (self.count, 1))
        return as_shaped(x, (self.count, n_x), "state")

    def reset(self, rng: np.random.Generator, mask: Array, states: Array | None) -> tuple[Array, Array]:
        """Restart the rows of `mask`, from `states` or at random. Return their observations and h."""
        self.system.model.follow_h()
        starts = self.system.sample_start(rng, int(mask.sum())) if states is None else states[mask]
        readings = self.imperfections.measured(rng, starts, mask)
        if self.state is None:
            self.state = self.measured = np.zeros((self.count, self.system.n_x))
        if self.imperfections.alters_readings and self.measured is self.state:
            self.measured = self.state.copy()
        rows = np.flatnonzero(mask)
        self.state[rows] = starts
        self.measured[rows] = readings
        self.imperfections.reset(rng, mask)
        self._seeds[rows] = self.system.model.draw_seeds(rng, len(rows))
        return observe(self.system, readings), self.system.h(starts)

    def step(self, rng: np.random.Generator, u: Array) -> tuple[Array, Array, Array]:
        """Apply checked actions (count, n_u), clipped to the limits. Return observations, h, (reward, cost)."""
        system = self.system
        limits = (system.control_low, system.control_high)
        system.model.follow_h()
        if self.imperfections.alters_actions:
            u = self.imperfections.applied(rng, system.clip(u))
            limits = self._unlimited
        step = self.advance(rng, u, limits)
        observations = step.observations
        if not all_finite(step.scores):
            self._handle_overflow(step)
        self.state = self.measured = step.after
        if self.imperfections.alters_readings:
            self.measured = self.imperfections.measured(rng, step.after)
            observations = observe(system, self.measured)
        return observations, step.h, step.scores

    def advance(self, rng: np.random.Generator, u: Array, limits: tuple[Array, Array]) -> Step:
        """Take one step of the physics from `state`, under the controls u clipped to `limits`."""
        system = self.system
        count = self.count
        model = system.model
        observations = np.empty((count, system.n_features), np.float32)
        step = Step(np.empty((count, system.n_x)), np.empty((count, system.n_h)), observations, np.empty((count, 2)))
        shared = (model.compiled, model.sampler.address, self._reward.program.address, *limits)
        model.run(
            _step_rows, shared, (contiguous(self.state), contiguous(u), self._seeds, step), 0.03 + model.stepper.cost
        )
        return step

    def _handle_overflow(self, step: Step) -> None:
        """Raise an error for a step that is not finite, or with `survives_overflow` make it a violation on the spot."""
        if self._reward.callback is not None:
            self._reward.callback.raise_pending()
        rows = np.flatnonzero(~np.isfinite(step.scores[:, 0]))
        if not self.survives_overflow:
            raise ModelError(
                f"{self.system.name}: the step from x = {self.state[rows[0]]} gave NaN or inf in the state, h, "
                "features or reward. Keep them finite there and within any table that they index, or use a smaller dt."
            )
        step.after[rows] = self.state[rows]
        step.h[rows] = np.inf
        step.observations[rows] = 0
        step.scores[rows] = (0, 1)
