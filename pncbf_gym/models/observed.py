"""An env that can only be reset and stepped. Its state is its observation, and its whole step is yet to be learned."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.actions import Actions, actions_of
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.elementary import clip, where
from pncbf_gym.compiled.graph import Value, apply
from pncbf_gym.compiled.program import Program
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.models.checks import checked_outputs
from pncbf_gym.models.constraints import Constraints
from pncbf_gym.models.frame import Frame, among, options_of
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.known import Rule, limits_for
from pncbf_gym.models.model import Checks, Effort, Model
from pncbf_gym.models.recipes import WHOLE_MODEL
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.readers.state import ObservationReader, flattened, flattened_rows
from pncbf_gym.simulation.layers import action_space_of, one_env, single_env
from pncbf_gym.simulation.layout import NO_OBSTACLES, ObstacleAccess
from pncbf_gym.simulation.recorder import StateSource
from pncbf_gym.simulation.snapshot.refusals import MOST_OBSERVED

COPIES = 8  # Of an env that is given by its id.
_EXAMPLES = 64
_RESETS = 100
# The model's steps are cheap, but it is trained on several times over.
_TRAINING: dict[str, Any] = {
    "env_steps": 120_000,
    "search_steps": 1_000_000,
    "value_steps": 2_000_000,
    "hostile_episodes": 48,
}
_TRAINING |= {"hidden": (64, 64, 64)}


class _Subject(NamedTuple):
    """All but the frame that such a system is made of."""

    env: Any
    h: Callable[[Array], Any]
    actions: Actions
    rule: Rule | None
    options: dict[str, Any]

    def arguments(self, frame: Frame, examples: Array, saved: dict[str, Any] | None) -> dict[str, Any]:
        own = {"_model": partial(Observed, subject=self, frame=saved), "control_limits": self.actions}
        samplers = dict.fromkeys(("sample", "sample_start"), among(examples))
        return frame.arguments(self.h, own | samplers | self.options)


class Observed(Model):
    """Nothing moves, so that a residual is the whole of the motion. Until training has run, `frame` is None."""

    checks, effort = Checks(), Effort(episodes=128, population=24)
    fitting = WHOLE_MODEL
    is_of_env = True
    shield_first = True
    smooth = False
    feature_reach = 20.0

    def __init__(self, functions: FunctionTable, actions: Actions, dt: float, subject: _Subject, frame: Any) -> None:
        super().__init__(functions, actions, dt)
        self._subject, self.env, self.rule, self.frame = subject, subject.env, subject.rule, frame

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

    def telling_steps(self, x: Array, u: Array) -> Array:
        return x

    def binary_states(self, x: Array) -> Array:
        """Observations such as a contact."""
        return np.asarray(np.isin(x, (0, 1)).all(axis=0) & (np.ptp(x, axis=0) > 0))

    def residual_inputs(self, x: Sequence[Value], u: Sequence[Value], after: Sequence[Value]) -> list[Value]:
        """The state and the action. Discrete ones need have no order, so each value has an input of its own."""
        if self.actions.choices is None:
            return [*x, *u]
        inputs = list(x)
        for value, low, high in zip(u, self.actions.low.tolist(), self.actions.high.tolist(), strict=True):
            whole = clip(apply("rint", value), low, high)
            inputs += [where(whole == choice, 1.0, 0.0) for choice in range(int(low), int(high) + 1)]
        return inputs

    def framed(self, x: Array, falls: list[int]) -> dict[str, Any]:
        frame = Frame.of(x, self._subject.h, falls).given(self._subject.options)
        return asdict(frame) | {"examples": x[np.linspace(0, len(x) - 1, _EXAMPLES).astype(int)].tolist()}

    def in_frame(self, frame: dict[str, Any], for_features: bool = False) -> dict[str, Any] | None:
        saved = Frame.checked({key: value for key, value in frame.items() if key != "examples"})
        sizes = self.n_x, self.functions["h"].program.size
        if frame == self.frame or "examples" not in frame or (len(saved.low), len(saved.h_scale)) != sizes:
            return None
        return self._subject.arguments(saved, np.array(frame["examples"], float).reshape(-1, self.n_x), frame)


def _require_vector(space: gym.Space[Any]) -> None:
    leaves = [space]
    while leaves:
        if isinstance(leaf := leaves.pop(), gym.spaces.Dict | gym.spaces.Tuple):
            leaves += leaf.spaces.values() if isinstance(leaf, gym.spaces.Dict) else leaf.spaces
        elif isinstance(leaf, gym.spaces.Box) and len(leaf.shape) > 1 and leaf.dtype == np.uint8:
            raise InputError(
                f"The observation has an image, of shape {leaf.shape}, and no model is learned from pixels. Wrap the "
                "env so that it shows positions and velocities, and put the filter inside any wrapper that draws them."
            )
    if not space.is_np_flattenable or gym.spaces.flatdim(space) > MOST_OBSERVED:
        raise InputError(
            f"The observation space is {str(space)[:200]}. A model is learned from at most {MOST_OBSERVED} numbers, "
            "and not from an image. Wrap the env so that it shows only what the limits and the motion depend on."
        )


def _safe_start(env: Any, name: str, h: Any) -> tuple[Array, Constraints]:
    """The observations (N, n_x) of a reset that are within the limits."""
    for _ in range(_RESETS):
        seen = env.reset()[0]
        x = flattened_rows(env, seen) if isinstance(env, VectorEnv) else flattened(env.observation_space, seen)[None]
        constraints = Constraints.of(h, x[0])
        if (safe := (values := checked_outputs(name, "h", constraints.h, None, x)).max(axis=1) < 0).any():
            return x[safe], constraints
    raise ModelError(
        f"{name}: none of {_RESETS} resets is within the limits. At the last, x = {x[0]} and h = {values[0]}. Safe "
        "means h(x) < 0 in every entry: check the signs, or narrow the env's starts."
    )


def observed_arguments(env: Any, h: Any, options: dict[str, Any]) -> dict[str, Any]:
    """What `System.from_observations` passes to `System`."""
    try:
        env = gym.make_vec(env, COPIES, "sync") if isinstance(env, str) else env
    except gym.error.Error as error:
        raise InputError(f"Cannot make the env {env!r}: {error}") from None
    core, many = single_env(env), isinstance(env, VectorEnv)
    h, rule, declared, _ = limits_for(core, h)  # A learned model's room covers more than h's own error.
    options = options_of(env, core, declared, options)
    options["training"] = _TRAINING | options.get("training", {})
    _require_vector(env.single_observation_space if many else env.observation_space)
    actions, (x, (h, names, _)) = actions_of(action_space_of(one_env(env))), _safe_start(env, options["name"], h)
    options = {"constraint_names": names} | options
    return _Subject(env, h, actions, rule, options).arguments(Frame.of(x, h, []).given(options), x, None)
