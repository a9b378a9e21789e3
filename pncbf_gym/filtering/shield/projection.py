"""The QP that projects an agent's action onto the limits, as the slopes of rollouts show them.

It aims a little further from each limit than it must, so that its answer is certified although the slopes err. How much
further decides whether the commands settle, and it differs between position servos and other controls. Actions are
scaled to [-1, 1] here, and h is in units of h_scale.
"""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.shield.linearised import Linearised

_NEAR = 0.075  # A limit is in danger if the agent's action could bring it this near.
_SERVO_SLACK = 0.003  # Servos aim so far from the limits on their way.
_RESTING_SLACK = 0.03  # They aim to come to rest this much further off still.
_SERVO_RETREAT = 0.002  # Their commands retreat by about so much in a step to get there.
_LEAST_SLACK = 1e-4  # Other controls always aim so far from the limits.
_CLOSING = 0.3  # In a step they close this share of the gap to where they come to rest.
_MOST_STANDOFF = 0.01  # That is no further from a limit than this.
RECOIL = 0.1  # Their standoff, and their retreat in a step, is at most this share of the agent's own push.


class Projection(NamedTuple):
    """The QP of each of N envs.

    Attributes:
        wanted: The agent's action, (N, n_u).
        safe: An action that should keep the limits, which is about the backup policy's, (N, n_u).
        last: The last command, (N, n_u).
        highest: The highest value of each h that may be accepted, (N, n_h).
        gaps: How far below that the last certified plan stayed, or 0 if that is not known, (N, n_h).
        course: The course of h in a rollout, with its slopes. The course at each cut is appended to it.
        floor: That course under the safe action. The QP need not do better, (N, T, n_h).
        steps: The step of its own rollout that each part of the course belongs to, (N, T).
    """

    wanted: Array
    safe: Array
    last: Array
    highest: Array
    gaps: Array
    course: Linearised
    floor: Array
    steps: Array

    def of(self, rows: Array) -> "Projection":
        """Return the QPs of some envs."""
        return Projection._make([part.of(rows) if isinstance(part, Linearised) else part[rows] for part in self])

    def with_cut(self, cut: Linearised) -> "Projection":
        """Add the slopes at another action. Those at the first show only one face of a box, or one link of an arm."""
        return self._replace(
            course=self.course.joined(cut),
            floor=np.hstack([self.floor, cut.at(self.safe)]),
            steps=np.hstack([self.steps, cut.steps()]),
        )

    def excess(self) -> Array:
        """Return by how much the agent's own action would pass each limit, or 0, (N, n_h)."""
        return np.asarray(np.maximum(self.course.at(self.wanted).max(axis=1) - self.highest, 0.0))

    def normals(self) -> Array:
        """Return the slopes of the value that the agent's own action would raise highest, (N, n_u)."""
        count, n_u = self.wanted.shape
        worst = self.course.at(self.wanted).reshape(count, -1).argmax(axis=1)
        return np.asarray(self.course.slopes.reshape(count, -1, n_u)[np.arange(count), worst])

    def bearing(self, danger: Array | None) -> Array:
        """Return which controls bear on a limit that is in danger, (N, n_u). `danger` is as in a `Request`."""
        course = self.course
        reach = course.values + np.abs(course.slopes * (self.wanted - course.about)[:, None, None]).sum(axis=3)
        in_danger = reach.max(axis=1) > self.highest - _NEAR
        if danger is not None:
            in_danger[np.arange(len(danger)), danger[:, 0].astype(int)] = True
        return np.asarray((course.slopes.any(axis=1) & in_danger[:, :, None]).any(axis=1))

    def for_servos(self, targets: Array, slack: float, stopping_steps: int) -> Array:
        """Return the commands of position that are nearest to the `targets`, with some extra `slack`.

        They aim further off at the end of a rollout, and ease back to there. Otherwise a quick joint could not move
        while a slow one rests against the limit.
        """
        slacks = slack + _SERVO_SLACK + _RESTING_SLACK * np.minimum(self.steps / stopping_steps, 1)
        retreats = _SERVO_RETREAT * np.linalg.norm(self.course.slopes, axis=3)
        bounds = np.maximum(self.highest[:, None] - slacks[:, :, None], self.floor - retreats)
        return self.course.nearest(targets, bounds)

    def cushioned(self, targets: Array, slack: float) -> Array:
        """Return the torques or velocities that are nearest to the `targets`, with some extra `slack`.

        As under a barrier's condition, a step closes only part of the gap, since a robot that closed it all would
        bounce off. The gap tends to a standoff that is much smaller than the agent's push, so that the agent's action
        is not refused and passed by turns. This cushion fades as that action becomes safe, so there is no jump to it.
        """
        excess = self.excess()
        standoff = np.minimum(RECOIL * excess, _MOST_STANDOFF)
        fading = excess / np.maximum(excess + self.gaps, _LEAST_SLACK)
        cushion = _LEAST_SLACK + fading * (self.gaps + _CLOSING * (standoff - self.gaps))
        # A torque that placed the robot exactly after one step would have to swing to and fro, so that step has leeway.
        cushions = np.where(self.steps[:, :, None] == 0, 0.5, 1.0) * cushion[:, None]
        answers = self.course.nearest(targets, np.maximum(self.highest[:, None] - cushions - slack, self.floor))
        # Slopes that were taken where a motor saturates can ask for more than the safe action, which is known to do.
        fallback = np.where(answers == targets, targets, self.safe)
        is_too_far = np.linalg.norm(answers - targets, axis=1) > np.linalg.norm(self.safe - targets, axis=1)
        return np.where((is_too_far & self.gaps.all(axis=1))[:, None], fallback, answers)
