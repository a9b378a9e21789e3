"""The level set of an LQR's cost, which is the first barrier that a control engineer would try."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.untrained.regulators import equilibrium, regulator
from pncbf_gym.errors import ModelError
from pncbf_gym.inputs import require_number
from pncbf_gym.models.system import System
from pncbf_gym.training.improvers.first_policy import survival

_DIRECTIONS = 1000  # A level set is tested at this many states.
_BISECTIONS = 14


class EllipsoidCBF(Barrier):
    """B = zᵀ P z / c - 1, where z is the state's offset from rest in half-widths of the box, and P an LQR's cost.

    c is the largest level from which the LQR, clipped to its limits, holds sampled states for a horizon.

    Args:
        price: The LQR's cost of the controls in half-ranges, against 1 for each state that the system's features read.
    """

    def __init__(self, system: System, price: float = 1.0) -> None:
        super().__init__(system)
        self._rest = equilibrium(system)[0]
        moved = system.features(self._rest + 0.01 * np.diag(system.state_scale))
        weights = (moved != system.features(self._rest)).any(axis=1).astype(float)
        found = regulator(system, require_number("price", price, positive=True), weights)
        if found is None:
            raise ModelError(f"{system.name} has no LQR about a state of rest. Use another method on this system.")
        policy = found[0].in_numpy
        self._cost = found[1]
        # Samples of the box, moved toward rest or away from it until they lie on a level set.
        offsets = system.sample(np.random.default_rng(0), _DIRECTIONS) - self._rest
        levels = self._form(self._rest + offsets)
        low = 1e-8 * levels.max()
        high = levels.max()
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            starts = self._rest + offsets * np.sqrt(middle / levels)[:, None]
            holds = system.h(starts).max() <= 0 and survival(system, policy, starts, system.horizon).min() == 1
            if holds:
                low = middle
            else:
                high = middle
        self._level = low

    def _form(self, x: Array) -> Array:
        """Return zᵀ P z for each state."""
        z = (x - self._rest) / self.system.state_scale
        return np.asarray(((z @ self._cost) * z).sum(axis=1))

    def evaluate(self, x: Array) -> Array:
        return self._form(x)[:, None] / self._level - 1

    def constraint_levels(self, x: Array) -> Array:
        """B has no units of h, so only the sign is promised."""
        return np.where(self.system.h(x) > 0, 0.0, -np.inf)
