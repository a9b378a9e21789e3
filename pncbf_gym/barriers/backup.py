"""The small policy whose value a neural barrier is."""

import itertools
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers import kernels
from pncbf_gym.barriers.network import Network
from pncbf_gym.systems.system import System

# A state whose level, asinh(h / h_scale), has passed this is lost. Rollouts stop there and values are capped.
LOST_LEVEL = 1.5


def control_corners(system: System, limit: int = 16) -> Array:
    """The corners of [-1, 1]^n_u, or `limit` fixed ones in opposite pairs if there are more."""
    if 2**system.n_u <= limit:
        return np.array(list(itertools.product((-1.0, 1.0), repeat=system.n_u)))
    half = np.random.default_rng(0).choice([-1.0, 1.0], (limit // 2, system.n_u))
    return np.concatenate([half, -half])


def sampled_pushes(system: System, disturbance: float) -> Array:
    """The constant disturbances that robust training and the shield try, in control units, (K, n_u)."""
    if not disturbance:
        return np.zeros((1, system.n_u))
    return disturbance * system.control_radius * control_corners(system)


class BackupPolicy:
    """A network from the system's features to its controls, where outputs of ±1 and beyond are the limits."""

    def __init__(self, system: System, network: Network) -> None:
        self.system, self.network = system, network

    def act(self, x: Array) -> Array:
        """The controls (N, n_u) for contiguous float64 states (N, n_x)."""
        u = self.network.run(self.system, x).reshape(len(x), self.system.n_u)
        kernels.control_rows(self.system.control_low, self.system.control_high, u)
        return u

    def __call__(self, x: Any) -> Array:
        """The controls for one state or any batch, (..., n_u)."""
        states = self.system.as_states(x)
        return self.act(states.reshape(-1, self.system.n_x)).reshape(*states.shape[:-1], self.system.n_u)

    def follow(self, x: Array, pushes: Array, peaks: Array, steps: int, ceiling: Array) -> None:
        """Advance x in place for `steps`, raising `peaks` to the largest h. A row stops past `ceiling`."""
        system = self.system
        limits = (system.control_low, system.control_high, ceiling)
        shared = (system.model, *self.network.packed, system.dt, *limits, steps)
        system.run(kernels.follow_rows, shared, (x, pushes, peaks), steps * (self.network.cost + 0.1))

    def peak_levels(self, x: Array, steps: int, disturbance: float = 0.0) -> Array:
        """The largest level of each limit within `steps`, under the worst sampled disturbance, (N, n_h)."""
        scale = self.system.h_scale
        peaks = np.full((len(x), self.system.n_h), -np.inf)
        for push in sampled_pushes(self.system, disturbance):
            self.follow(x.copy(), np.tile(push, (len(x), 1)), peaks, steps, scale * np.sinh(LOST_LEVEL))
        return np.minimum(np.arcsinh(peaks / scale), LOST_LEVEL)
