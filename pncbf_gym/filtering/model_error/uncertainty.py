"""How far the real system may be from its model, as the filter allows for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.imperfections import checked_error
from pncbf_gym.models.crowd import padded
from pncbf_gym.models.system import System


def disturbance_reach(system: System, disturbance: float) -> Array | float:
    """How far a disturbance of so many half-ranges can move each state in one step."""
    if not disturbance:
        return 0.0
    x, u = system.examples
    slopes = np.abs(system.sensitivity_rows(x, u, system.step_rows(x, u))).max(axis=0)
    return np.asarray(disturbance * system.control_radius @ slopes)


def step_reach(system: System, x: Array, u: Array, errors: "Uncertainty") -> Array:
    """How far the errors can put each next state from the model's, to first order, in any of these steps."""
    moves = np.diag(np.concatenate([errors.noise, errors.disturbance * system.control_radius]))
    moved = np.hstack([x, u])[:, None] + np.concatenate([0 * moves[:1], moves, -moves])
    after = system.step_rows(*np.split(moved.reshape(-1, len(moves)), [system.n_x], axis=1))
    after = after.reshape(len(x), -1, system.n_x)
    changes = np.nan_to_num(np.abs(after[:, 1:] - after[:, :1])).reshape(len(x), 2, len(moves), -1)
    return np.asarray(changes.max(axis=1).sum(axis=1).max(axis=0) + errors.drift)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Bounds on the errors, and the room that is left for them.

    Attributes:
        disturbance: On each control, in half-ranges.
        drift: On each state, added in every step, in its own units, (n_x,).
        noise: On each reading, in the state's units, (n_x,).
        delay: The steps after which an action takes effect.
        room: In levels: how far the shield's worst rollouts must stay from every limit.
        missed: How many cycles in a row may be missed, so that the last action is sent again.
        random: Whether the model's steps are. That is no bounded error: the shield samples it.
    """

    disturbance: float
    drift: Array
    noise: Array
    delay: int
    room: float = 0.0
    missed: int = 0
    random: bool = False

    @classmethod
    def declared(
        cls, barrier: Barrier, disturbance: Any = None, sensor_noise: Any = None, action_delay: Any = None
    ) -> "Uncertainty":
        """The user's three options, on top of what the barrier's own training found."""
        system, residual = barrier.system, barrier.residual
        disturbance = barrier.disturbance if disturbance is None else disturbance
        given = {"disturbance": disturbance, "sensor_noise": sensor_noise, "action_delay": action_delay}
        push, shares, delay = (
            checked_error(key, 0 if value is None else value, system.n_x) for key, value in given.items()
        )
        noise = np.array(shares) * system.state_scale
        random, drift, room = system.model.random, np.zeros(system.n_x), 0.0
        if residual is not None:
            drift, noise, room = (
                padded(system, residual.drift),
                np.maximum(noise, padded(system, residual.noise)),
                residual.room,
            )
        return cls(push, drift, noise, delay, max(room, system.model.least_room), random=random)

    @property
    def extra_margin(self) -> float:
        """What the QP adds to its margin, so that it turns the agent away a little before the shield must."""
        return 2 * self.room

    @cached_property
    def is_exact(self) -> bool:
        return not (self.needs_room or self.delay or self.random)

    @cached_property
    def is_certain(self) -> bool:
        """Whether an env will do just what a plan says."""
        return not (self.needs_room or self.random)

    @cached_property
    def needs_room(self) -> bool:
        """Whether the backup policy may not do what a rollout did."""
        return self.is_bounded_error or self.missed > 0

    @cached_property
    def is_bounded_error(self) -> bool:
        """Whether the next state is uncertain. A delay alone leaves it certain."""
        return bool(self.disturbance or self.drift.any() or self.noise.any())

    @property
    def inflation(self) -> float:
        """The factor on the bounds in the shield's rollouts. Room in h alone does not keep a state from the edge
        of where an unstable system can be saved, and the backup policy really acts late and on noisy readings."""
        return 1.1 + 2 * self.room
