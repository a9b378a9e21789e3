"""The neural CBF (Dawson, Qin, Gao and Fan, 2022)."""

from collections.abc import Sequence

import numpy as np
import torch

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.network import Network
from pncbf_gym.baselines import learning, states
from pncbf_gym.baselines.descent import GAP, Descent
from pncbf_gym.compiled.threads import single_threaded_algebra
from pncbf_gym.models.system import System

_POOL = 100_000  # Training draws its batches from this many states.
_BATCH = 128


class NeuralCBF(Barrier):
    """One network B, trained to be negative on a safe set, positive beyond the limits, and to descend.

    B begins as F, the worst limit's level plus 0.1. The loss is 100 mean [0.1 + B]₊ on safe states, plus
    100 mean [min(F, 0.1) - B]₊, plus 100 descent_weight times `Descent.loss`, plus 10 mean [B - F]₊, which rewards
    a large safe set. Make one with `NeuralCBF.train`.
    """

    condition = "discrete"
    margin = 0.05

    def __init__(self, system: System, network: Network, alpha: float) -> None:
        super().__init__(system)
        self.network = network
        self.alpha = alpha

    def evaluate(self, x: Array) -> Array:
        return self.network.run(self.system, x)[:, 0]

    def differentiate(self, x: Array, directions: Array) -> tuple[Array, Array]:
        out = self.network.run(self.system, x, directions)
        return out[:, 0], out[:, 1:]

    def constraint_levels(self, x: Array) -> Array:
        """B has no units of h, so only the sign is promised."""
        return np.where(self.system.h(x) > 0, GAP, -np.inf)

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
        learner = learning.BaselineLearner(system, rng, hidden)
        safe = states.safe_states(system, rng, _POOL // 4)[0]
        x = states.toward(safe, states.training_states(system, rng, _POOL), rng)

        def inputs(y: Array) -> torch.Tensor:
            return learning.tensor(system.features(y))

        def floor(y: Array) -> Array:
            return np.asarray(system.levels(y).max(axis=1).clip(-1, 1) + GAP)

        descent = Descent(x, inputs, rng)
        sampled = inputs(x)
        floors = floor(x)
        safe_inputs = inputs(safe)
        with single_threaded_algebra():
            for elapsed, renew in learner.schedule(learning.budget(seconds, updates), sampled, floors, rng):
                if renew:
                    current = cls(system, learner.network(), alpha)
                    descent.renew(current)
                    # B sinks below h in thin corners, so the worst of many samples stand for them all.
                    y = descent.pool[rng.integers(_POOL, size=32 * _BATCH)]
                    bounds = floor(y).clip(max=GAP)
                    worst = np.argsort(current(y) - bounds)[: 4 * _BATCH]
                    lowest = inputs(y[worst])
                    least = learning.tensor(bounds[worst])
                safe_rows = rng.integers(len(safe), size=_BATCH)
                low_rows = rng.integers(len(lowest), size=_BATCH)
                any_rows = rng.integers(len(sampled), size=_BATCH)
                parts = [safe_inputs[safe_rows], lowest[low_rows], sampled[any_rows], descent.batch()]
                inside, low, anywhere, steps = learner(torch.cat(parts)).split([len(part) for part in parts])
                loss = 100 * (inside + GAP).relu().mean() + 100 * (least[low_rows] - low).relu().mean()
                loss += 10 * (anywhere - learning.tensor(floors[any_rows])).relu().mean()
                learner.update(loss + 100 * descent_weight * descent.loss(steps, alpha), elapsed)
        return cls(system, learner.network(), alpha)
