"""How far the real system may be from its model, as the filter allows for it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.imperfections import checked_error
from pncbf_gym.models.obstacle_field import padded
from pncbf_gym.models.system import System


def _noise_shares(system: System, sensor_noise: ArrayLike) -> Array:
    """Return a share for each state. As in a reading, the user may leave out the reports that end the state."""
    size = system.n_x
    if np.ndim(sensor_noise) and np.shape(sensor_noise) != (size,):
        size -= len(system.model.reports)
    shares = np.zeros(system.n_x)
    shares[:size] = checked_error("sensor_noise", sensor_noise, size)
    return shares


class Tube(NamedTuple):
    """How near a servo arm stays to its model's rollout.

    Attributes:
        width: The most by which h differs, in h_scale.
        decay: The share of a difference that is left after a step.
    """

    width: float
    decay: float


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Bounds on the errors, and the room that is left for them.

    Attributes:
        disturbance: The bound on the error of each control, in half-ranges.
        drift: The bound on what each step adds to each state, in the state's units, (n_x,).
        noise: The bound on the error of each reading, in the state's units, (n_x,).
        delay: The steps after which an action takes effect.
        room: How far the shield's worst rollouts must stay from every limit, in levels.
        missed: How many cycles in a row may be missed, so that the last action is sent again.
        random: Whether the model's steps are random. That is no bounded error: the shield samples it.
        tube: If there is one, it stands for the bounded errors in the shield, which then rolls out no cases of them.
    """

    disturbance: float
    drift: Array
    noise: Array
    delay: int
    room: float = 0.0
    missed: int = 0
    random: bool = False
    tube: Tube | None = None

    @classmethod
    def declared(
        cls,
        barrier: Barrier,
        disturbance: float | None = None,
        sensor_noise: ArrayLike | None = None,
        action_delay: int | None = None,
    ) -> "Uncertainty":
        """Return the errors of the user's three options, on top of those that the barrier's training found."""
        system = barrier.system
        push = checked_error("disturbance", barrier.disturbance if disturbance is None else disturbance, system.n_x)
        delay = checked_error("action_delay", 0 if action_delay is None else action_delay, system.n_x)
        noise = np.zeros(system.n_x)
        if sensor_noise is not None:
            noise = _noise_shares(system, sensor_noise) * system.state_scale
        drift = np.zeros(system.n_x)
        room = system.model.least_room
        if barrier.residual is not None:
            drift = padded(system, barrier.residual.drift)
            noise = np.maximum(noise, padded(system, barrier.residual.noise))
            room = max(room, barrier.residual.room)
        return cls(push, drift, noise, delay, room, random=system.model.random)

    def without_bounds(self) -> "Uncertainty":
        """Return these errors on an exact model: only the delay and the missed cycles are left."""
        none = np.zeros_like(self.noise)
        return replace(self, disturbance=0.0, drift=none, noise=none, random=False, tube=None)

    def bounds(self, system: System) -> Array:
        """Return the disturbance in the controls' units, the drift and the noise, as one vector (n_u + 2 n_x,)."""
        return np.concatenate([self.disturbance * system.control_radius, self.drift, self.noise])

    @property
    def extra_margin(self) -> float:
        """What the QP adds to its margin, so that it turns the agent away a little before the shield must."""
        return 2 * self.room

    @cached_property
    def is_exact(self) -> bool:
        """Whether there is no error at all, and no delay."""
        return self.is_certain and not self.delay

    @cached_property
    def is_certain(self) -> bool:
        """Whether an env will do just what a plan says."""
        return not (self.needs_room or self.random)

    @cached_property
    def needs_room(self) -> bool:
        """Whether bounded errors or missed cycles may keep the backup policy from doing what its rollout did."""
        return self.is_bounded_error or self.missed > 0

    @cached_property
    def is_bounded_error(self) -> bool:
        """Whether there is a disturbance, a drift or noise."""
        return bool(self.disturbance or self.drift.any() or self.noise.any())

    @property
    def inflation(self) -> float:
        """The factor on the bounds in the shield's rollouts.

        Room in h alone does not keep an unstable system from the edge of where it can be saved. And unlike in a
        rollout, the backup policy really acts late and on noisy readings.
        """
        return 1.1 + 2 * self.room


def disturbance_reach(system: System, disturbance: float) -> Array | float:
    """Return how far a disturbance of so many half-ranges can move each state in one step."""
    if not disturbance:
        return 0.0
    x, u = system.examples
    slopes = np.abs(system.sensitivity_rows(x, u)).max(axis=0)
    return np.asarray(disturbance * system.control_radius @ slopes)


def step_reach(system: System, x: Array, u: Array, errors: Uncertainty) -> Array:
    """Return how far the errors can put each next state from the model's, to first order, in any of these steps."""
    moves = np.diag(np.concatenate([errors.noise, errors.disturbance * system.control_radius]))
    moved = np.hstack([x, u])[:, None] + np.concatenate([np.zeros((1, len(moves))), moves, -moves])
    after = system.step_rows(*np.split(moved.reshape(-1, len(moves)), [system.n_x], axis=1))
    after = after.reshape(len(x), -1, system.n_x)
    changes = np.nan_to_num(np.abs(after[:, 1:] - after[:, :1])).reshape(len(x), 2, len(moves), -1)
    return np.asarray(changes.max(axis=1).sum(axis=1).max(axis=0) + errors.drift)
