"""The neural CBF (Dawson, Qin, Gao and Fan, 2022)."""

from collections.abc import Sequence

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.network import Network
from pncbf_gym.baselines import learning
from pncbf_gym.systems.system import System

_POOL, _BATCH, _WARM_UP, _GAP = 200_000, 1024, 0.05, 0.01


def _safe_states(system: System, rng: np.random.Generator, count: int) -> Array:
    """A small set around the first policy's equilibrium, and the system's own starts if it declares some."""
    rest = learning.resting_states(system, rng)
    x = rest[rng.integers(len(rest), size=count)] + 0.05 * system.state_scale * rng.uniform(-1, 1, (count, system.n_x))
    x = x[system.h(x).max(axis=1) < 0]
    return np.concatenate([x, system.sample_start(rng, count)]) if system.has_own_starts else x


class NeuralCBF(Barrier):
    """One network B, trained to be negative on a small safe set, positive beyond the limits, and to descend.

    The loss is 100 mean [0.01 + B]₊ on safe states, plus 100 mean [0.01 - B]₊ on unsafe ones, plus
    descent_weight × mean [min over u of dB/dt + alpha B]₊ on all. Make one with `NeuralCBF.train`.
    """

    condition = "continuous"

    def __init__(self, system: System, network: Network, alpha: float) -> None:
        super().__init__(system)
        self.network, self.alpha = network, alpha

    def evaluate(self, x: Array) -> Array:
        return self.network.run(self.system, x)[:, 0]

    def differentiate(self, x: Array, directions: Array) -> tuple[Array, Array]:
        out = self.network.run(self.system, x, directions)
        return out[:, 0], out[:, 1:]

    def constraint_levels(self, x: Array) -> Array:
        """B has no units of h, so only the sign is promised."""
        return np.where(self.system.h(x) > 0, _GAP, -np.inf)

    @classmethod
    def train(
        cls,
        system: System,
        *,
        seconds: float = 60.0,
        updates: int | None = None,
        alpha: float = 1.0,
        descent_weight: float = 1.0,
        hidden: Sequence[int] | None = None,
        seed: int = 0,
    ) -> "NeuralCBF":
        """Train for `seconds` on one core, or for exactly `updates` updates, which is reproducible."""
        rng = np.random.default_rng(seed)
        x, safe_states = learning.training_states(system, rng, _POOL), _safe_states(system, rng, _POOL // 10)
        # Descent matters most around the safe set, where uniform samples are few, so half are drawn toward it.
        anchors = safe_states[rng.integers(len(safe_states), size=_POOL // 2)]
        x[::2] = anchors + rng.random((_POOL // 2, 1)) * (x[::2] - anchors)
        learner = learning.new_learner(system, rng, hidden, 1e-3)
        features, rates = learner.tensor(system.features(x)), learner.tensor(learning.feature_rates(system, x))
        safe = learner.tensor(system.features(safe_states))
        unsafe = learner.tensor(system.h(x).max(axis=1) > 0)
        with learning.single_threaded_algebra():
            for elapsed in learning.budget(seconds, updates):
                batch = rng.integers(_POOL, size=_BATCH)
                value, value_rates = learning.output_and_rates(learner, features[batch], rates[batch])
                loss = 100 * (_GAP + learner(safe[rng.integers(len(safe), size=_BATCH // 4)])).relu().mean()
                loss += 100 * ((_GAP - value).relu() * unsafe[batch]).sum() / unsafe[batch].sum().clamp(min=1)
                if elapsed > _WARM_UP:
                    loss += descent_weight * (learning.least_rate(system, value_rates) + alpha * value).relu().mean()
                learner.descend(loss, elapsed)
        return cls(system, learner.network(), alpha)
