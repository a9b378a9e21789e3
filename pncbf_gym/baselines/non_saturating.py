"""The non-saturating neural CBF (Liu, Liu and Dolan, 2022)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier, central_differences
from pncbf_gym.barriers.network import Network
from pncbf_gym.baselines import learning, states
from pncbf_gym.baselines.calculus import along_drift
from pncbf_gym.baselines.critic import Critic
from pncbf_gym.baselines.descent import GAP, Descent
from pncbf_gym.compiled.threads import single_threaded_algebra
from pncbf_gym.filtering.proposal import Corrector
from pncbf_gym.filtering.qp.continuous import ContinuousQp
from pncbf_gym.models.system import System

_LEAST_GAIN = 0.01  # Training keeps c and k at least this large.
_POOL = 100_000  # It draws its batches from this many states.
_BATCH = 128


def _smooth_limit(system: System, smoothing: float, x: Array) -> Array:
    """Return ρ, a smooth maximum of h / h_scale, and L_f ρ, as two columns."""
    h, rates = along_drift(system, lambda y: system.h(y) / system.h_scale, x)
    top = h.max(axis=1)  # SciPy's logsumexp and softmax take several times as long on batches this small.
    weights = np.exp((h - top[:, None]) / smoothing)
    total = weights.sum(axis=1)
    return np.column_stack([top + smoothing * np.log(total), (weights * rates).sum(axis=1) / total])


class NonSaturatingCBF(Barrier):
    """φ = c L_f ρ + k ρ + (n(x) - n(rest))², with the safe set max(ρ, ρ + c L_f ρ, φ) <= 0.

    With condition="continuous" the paper's rule filters. An action passes while φ + margin < 0 now and one step on.
    Otherwise a QP demands dφ/dt <= -alpha when about to cross, and <= -5 alpha outside. With "discrete" the ordinary
    QP does. Make one with `NonSaturatingCBF.train`.
    """

    condition = corrector_condition = "continuous"

    def __init__(self, system: System, network: Network, rest: Array, c: float, k: float, smoothing: float) -> None:
        super().__init__(system)
        self._rho = partial(_smooth_limit, system, smoothing)
        self.network = network
        self.c = c
        self.k = k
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

    def corrector(self, solver: str, alpha: float, margin: float, condition: str = "continuous") -> Corrector | None:
        return _BoundaryRule(self, solver, alpha, margin) if condition == self.corrector_condition else None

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
        """Train for `seconds` on one core, or for exactly `updates` updates, which is reproducible.

        `smoothing` is the temperature of the smooth maximum ρ, and `volume_weight` rewards a large safe set.
        """
        rng = np.random.default_rng(seed)
        limit = partial(_smooth_limit, system, smoothing)
        learner = learning.BaselineLearner(system, rng, hidden)
        horizon = system.horizon * system.dt
        safe, rest = states.safe_states(system, rng, _POOL // 4)
        pool = states.toward(safe, states.training_states(system, rng, _POOL), rng)
        gains = torch.tensor([1.0, 0.01 * horizon], dtype=torch.float32, requires_grad=True)  # k, c
        adam = torch.optim.Adam([gains])

        def inputs(x: Array) -> torch.Tensor:
            return learning.tensor(np.hstack([limit(x), system.features(x)]))

        def current() -> NonSaturatingCBF:
            k, c = gains.tolist()
            return cls(system, learner.network(), rest, c, k, smoothing)

        at_rest = inputs(rest[None])
        known = inputs(safe)
        allowed = inputs(pool[system.h(pool).max(axis=1) <= 0])
        # Where n crosses n(rest), φ is the bare limit, on a sheet that reaches from rest to doomed states. So n begins
        # as a distance from rest, and is kept above its value there.
        distances = np.linalg.norm((allowed - at_rest)[:, 2:].numpy(), axis=1)
        distances *= 0.3 / np.median(distances)
        descent = Descent(pool, inputs, rng)
        critic = Critic(pool, rng)
        with single_threaded_algebra():
            for elapsed, renew in learner.schedule(learning.budget(seconds, updates), allowed[:, 2:], distances, rng):
                if renew:
                    barrier = current()
                    descent.renew(barrier, critic.worst_boundary_states(barrier))
                parts = [
                    at_rest,
                    *(rows[rng.integers(len(rows), size=_BATCH)] for rows in (known, allowed)),
                    descent.batch(),
                ]
                rows = torch.cat(parts)
                n = learner(rows[:, 2:])
                phi = rows[:, :2] @ gains + (n - n[0]) ** 2
                _, inside, anywhere, steps = phi.split([len(part) for part in parts])
                loss = volume_weight * torch.sigmoid(0.3 * anywhere).mean() + 100 * descent.loss(steps, 2.4 / horizon)
                loss += 200 * ((inside + GAP).relu().mean() + (n[0] - n).relu().mean())
                (gains.grad,) = torch.autograd.grad(loss, gains, retain_graph=True)
                learner.update(loss, elapsed)
                adam.param_groups[0]["lr"] = 1e-3 * (1 - elapsed)
                adam.step()
                gains.data.clamp_(min=_LEAST_GAIN)
        return current()


class _BoundaryRule(ContinuousQp):
    """The paper's rule, which constrains dφ/dt only outside the safe set, or where an action is about to leave it."""

    def excess(self, x: Array, nominal: Array, values: Array, rates: Array, margin: float) -> Array:
        crossing = self.barrier.evaluate(self.system.step_rows(x, nominal)) + margin >= 0
        return np.where(values + margin >= 0, rates + 5 * self.alpha, np.where(crossing, rates + self.alpha, 0.0))
