"""The effect of each control, as a function of its command.

A slope by the command says nothing where an actuator saturates or has a dead zone. So the QP works on effects, in which
such an actuator is as linear as any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array

# A control's range is cut into parts. The control is nonlinear if one part has less than `_LEAST_SHARE` of the mean
# effect at every state that is tried. A contact or a joint's stop does that only at some states.
_PARTS = 8
_LEAST_SHARE = 0.75
# The parts of a nonlinear control are halved wherever the halves' shares of the whole effect differ by over `_BEND`.
_BEND = 0.001
_MOST_HALVINGS = 12
_LEAST_SLOPE = 1e-4  # This makes each curve invertible.


class Response(NamedTuple):
    """A piecewise linear curve for each control, from its command to its effect. Both are scaled to [-1, 1].

    Attributes:
        commands: The knots of all the curves, (K,). K is 0 if every control is linear.
        effects: The effect of each control at those knots, (n_u, K).
        gains: The steepest slope of each curve, (n_u,).
    """

    commands: Array
    effects: Array
    gains: Array

    @classmethod
    def linear(cls, n_u: int) -> "Response":
        """Return the response of controls whose effects are their commands."""
        return cls(np.empty(0), np.empty((n_u, 0)), np.ones(n_u))

    def effect_of(self, actions: Actions, u: Array) -> Array:
        """Return the effects of the controls u, (..., n_u)."""
        return _mapped((u - actions.centre) / actions.radius, self.commands, self.effects)

    def command_for(self, actions: Actions, effects: Array) -> Array:
        """Return the controls that have these effects, (..., n_u)."""
        return np.asarray(actions.centre + actions.radius * _mapped(effects, self.effects, self.commands))

    def reach(self, disturbance: float) -> Array:
        """Return how far a disturbance of the commands, in half-ranges, can move each effect, (n_u,)."""
        return np.minimum(disturbance * self.gains, 2.0)


def _mapped(values: Array, knots: Array, results: Array) -> Array:
    """Interpolate each column of `values` on its own curve, which goes from the `knots` to the `results`."""
    if not knots.size:
        return values
    knots, results = np.broadcast_arrays(knots, results)
    return np.stack([np.interp(values[..., j], knots[j], results[j]) for j in range(len(knots))], axis=-1)


def measured(step: Callable[[Array, Array], Array], actions: Actions, x: Array, u: Array, scale: Array) -> Response:
    """Measure a model's response at the states x and the controls u, by sweeping one control at a time.

    A control's effect is the length of the path that the next state travels, in units of `scale`.
    """
    count, n_u = u.shape

    def shares(j: int, commands: Array) -> Array:
        """Return the share of control j's path between successive commands, at each state where it has an effect."""
        swept = u[:, None].repeat(len(commands), axis=1)
        swept[..., j] = actions.centre[j] + actions.radius[j] * commands
        after = step(x.repeat(len(commands), axis=0), swept.reshape(-1, n_u)).reshape(count, len(commands), -1)
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(np.diff(after / scale, axis=1), axis=2)
            totals = lengths.sum(axis=1)
        has_effect = np.isfinite(totals) & (totals > 0)
        if not has_effect.any():
            return np.diff(commands)[None] / 2
        return lengths[has_effect] / totals[has_effect, None]

    def curve(j: int) -> tuple[Array, Array]:
        """Return the knots of control j's curve, and its effects there."""
        commands = np.linspace(-1, 1, _PARTS + 1)
        if shares(j, commands).max(axis=0).min() >= _LEAST_SHARE / _PARTS:
            ends = commands[[0, -1]]
            return ends, ends
        for _ in range(_MOST_HALVINGS):
            middles = (commands[1:] + commands[:-1]) / 2
            finer = np.sort([*commands, *middles])
            parts = np.median(shares(j, finer), axis=0)
            is_bent = np.abs(parts[::2] - parts[1::2]) > _BEND
            if not is_bent.any():
                break
            commands = np.union1d(commands, middles[is_bent])
        travelled = np.cumsum([0.0, *(parts + _LEAST_SLOPE * np.diff(finer))])
        return finer, 2 * travelled / travelled[-1] - 1

    curves = [curve(j) for j in range(n_u)]
    commands = np.unique(np.concatenate([knots for knots, _ in curves]))
    if len(commands) == 2:
        return Response.linear(n_u)
    effects = np.array([np.interp(commands, knots, values) for knots, values in curves])
    return Response(commands, effects, (np.diff(effects) / np.diff(commands)).max(axis=1))
