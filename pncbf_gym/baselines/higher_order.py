"""The higher-order CBF (Nguyen and Sreenath, 2016; Xiao and Belta, 2019)."""

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier, central_differences
from pncbf_gym.baselines.calculus import along_drift
from pncbf_gym.errors import InputError, ModelError
from pncbf_gym.inputs import as_floats
from pncbf_gym.models.system import System

_MAX_ORDER = 3


class HigherOrderCBF(Barrier):
    """B₀ = h / h_scale and B_{k+1} = L_f B_k / a_k + B_k, until the control appears in the derivative.

    Dividing by a_k, in place of multiplying B_k, keeps every B in the same units and changes no set. The QP
    constrains the last B of each limit, and the safe set is where all are <= 0. Input limits are ignored, so
    that set need not be invariant.

    Args:
        gains: a_k per second: one number, one for each k, or rows of those for each limit. The last repeats.

    Attributes:
        orders: For each limit, the k of its last B: its relative degree less one.
    """

    condition = "continuous"

    def __init__(self, system: System, gains: ArrayLike = 2.0, *, alpha: float = 5.0, margin: float = 0.0) -> None:
        super().__init__(system)
        self.alpha = alpha
        self.margin = margin
        given = np.atleast_2d(as_floats(gains, "gain"))
        if given.ndim != 2 or not given.size or len(given) not in (1, system.n_h) or not (given > 0).all():
            raise InputError(f"gains is {gains!r}. Pass positive numbers, in one row or in {system.n_h}.")
        self._gains = given[:, np.minimum(np.arange(_MAX_ORDER), given.shape[1] - 1)].T
        self.orders = self._find_orders()

    def _chain(self, x: Array, order: int) -> Array:
        """Return B₀ to B_order side by side, (N, (order + 1) n_h)."""
        if order == 0:
            return self.constraint_levels(x)
        lower, rates = along_drift(self.system, lambda states: self._chain(states, order - 1), x)
        n_h = self.system.n_h
        return np.hstack([lower, lower[:, -n_h:] + rates[:, -n_h:] / self._gains[order - 1]])

    def _find_orders(self) -> Array:
        """Return, for each limit, the first k for which the control appears in the derivative of B_k."""
        system = self.system
        x = system.sample(np.random.default_rng(0), 64)
        controls = system.vector_fields(x)[:, 1:] * system.control_radius[:, None]
        slopes = central_differences(lambda states: self._chain(states, _MAX_ORDER), x, controls, system.state_scale)
        # Where the control has not appeared, differences leave only rounding and terms of order dt².
        effect = np.abs(slopes).max(axis=1).mean(axis=0).reshape(_MAX_ORDER + 1, system.n_h)
        reached = effect > 1e-3
        if not reached.any(axis=0).all():
            name = system.constraint_names[reached.any(axis=0).argmin()]
            raise ModelError(
                f"No control reaches the limit {name} in {_MAX_ORDER + 1} derivatives. Use another method."
            )
        return np.asarray(reached.argmax(axis=0))

    def _stacked(self, x: Array) -> Array:
        top = int(self.orders.max())
        return self._chain(x, top).reshape(len(x), top + 1, self.system.n_h)

    def constraint_levels(self, x: Array) -> Array:
        return self.system.h(x) / self.system.h_scale

    def evaluate(self, x: Array) -> Array:
        return self._stacked(x)[:, self.orders, np.arange(self.system.n_h)]

    def worst(self, x: Array, values: Array) -> Array:
        chain = self._stacked(x)
        return chain[:, np.arange(chain.shape[1])[:, None] <= self.orders].max(axis=1)
