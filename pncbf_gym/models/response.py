"""How much each control does, by its command. Slopes by the command say nothing where an actuator saturates or is dead.

So the QP works on effects, in which such an actuator is as linear as any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array

# A control is uneven if some eighth of its range does less than this share of an eighth, at every state that is tried.
# A contact or a joint's stop does that only at some.
_PARTS, _EVEN = 8, 0.75
# Its curve is then cut in halves, up to so many times, wherever their shares of the whole effect differ by so much.
_HALVINGS, _BEND = 12, 0.001
_LEAST_SLOPE = 1e-4  # So that each effect has one command.


class Response(NamedTuple):
    """`commands` (K,) and each control's `effects` (n_u, K), which both rise from -1 to 1. K is 0 if all are even.

    Attributes:
        gains: The steepest slope of each, (n_u,).
    """

    commands: Array
    effects: Array
    gains: Array

    @classmethod
    def linear(cls, n_u: int) -> "Response":
        return cls(np.empty(0), np.empty((n_u, 0)), np.ones(n_u))

    def effect_of(self, actions: Actions, u: Array) -> Array:
        """Of controls (..., n_u)."""
        return _mapped((u - actions.centre) / actions.radius, self.commands, self.effects)

    def command_for(self, actions: Actions, effects: Array) -> Array:
        return np.asarray(actions.centre + actions.radius * _mapped(effects, self.effects, self.commands))

    def reach(self, disturbance: float) -> Array:
        """How far a disturbance of the commands, in half-ranges, can move each effect."""
        return np.minimum(disturbance * self.gains, 2.0)


def _mapped(values: Array, knots: Array, results: Array) -> Array:
    if not knots.size:
        return values
    knots, results = np.broadcast_arrays(knots, results)
    return np.stack([np.interp(values[..., j], *pair) for j, pair in enumerate(zip(knots, results, strict=True))], -1)


def measured(step: Callable[[Array, Array], Array], actions: Actions, x: Array, u: Array, scale: Array) -> Response:
    """From the way that the next state travels as each control is swept, at the states x and the controls u."""

    def shares(j: int, commands: Array) -> Array:
        """Of the way, between each two commands, at each state where the control does anything."""
        swept = u[:, None].repeat(len(commands), axis=1)
        swept[..., j] = actions.centre[j] + actions.radius[j] * commands
        after = step(x.repeat(len(commands), axis=0), swept.reshape(-1, u.shape[1])).reshape(*swept.shape[:2], -1)
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(np.diff(after / scale, axis=1), axis=2)
            lengths = lengths[np.isfinite(totals := lengths.sum(axis=1)) & (totals > 0)]
        return lengths / lengths.sum(axis=1, keepdims=True) if len(lengths) else np.diff(commands)[None] / 2

    def curve(j: int) -> tuple[Array, Array]:
        commands = np.linspace(-1, 1, _PARTS + 1)
        if shares(j, commands).max(axis=0).min() >= _EVEN / _PARTS:
            return commands[[0, -1]], commands[[0, -1]]
        for _ in range(_HALVINGS):
            finer = np.sort([*commands, *(commands[1:] + commands[:-1]) / 2])
            parts = np.median(shares(j, finer), axis=0)
            if not (bent := np.abs(parts[::2] - parts[1::2]) > _BEND).any():
                break
            commands = np.union1d(commands, finer[1::2][bent])
        travelled = np.cumsum([0.0, *parts + _LEAST_SLOPE * np.diff(finer)])
        return finer, 2 * travelled / travelled[-1] - 1

    curves = [curve(j) for j in range(u.shape[1])]
    if len(commands := np.unique(np.concatenate([knots for knots, _ in curves]))) == 2:
        return Response.linear(len(curves))
    effects = np.array([np.interp(commands, *pair) for pair in curves])
    return Response(commands, effects, (np.diff(effects) / np.diff(commands)).max(axis=1))
