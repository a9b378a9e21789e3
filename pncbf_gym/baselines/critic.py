"""The non-saturating CBF's critic: it looks on φ = 0 for states where no allowed control lowers φ."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier, central_differences
from pncbf_gym.barriers.depth import across_edge

_POINTS = 48
_CLIMBS = 20  # Each point takes this many steps uphill.
_STEP = 0.03  # The first step is this share of the states' half-range.
# A point counts as on the boundary if |φ| is below this.
_ON_BOUNDARY = 0.02


class Critic:
    """Searches within the range of the states in `pool`, and reuses the worse half of its last points."""

    def __init__(self, pool: Array, rng: np.random.Generator) -> None:
        self._pool = pool
        self._rng = rng
        self._kept = pool[:0]
        self._low, self._high = np.quantile(pool, [0.002, 0.998], axis=0)
        self._scale = np.maximum((self._high - self._low) / 2, 1e-9)

    def _bisect(self, barrier: Barrier, count: int) -> Array:
        """Return `count` states on φ = 0, or none if the sampled states all lie on one side."""
        x = self._pool[self._rng.integers(len(self._pool), size=16 * _POINTS)]
        within = barrier.evaluate(x)[:, 0] <= 0
        if within.all() or not within.any():
            return x[:0]
        inside, outside = (part[self._rng.integers(len(part), size=count)] for part in (x[within], x[~within]))
        return across_edge(lambda x: barrier.evaluate(x)[:, 0] <= 0, inside, outside, 8)[0]

    def _survey(self, barrier: Barrier, x: Array) -> tuple[Array, Array, Array, Array]:
        """Return φ, its gradient, the risk R = min over u of dφ/dt, and the gradient of R."""
        system = barrier.system
        axes = np.tile(np.eye(system.n_x), (len(x), 1, 1))
        phi, gradient = barrier.differentiate(x, axes)
        gradient = gradient[:, :, 0]
        fields = system.vector_fields(x)
        u = system.control_centre - system.control_radius * np.sign(np.einsum("nji,ni->nj", fields[:, 1:], gradient))
        velocity = fields[:, 0] + np.einsum("nji,nj->ni", fields[:, 1:], u)
        time = system.dt / 50
        slopes = central_differences(lambda y: system.vector_fields(y).reshape(len(y), -1), x, axes, system.state_scale)
        slopes = slopes.reshape(len(x), system.n_x, 1 + system.n_u, system.n_x)
        jacobians = slopes[:, :, 0] + np.einsum("nijk,nj->nik", slopes[:, :, 1:], u)
        # ∇R is the Hessian of φ times the velocity, plus the velocity's Jacobian, transposed, times ∇φ.
        bend = (barrier.gradients(x + time * velocity)[:, 0] - gradient) / time
        return (
            phi[:, 0],
            gradient,
            (gradient * velocity).sum(axis=1),
            bend + np.einsum("nik,nk->ni", jacobians, gradient),
        )

    def worst_boundary_states(self, barrier: Barrier) -> Array:
        """Let points climb the risk along φ = 0, and return the riskiest state that each met there."""
        x = np.concatenate([self._kept, self._bisect(barrier, _POINTS - len(self._kept))])
        if not len(x):
            return x
        best = x.copy()
        best_risk = np.full(len(x), -np.inf)
        for climb in range(_CLIMBS):
            phi, normal, risk, uphill = self._survey(barrier, x)
            better = (np.abs(phi) < _ON_BOUNDARY) & (risk > best_risk)
            best[better] = x[better]
            best_risk[better] = risk[better]
            normal = normal * self._scale
            uphill = uphill * self._scale
            square = (normal**2).sum(axis=1, keepdims=True) + 1e-12
            uphill -= normal * (uphill * normal).sum(axis=1, keepdims=True) / square
            uphill *= _STEP * (1 - climb / _CLIMBS) / (np.linalg.norm(uphill, axis=1, keepdims=True) + 1e-12)
            back = np.clip(phi[:, None] * normal / square, -0.1, 0.1)
            x = np.clip(x + self._scale * (uphill - back), self._low, self._high)
        ranked = best[np.argsort(-best_risk)[: np.isfinite(best_risk).sum()]]
        self._kept = ranked[: _POINTS // 2]
        return ranked
