"""The QP that projects an agent's action onto the limits, as the slopes of rollouts show them.

For each limit, and each step of a rollout that begins with the action u, it has one constraint:

    minimise |u - target|²  subject to  h + slopes @ (u - about) <= max(ceiling - clearance, h under the fallback).

The clearance lets an answer be certified although the slopes err. It also decides whether the commands settle, and it
differs between position servos and other controls. Actions are scaled to [-1, 1] here, and h is in units of h_scale.
"""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.shield.linearised import Linearised

_NEAR = 0.075  # A limit is in danger if the agent's action could bring h this near to the ceiling.
_SERVO_CLEARANCE = 0.003  # Servos keep this clearance while they move.
_RESTING_CLEARANCE = 0.03  # They add this to it by the time that they come to rest.
_SERVO_RETREAT = 0.002  # A servo's command moves back by about this much in a step to regain its clearance.
_LEAST_CLEARANCE = 1e-4  # Torques and velocities keep at least this clearance.
_STANDOFF_PER_EXCESS = 0.1  # At rest, their clearance is this share of what the agent's action would exceed a limit by.
_MOST_STANDOFF = 0.01  # That clearance at rest is never more than this.
_CLOSING = 0.3  # In each step, their clearance goes this share of the way from its last value to its value at rest.


class Projection(NamedTuple):
    """The QP of each of N envs.

    Attributes:
        nominal: The agent's action, (N, n_u).
        fallback: An action that should keep the limits, which is about the backup policy's, (N, n_u).
        last: The last command, (N, n_u).
        ceiling: The highest value of each h that can be certified, (N, n_h).
        allowed: The highest that a low `alpha` allows, which needs no clearance, or else inf, (N, n_h).
        last_clearance: How far below the ceiling the last certified plan stayed, or 0 if that is unknown, (N, n_h).
        linearised: h in each of T steps of a rollout, with its slopes. Each cut appends the steps of its own rollout.
        under_fallback: Those values of h under the fallback. The QP need not do better, (N, T, n_h).
        steps: The number of each of the T steps within its own rollout, (N, T).
    """

    nominal: Array
    fallback: Array
    last: Array
    ceiling: Array
    allowed: Array
    last_clearance: Array
    linearised: Linearised
    under_fallback: Array
    steps: Array

    def of(self, rows: Array) -> "Projection":
        """Return the QPs of some envs."""
        return Projection._make([part.of(rows) if isinstance(part, Linearised) else part[rows] for part in self])

    def with_cut(self, cut: Linearised) -> "Projection":
        """Add the slopes at another action. Those at the first show only one face of a box, or one link of an arm.

        A cut never rules out the fallback, even above the ceiling: slopes from inside an obstacle may point anywhere.
        """
        return self._replace(
            linearised=self.linearised.joined(cut),
            under_fallback=np.hstack([self.under_fallback, cut.at(self.fallback)]),
            steps=np.hstack([self.steps, cut.steps()]),
        )

    def excess(self) -> Array:
        """Return by how much the agent's own action would take each h above its ceiling, or 0, (N, n_h)."""
        return np.asarray(np.maximum(self.linearised.at(self.nominal).max(axis=1) - self.ceiling, 0.0))

    def normals(self) -> Array:
        """Return the slopes of the value that the agent's own action would raise highest, (N, n_u)."""
        count, n_u = self.nominal.shape
        worst = self.linearised.at(self.nominal).reshape(count, -1).argmax(axis=1)
        return np.asarray(self.linearised.slopes.reshape(count, -1, n_u)[np.arange(count), worst])

    def relevant_controls(self, danger: Array | None) -> Array:
        """Return which controls affect a limit that is in danger, (N, n_u). `danger` is as in a `Request`."""
        about, values, slopes = self.linearised
        reach = values + np.abs(slopes * (self.nominal - about)[:, None, None]).sum(axis=3)
        in_danger = reach.max(axis=1) > np.minimum(self.ceiling - _NEAR, self.allowed)
        if danger is not None:
            in_danger[np.arange(len(danger)), danger[:, 0].astype(int)] = True
        return np.asarray((slopes.any(axis=1) & in_danger[:, :, None]).any(axis=1))

    def _nearest(self, targets: Array, clearances: Array, least: Array) -> Array:
        """Solve the QP with some `clearances`, but ask no h to be lower than `least`. Both are (N, T, n_h)."""
        bounds = np.minimum(self.ceiling[:, None] - clearances, self.allowed[:, None])
        return self.linearised.nearest(targets, np.maximum(bounds, least))

    def for_servos(self, targets: Array, extra: float, stopping_steps: int) -> Array:
        """Return the commands of position that are nearest to the `targets`, with some `extra` clearance.

        The clearance grows towards the end of a rollout. Otherwise a quick joint could not move while a slow one rests
        against the limit.
        """
        clearances = extra + _SERVO_CLEARANCE + _RESTING_CLEARANCE * np.minimum(self.steps / stopping_steps, 1)
        retreats = _SERVO_RETREAT * np.linalg.norm(self.linearised.slopes, axis=3)
        return self._nearest(targets, clearances[:, :, None], self.under_fallback - retreats)

    def cushioned(self, targets: Array, extra: float) -> Array:
        """Return the torques or velocities that are nearest to the `targets`, with some `extra` clearance.

        The clearance shrinks only gradually, as under a discrete CBF condition. A robot that used it all up in one step
        would bounce off the limit. It tends to a standoff that is much smaller than the agent's excess, so the agent's
        action stays refused, and does not pass at every other step. It also fades with that excess, so the correction
        vanishes as the agent's action becomes safe.
        """
        excess = self.excess()
        last = self.last_clearance
        standoff = np.minimum(_STANDOFF_PER_EXCESS * excess, _MOST_STANDOFF)
        fading = excess / np.maximum(excess + last, _LEAST_CLEARANCE)
        clearance = _LEAST_CLEARANCE + fading * (last + _CLOSING * (standoff - last))
        # A torque that placed the robot exactly after one step would have to swing to and fro, so that step has leeway.
        clearances = extra + np.where(self.steps[:, :, None] == 0, 0.5, 1.0) * clearance[:, None]
        answers = self._nearest(targets, clearances, self.under_fallback)

        # Slopes from where a motor saturates can ask for a larger correction than the fallback. That is never needed
        # after a plan that had clearance.
        is_too_far = np.linalg.norm(answers - targets, axis=1) > np.linalg.norm(self.fallback - targets, axis=1)
        is_replaced = (is_too_far & last.all(axis=1))[:, None] & (answers != targets)
        return np.where(is_replaced, self.fallback, answers)
