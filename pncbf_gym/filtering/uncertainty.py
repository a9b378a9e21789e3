"""How far the real system may be from its model, as the filter allows for it."""

from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.imperfections import checked_error


class Uncertainty(NamedTuple):
    """Bounds on the errors, and the room that is left for them.

    Attributes:
        disturbance: On each control, in half-ranges.
        drift: On each state, added in every step, in its own units, (n_x,).
        noise: On each reading, in the state's units, (n_x,).
        delay: The steps after which an action takes effect.
        room: In levels: how far the shield's worst rollouts must stay from every limit.
        extra_margin: What the QP adds to its margin.
    """

    disturbance: float
    drift: Array
    noise: Array
    delay: int
    room: float = 0.0
    extra_margin: float = 0.0

    @classmethod
    def declared(cls, barrier: Barrier, disturbance: Any, sensor_noise: Any, action_delay: Any) -> "Uncertainty":
        """The user's three options, on top of what the barrier's own training found."""
        system, correction = barrier.system, getattr(barrier, "correction", None)
        disturbance = barrier.disturbance if disturbance is None else disturbance
        given = {"disturbance": disturbance, "sensor_noise": sensor_noise, "action_delay": action_delay}
        push, shares, delay = (
            checked_error(key, 0 if value is None else value, system.n_x) for key, value in given.items()
        )
        noise = np.array(shares) * system.state_scale
        if correction is None:
            return cls(push, np.zeros(system.n_x), noise, delay)
        return cls(push, np.array(correction.drift), np.maximum(noise, correction.noise), delay, correction.room)

    @property
    def is_bounded_error(self) -> bool:
        """Whether the next state is uncertain. A delay alone leaves it certain."""
        return bool(self.disturbance or self.drift.any() or self.noise.any())

    @property
    def inflation(self) -> float:
        """The factor on the bounds in the shield's rollouts. Room in h alone does not keep a state from the edge
        of where an unstable system can be saved, and the backup policy really acts late and on noisy readings."""
        return 1.1 + 2 * self.room
