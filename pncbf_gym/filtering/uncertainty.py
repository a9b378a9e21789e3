"""How far the real system may be from its model, as the filter allows for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.envs.imperfections import checked_error
from pncbf_gym.models.system import System

# In shares of each state's scale. Below the first, a state counts as the predicted one: float32 envs differ by about
# 1e-7. Above the second, the model is wrong.
SAME, TOLERANCE = 1e-6, 1e-4


def disturbance_reach(system: System, disturbance: float) -> Array | float:
    """How far a disturbance of so many half-ranges can move each state in one step."""
    if not disturbance:
        return 0.0
    x, u = system.examples
    slopes = np.abs(system.sensitivity_rows(x, u, system.step_rows(x, u))).max(axis=0)
    return np.asarray(disturbance * system.control_radius @ slopes)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Bounds on the errors, and the room that is left for them.

    Attributes:
        disturbance: On each control, in half-ranges.
        drift: On each state, added in every step, in its own units, (n_x,).
        noise: On each reading, in the state's units, (n_x,).
        delay: The steps after which an action takes effect.
        room: In levels: how far the shield's worst rollouts must stay from every limit.
    """

    disturbance: float
    drift: Array
    noise: Array
    delay: int
    room: float = 0.0

    @classmethod
    def declared(
        cls, barrier: Barrier, disturbance: Any = None, sensor_noise: Any = None, action_delay: Any = None
    ) -> "Uncertainty":
        """The user's three options, on top of what the barrier's own training found."""
        system, residual = barrier.system, barrier.record.residual if isinstance(barrier, NeuralBarrier) else None
        disturbance = barrier.disturbance if disturbance is None else disturbance
        given = {"disturbance": disturbance, "sensor_noise": sensor_noise, "action_delay": action_delay}
        push, shares, delay = (
            checked_error(key, 0 if value is None else value, system.n_x) for key, value in given.items()
        )
        noise = np.array(shares) * system.state_scale
        if residual is None:
            return cls(push, np.zeros(system.n_x), noise, delay)
        return cls(push, np.array(residual.drift), np.maximum(noise, residual.noise), delay, residual.room)

    @property
    def extra_margin(self) -> float:
        """What the QP adds to its margin, so that it turns the agent away a little before the shield must."""
        return 2 * self.room

    @cached_property
    def is_exact(self) -> bool:
        return not (self.is_bounded_error or self.delay)

    @cached_property
    def is_bounded_error(self) -> bool:
        """Whether the next state is uncertain. A delay alone leaves it certain."""
        return bool(self.disturbance or self.drift.any() or self.noise.any())

    @property
    def inflation(self) -> float:
        """The factor on the bounds in the shield's rollouts. Room in h alone does not keep a state from the edge
        of where an unstable system can be saved, and the backup policy really acts late and on noisy readings."""
        return 1.1 + 2 * self.room
