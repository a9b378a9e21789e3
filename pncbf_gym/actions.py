"""The actions that a system can take: any in a box, or a few whole numbers."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Space, Tuple, flatten_space
from numpy.typing import DTypeLike

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.errors import InputError

_MOST_CHOICES = 256  # The filter may have to simulate each.
_GIVE_A_RANGE = "Give the env the range that the agent may use: env.action_space = gym.spaces.Box(low, high)."
# Actions are tried at these shares of the way from a refused action to a safe one.
_SHARES = np.array([0.25, 0.5, 0.75])


@kernel
def _clip(low: Array, high: Array, single: bool, u: Array) -> None:
    for n in range(len(u)):
        for j in range(len(low)):
            u[n, j] = min(max(u[n, j], low[j]), high[j])
            if single:
                u[n, j] = np.float32(u[n, j])


class Actions:
    """Any controls of `dtype` from `low` to `high`, each (n_u,). Inside the package, controls are rows of float64.

    Attributes:
        neutral: The action that is likeliest to mean "do nothing".
        rounding: The operation of a graph that makes a number one that an env can receive.
        choices: Every action as a row of controls, or None if there is no end of them.
        scored: For each control, the values to which a policy network gives a score each, of which the highest wins.
            If there are none, it has one output for each control, which runs from -1 to 1.
    """

    rounding = "single"
    choices: Array | None = None
    scored: tuple[range, ...] = ()

    def __init__(self, low: Array, high: Array, dtype: type = np.float32) -> None:
        self.centre = (low + high) / 2
        self.radius = (high - low) / 2
        self.dtype = dtype
        self.low = low
        self.high = high
        if dtype is np.float32:
            self.low = _inward(low, high)
            self.high = _inward(high, low)
        self.neutral = np.where((low <= 0) & (high >= 0), 0.0, self.centre)

    @property
    def n_outputs(self) -> int:
        """The number of outputs of a policy network for these actions."""
        return sum(map(len, self.scored)) or len(self.low)

    def scaled(self, u: Array) -> Array:
        """Return controls (..., n_u) on a scale that runs from -1 to 1 over the range of each."""
        return np.asarray((u - self.centre) / self.radius)

    def unscaled(self, scaled: Array) -> Array:
        """Undo `scaled`."""
        return np.asarray(self.centre + self.radius * scaled)

    def from_outputs(self, outputs: Array) -> Array:
        """Return the controls (N, n_u), not clipped, for a policy network's outputs."""
        if not self.scored:
            return self.unscaled(outputs)
        scores = np.split(outputs, np.cumsum([len(values) for values in self.scored[:-1]]), axis=1)
        return np.asarray(self.low + np.column_stack([part.argmax(axis=1) for part in scores]))

    def outputs_for(self, u: Array) -> Array:
        """Return the outputs that give u. Scores lie close together, so that a search's noise reaches other actions."""
        if not self.scored:
            return self.scaled(u)
        return np.hstack([0.4 * (np.rint(u[:, j, None]) == values) for j, values in enumerate(self.scored)])

    def require(self, u: Array) -> None:
        """Refuse any of an agent's controls (..., n_u) that cannot be taken for an action."""

    def admit(self, u: Array) -> None:
        """Replace controls (N, n_u) by the nearest actions, in place, so that what is checked is what is sent."""
        _clip(self.low, self.high, self.dtype is np.float32, u)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw a random action, in which each control is at a limit as often as not."""
        return np.clip(self.centre + self.radius * rng.uniform(-2, 2, len(self.low)), self.low, self.high)

    def others(self, u: Array, safe: Any = None) -> Array:
        """Return what to try for each refused action (N, n_u), short of a `safe` one, nearest first: (N, K, n_u)."""
        return (u[:, None] + _SHARES[:, None] * (safe - u)[:, None]).astype(np.float32).astype(float)

    def nearest_allowed(self, u: Array, allowed: Array | None) -> Array:
        """Replace each of the actions (N, K, n_u) by the nearest of the `choices` that its env has `allowed`."""
        return u

    def require_space(self, space: Space, system: str) -> None:
        """Refuse an env's action space unless it takes all of these actions."""
        if not isinstance(space, Box) or space.shape != self.low.shape or space.dtype.kind != "f":
            raise InputError(f"The action space is {space}. {system} needs a float Box of shape {self.low.shape}.")
        if (space.low > self.low).any() or (space.high < self.high).any():
            raise InputError(
                f"{system}'s control limits, {self.low} to {self.high}, reach beyond the env's action space, "
                f"{space}. Narrow the system's control_limits to that. "
                "To `from_mujoco`, pass action_space=env.action_space."
            )

    def for_env(self, u: Array, dtype: DTypeLike | None = None) -> Any:
        """Convert controls (..., n_u) to the form that an env takes. `dtype` is that of its Box, if it has one."""
        return u.astype(dtype or self.dtype)

    def traceable(self, u: Array, dtype: DTypeLike) -> Any:
        """Convert one action as `for_env` does, in a way that also takes symbols."""
        return np.array(u, dtype=dtype)

    def legal(self, action: Any, masks: Any) -> Any:
        """Return a `traceable` action, or the nearest that an env's `action_masks()` allow if they forbid it."""
        return action

    def allowed(self, masks: Any) -> Array | None:
        """Return which `choices` the masks of some envs allow, (N, K). Masks that allow none are disregarded."""
        return None

    def masks(self, allowed: Array) -> Array:
        """Turn the `allowed` choices back into the masks that an agent reads."""
        return allowed


class Choices(Actions):
    """The actions of a Discrete or a MultiDiscrete space."""

    rounding = "rint"
    choices: Array

    def __init__(self, space: Space, low: Array, high: Array) -> None:
        super().__init__(low, high)
        self.neutral = np.floor(self.centre)
        self._space = space
        self.choices = np.array(list(itertools.product(*map(np.arange, low, high + 1))))
        self._ranges = np.array([low, high], int).T.tolist()
        self._scalar = isinstance(space, Discrete)
        if (high - low).max() > 1:  # Left, up and right have no order.
            self.scored = tuple(range(first, last + 1) for first, last in self._ranges)
        # Masks have an entry for each value of each control. These are the entries that each action needs, (K, n_u).
        self._entries = (self.choices - low + np.cumsum([0, *(high - low + 1)[:-1]])).astype(int)
        self._needs = list(zip(self.choices.astype(int).tolist(), self._entries.tolist(), strict=True))

    def require(self, u: Array) -> None:
        if not ((u == np.rint(u)) & (self.low <= u) & (u <= self.high)).all():
            low, high = (np.squeeze(side.astype(int)) for side in (self.low, self.high))
            raise InputError(f"The action is {np.squeeze(u)}. This env takes whole numbers from {low} to {high}.")

    def admit(self, u: Array) -> None:
        super().admit(u)
        np.rint(u, out=u)

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(rng.choice(self.choices))

    def _distances(self, u: Array) -> Array:
        return np.asarray((((self.choices - u[..., None, :]) / self.radius) ** 2).sum(axis=-1))

    def others(self, u: Array, safe: Any = None) -> Array:
        return self.choices[self._distances(u).argsort(axis=1, kind="stable")[:, 1:]]

    def nearest_allowed(self, u: Array, allowed: Array | None) -> Array:
        if allowed is None:
            return u
        return self.choices[np.where(allowed[:, None], self._distances(u), np.inf).argmin(axis=2)]

    def require_space(self, space: Space, system: str) -> None:
        if space != self._space:
            raise InputError(f"The action space is {space}, but {system} was made for {self._space}.")

    def for_env(self, u: Array, dtype: DTypeLike | None = None) -> Any:
        whole = np.rint(u).astype(self._space.dtype)
        return whole[..., 0][()] if self._scalar else whole

    def traceable(self, u: Array, dtype: DTypeLike) -> Any:
        whole = []
        for value, (choice, last) in zip(u, self._ranges, strict=True):
            while choice < last and value > choice + 0.5:  # A symbol takes a branch for each choice.
                choice += 1
            whole.append(choice)
        return whole[0] if self._scalar else np.array(whole, dtype=dtype)

    def legal(self, action: Any, masks: Any) -> Any:
        wanted = [action] if self._scalar else action.tolist()

        def distance(need: tuple[list[int], list[int]]) -> float:
            return sum(
                ((a - b) / (high - low)) ** 2 for a, b, (low, high) in zip(need[0], wanted, self._ranges, strict=True)
            )

        for choice, entries in sorted(self._needs, key=distance):
            if all(masks[entry] for entry in entries):
                return choice[0] if self._scalar else np.array(choice, dtype=action.dtype)
        return action

    def allowed(self, masks: Any) -> Array:
        masks = np.array(masks, bool).reshape(len(masks), -1)
        size = self._entries.max() + 1
        if masks.shape[1] != size:
            raise InputError(f"The env's action_masks() has {masks.shape[1]} entries. {self._space} needs {size}.")
        allowed = masks[:, self._entries].all(axis=2)
        return np.asarray(allowed | ~allowed.any(axis=1, keepdims=True))

    def masks(self, allowed: Array) -> Array:
        """Turn the `allowed` choices back into masks. A control's value is allowed if it is in any allowed action."""
        return allowed @ (self._entries[:, :, None] == np.arange(self._entries.max() + 1)).any(axis=1)


def _has_whole_numbers(space: Space[Any]) -> bool:
    """Return whether any part of a space takes whole numbers, which a flat vector of floats cannot stand for."""
    if isinstance(space, Dict | Tuple):
        return any(map(_has_whole_numbers, space.values() if isinstance(space, Dict) else space))
    return not (isinstance(space, Box) and space.dtype.kind == "f")


def actions_of(space: Space) -> Actions:
    """Return the actions of an env's space, or raise an error if the filter cannot work with it."""
    if isinstance(space, Box) and len(space.shape) == 1 and space.dtype.kind == "f" and space.is_bounded():
        fixed = np.flatnonzero(space.low == space.high)
        if len(fixed):
            raise InputError(
                f"Entry {fixed[0]} of the action space {space} has no range, as when an actuator has no ctrlrange",
                _GIVE_A_RANGE,
            )
        return Actions(
            space.low.astype(float), space.high.astype(float), np.float64 if space.dtype == float else np.float32
        )
    if isinstance(space, Discrete | MultiDiscrete) and len(space.shape or ()) <= 1:
        counts = np.atleast_1d(space.n if isinstance(space, Discrete) else space.nvec)
        if counts.min() > 1 and math.prod(counts.tolist()) <= _MOST_CHOICES:
            low = np.atleast_1d(space.start).astype(float)
            return Choices(space, low, low + counts - 1)
    cause = (
        f"The action space is {space}. The filter takes a bounded Box of floats with one axis, or a Discrete or "
        f"MultiDiscrete of 2 to {_MOST_CHOICES} actions"
    )
    flat = flatten_space(space) if space.is_np_flattenable else None
    if _has_whole_numbers(space) or not (isinstance(flat, Box) and flat.dtype.kind == "f"):
        raise InputError(cause, "Map such actions to the env's with an ActionWrapper, and put the filter outside it.")
    if not flat.is_bounded():
        raise InputError(cause, _GIVE_A_RANGE)
    raise InputError(
        cause,
        "Flatten it, and put the filter outside:\n"
        "    space = env.action_space\n"
        "    env = gym.wrappers.TransformAction(env, lambda u: gym.spaces.unflatten(space, u), "
        "gym.spaces.flatten_space(space))",
    )


def random_controls(actions: Actions, rng: np.random.Generator) -> Iterator[Array]:
    """Yield controls at the limits or anywhere, each held for about one to thirty steps."""
    rate = 30 ** -(rng.random() ** 2)
    while True:
        yield from [actions.draw(rng).astype(np.float32).astype(float)] * rng.geometric(rate)


def _inward(limit: Array, toward: Array) -> Array:
    """Return the nearest float32 values that do not pass `limit`, since actions travel as float32."""
    rounded = limit.astype(np.float32)
    outside = (rounded - limit) * (toward - limit) < 0
    return np.where(outside, np.nextafter(rounded, toward.astype(np.float32)), rounded).astype(np.float64)
