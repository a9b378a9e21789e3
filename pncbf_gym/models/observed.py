"""An env that can only be reset and stepped. Its state is its observation, and its whole step is yet to be learned."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.actions import Actions, actions_of
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.elementary import clip, where
from pncbf_gym.compiled.graph import Value, apply
from pncbf_gym.compiled.program import Program
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.models.aliases import Arguments, Json, StateFunction
from pncbf_gym.models.checks import checked_outputs
from pncbf_gym.models.constraints import Constraints
from pncbf_gym.models.frame import Frame, options_of, sampler_of
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.known import Rule, limits_for
from pncbf_gym.models.model import Checks, Effort, Model
from pncbf_gym.models.recipes import WHOLE_MODEL
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.readers.state import ObservationReader, flattened, flattened_rows
from pncbf_gym.simulation.layers import action_space_of, one_env, single_env
from pncbf_gym.simulation.layout import NO_OBSTACLES, ObstacleAccess
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.simulation.snapshot.refusals import MOST_OBSERVED, images_in
from pncbf_gym.sub_envs import make_envs

COPIES = 8  # An env that is given by its id is made this many times.
_EXAMPLES = 64  # A saved frame holds this many of the env's states.
_RESETS = 100  # One of this many resets must be within the limits.
# The model's steps are cheap, but it is trained on several times over.
_TRAINING = {
    "env_steps": 120_000,
    "search_steps": 1_000_000,
    "value_steps": 2_000_000,
    "hostile_episodes": 48,
    "hidden": (64, 64, 64),
}


class _Subject(NamedTuple):
    """All that the system of an observed env is made of, except for its frame."""

    env: Envs
    h: StateFunction
    actions: Actions
    rule: Rule | None
    options: Arguments

    def arguments(self, frame: Frame, examples: Array, saved: Json | None) -> Arguments:
        """Return the arguments of the `System` in a `frame`. `saved` is that frame as a barrier's file keeps it."""
        sampler = sampler_of(examples)
        own = {
            "_model": partial(Observed, subject=self, frame=saved),
            "control_limits": self.actions,
            "sample": sampler,
            "sample_start": sampler,
        }
        return frame.arguments(self.h, own | self.options)


class Observed(Model):
    """A model in which nothing moves, so that a learned residual is the whole motion. It has no frame until trained."""

    checks = Checks()
    effort = Effort(episodes=128, population=24)
    fitting = WHOLE_MODEL
    is_of_env = True
    shield_first = True
    smooth = False
    feature_reach = 20.0

    def __init__(
        self, functions: FunctionTable, actions: Actions, dt: float, subject: _Subject, frame: Json | None
    ) -> None:
        super().__init__(functions, actions, dt)
        self._subject = subject
        self.env = subject.env
        self.rule = subject.rule
        self.frame = frame

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        return list(x)

    @property
    def stepper(self) -> Program:  # type: ignore[override]
        raise ModelError(
            f"{self.functions.system} has no model of its own. train(system) learns one from the env, and "
            "barrier.system then has it."
        )

    def reader(self, env: Envs, source: StateSource, obstacles: ObstacleAccess = NO_OBSTACLES) -> Reader:
        return ObservationReader(env, self.subject(obstacles), source, self.env)

    def reference_steps(self, x: Array, u: Array) -> Array:
        return x

    def binary_states(self, x: Array) -> Array:
        """Return which observations were always 0 or 1, and took both values, as a contact's does."""
        return np.asarray(np.isin(x, (0, 1)).all(axis=0) & (np.ptp(x, axis=0) > 0))

    def residual_inputs(self, x: Sequence[Value], u: Sequence[Value], after: Sequence[Value]) -> list[Value]:
        """Return the state and the action. Discrete actions may have no order, so they are one-hot."""
        if self.actions.choices is None:
            return [*x, *u]
        inputs = list(x)
        for value, low, high in zip(u, self.actions.low.tolist(), self.actions.high.tolist(), strict=True):
            whole = clip(apply("rint", value), low, high)
            inputs += [where(whole == choice, 1.0, 0.0) for choice in range(int(low), int(high) + 1)]
        return inputs

    def framed(self, x: Array, failure_times: list[int]) -> Json:
        frame = Frame.of(x, self._subject.h, failure_times).with_options(self._subject.options)
        examples = x[np.linspace(0, len(x) - 1, _EXAMPLES).astype(int)]
        return asdict(frame) | {"examples": examples.tolist()}

    def in_frame(self, frame: Json, for_features: bool = False) -> Arguments | None:
        saved = Frame.checked({key: value for key, value in frame.items() if key != "examples"})
        fits = len(saved.low) == self.n_x and len(saved.h_scale) == self.functions["h"].program.size
        if frame == self.frame or "examples" not in frame or not fits:
            return None
        examples = np.array(frame["examples"], float).reshape(-1, self.n_x)
        return self._subject.arguments(saved, examples, frame)


def _require_vector(space: gym.Space) -> None:
    """Raise unless an observation space flattens to a short vector, and holds no image."""
    if images := images_in(space):
        raise InputError(
            f"The observation has an image, of shape {images[-1].shape}, and no model is learned from pixels. Wrap the "
            "env so that it shows positions and velocities, and put the filter inside any wrapper that draws them."
        )
    if not space.is_np_flattenable or gym.spaces.flatdim(space) > MOST_OBSERVED:
        raise InputError(
            f"The observation space is {str(space)[:200]}. A model is learned from at most {MOST_OBSERVED} numbers, "
            "and not from an image. Wrap the env so that it shows only what the limits and the motion depend on."
        )


def _reset(env: Envs) -> Array:
    """Reset an env or a vector env, and return its flattened observations, (N, n_x)."""
    observation = env.reset()[0]
    if isinstance(env, VectorEnv):
        return flattened_rows(env, observation)
    return flattened(env.observation_space, observation)[None]


def _safe_start(env: Envs, name: str, h: object) -> tuple[Array, Constraints]:
    """Reset an env until some observations are within the limits. Return those, (N, n_x), and the form of h."""
    for _ in range(_RESETS):
        x = _reset(env)
        constraints = Constraints.of(h, x[0])
        values = checked_outputs(name, "h", constraints.h, None, x)
        is_safe = values.max(axis=1) < 0
        if is_safe.any():
            return x[is_safe], constraints
    raise ModelError(
        f"{name}: none of {_RESETS} resets is within the limits. At the last, x = {x[0]} and h = {values[0]}. Safe "
        "means h(x) < 0 in every entry: check the signs, or narrow the env's starts."
    )


def observed_arguments(env: Envs | str, h: object, options: Arguments) -> Arguments:
    """Return what `System.from_observations` passes to `System`."""
    if isinstance(env, str):
        env = make_envs(env, COPIES)
    core = single_env(env)
    h, rule, known_options, _ = limits_for(core, h)  # A learned model's room covers more than h's own error.
    options = options_of(env, core, known_options, options)
    options["training"] = _TRAINING | options.get("training", {})
    _require_vector(env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space)
    actions = actions_of(action_space_of(one_env(env)))
    x, constraints = _safe_start(env, options["name"], h)
    options = {"constraint_names": constraints.names} | options
    frame = Frame.of(x, constraints.h, []).with_options(options)
    return _Subject(env, constraints.h, actions, rule, options).arguments(frame, x, None)
