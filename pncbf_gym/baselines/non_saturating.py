"""The non-saturating neural CBF (Liu, Liu and Dolan, 2022)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from scipy.special import logsumexp, softmax

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier, central_differences
from pncbf_gym.barriers.network import Network
from pncbf_gym.baselines import learning
from pncbf_gym.baselines.calculus import along_drift
from pncbf_gym.baselines.critic import Critic
from pncbf_gym.filtering.continuous import ContinuousQp
from pncbf_gym.filtering.proposal import Corrector
from pncbf_gym.systems.system import System

_LEAST_GAIN, _POOL, _BATCH = 0.01, 100_000, 512


def _smooth_limit(system: System, smoothing: float, x: Array) -> Array:
    """ρ, a smooth maximum of h / h_scale, and L_f ρ: (N, 2)."""
    h, rates = along_drift(system, lambda states: system.h(states) / system.h_scale, x)
    rho = smoothing * logsumexp(h / smoothing, axis=1)
    return np.column_stack([rho, (softmax(h / smoothing, axis=1) * rates).sum(axis=1)])


class NonSaturatingCBF(Barrier):
    """φ = c L_f ρ + k ρ + (n(x) - n(rest))², with the safe set max(ρ, ρ + c L_f ρ, φ) <= 0.

    An action passes while φ + margin < 0 now and one step on. Otherwise a QP demands dφ/dt <= -alpha when about
    to cross, and <= -5 alpha outside. Make one with `NonSaturatingCBF.train`.
    """

    def __init__(self, system: System, network: Network, rest: Array, c: float, k: float, smoothing: float) -> None:
        super().__init__(system)
        self._rho = partial(_smooth_limit, system, smoothing)
        self.network, self.c, self.k = network, c, k
        self._at_rest = network.run(system, rest[None])[0, 0]

    def _known_part(self, x: Array) -> Array:
        return self._rho(x) @ np.array([[self.k], [self.c]])

    def evaluate(self, x: Array) -> Array:
        return self._known_part(x) + (self.network.run(self.system, x)[:, 0] - self._at_rest) ** 2

    def differentiate(self, x: Array, directions: Array) -> tuple[Array, Array]:
        out = self.network.run(self.system, x, directions)
        offset = out[:, 0] - self._at_rest
        slopes = central_differences(self._known_part, x, directions, self.system.state_scale)
        return self._known_part(x) + offset**2, slopes + 2 * offset[:, None] * out[:, 1:]

    def worst(self, x: Array, values: Array) -> Array:
        rho, rate = self._rho(x).T
        return np.maximum(np.maximum(rho, rho + self.c * rate), values[:, 0])

    def constraint_levels(self, x: Array) -> Array:
        return self.system.h(x) / self.system.h_scale

    def corrector(self, solver: str, alpha: float, margin: float) -> Corrector:
        return _BoundaryRule(self, solver, alpha, margin)

    @classmethod
    def train(
        cls,
        system: System,
        *,
        seconds: float = 60.0,
        updates: int | None = None,
        volume_weight: float = 150.0,
        smoothing: float = 0.01,
        hidden: Sequence[int] | None = None,
        seed: int = 0,
    ) -> "NonSaturatingCBF":
        """Train for `seconds` on one core, or for exactly `updates` calls of the critic, which is reproducible.

        `smoothing` is the temperature of the smooth maximum ρ, and `volume_weight` rewards a large safe set.
        """
        rng, limit = np.random.default_rng(seed), partial(_smooth_limit, system, smoothing)
        pool, rest = learning.training_states(system, rng, _POOL), learning.resting_states(system, rng)[0]
        allowed = pool[limit(pool)[:, 0] <= 0]
        learner, critic = learning.new_learner(system, rng, hidden, 2e-3), Critic(pool, rng)
        tensor = learner.tensor
        allowed_features, allowed_rho = tensor(system.features(allowed)), tensor(limit(allowed))
        gains = torch.tensor([1.0, 0.05 * system.horizon * system.dt], dtype=torch.float32, requires_grad=True)  # k, c
        adam = torch.optim.Adam([gains])

        def current() -> NonSaturatingCBF:
            k, c = gains.tolist()
            return cls(system, learner.network(), rest, c, k, smoothing)

        with learning.single_threaded_algebra():
            for elapsed in learning.budget(seconds, updates):
                at_rest, batch = (
                    learner(tensor(system.features(rest[None])))[0, 0],
                    rng.integers(len(allowed), size=_BATCH),
                )
                rho = allowed_rho[batch]
                phi = rho @ gains + (learner(allowed_features[batch])[:, 0] - at_rest) ** 2
                level = torch.maximum(torch.maximum(rho[:, 0], rho[:, 0] + gains[1] * rho[:, 1]), phi)
                loss = volume_weight * torch.sigmoid(0.3 * level).mean()
                if len(x := critic.worst_boundary_states(current())):
                    inputs = tensor(system.features(x)), tensor(learning.feature_rates(system, x))
                    output, rates = learning.output_and_rates(learner, *inputs)
                    known = central_differences(limit, x, system.vector_fields(x), system.state_scale)
                    risks = learning.least_rate(system, tensor(known) @ gains + 2 * (output - at_rest)[:, None] * rates)
                    # Where the worst limit changes, ρ bends sharply. The logarithm keeps those risks from ruling.
                    if len(risks := risks[risks > 0].log1p()):
                        loss = loss + (torch.softmax(risks.detach(), dim=0) * risks).sum()
                (gains.grad,) = torch.autograd.grad(loss, gains, retain_graph=True)
                learner.descend(loss, elapsed)
                adam.param_groups[0]["lr"] = 5e-3 * (1 - elapsed)
                adam.step()
                gains.data.clamp_(min=_LEAST_GAIN)
        return current()


class _BoundaryRule(ContinuousQp):
    def excess(self, x: Array, nominal: Array, values: Array, rates: Array) -> Array:
        crossing = self.barrier.evaluate(self.system.step_rows(x, nominal)) + self.margin >= 0
        return np.where(values + self.margin >= 0, rates + 5 * self.alpha, np.where(crossing, rates + self.alpha, 0.0))
