"""What every part of a training round shares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import Network, feature_bounds
from pncbf_gym.barriers.residual import Residual
from pncbf_gym.models.obstacle_field import padded
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import sampled_pushes
from pncbf_gym.training.learner import Device, Examples, Learner, Loss
from pncbf_gym.training.settings import Settings

_VISITED_SHARE = 0.6  # This share of the starts are visited states, once there are any.
# Noise is added to those. Its size is up to the square of this, times the spread of the visited states.
_SCATTER = 0.35


@dataclass
class Context:
    """The system, the settings and the other things that every part of a round needs.

    Attributes:
        rng: The only source of randomness.
        tick: It moves the progress bar on by a share of the current phase.
        given: The states that the user has handed in, (N, n_x).
        savable: The states from which the user's agent went on safely, (N, n_x).
    """

    system: System
    envs: VectorEnv
    settings: Settings
    device: Device
    rng: np.random.Generator
    tick: Callable[[float], object] = float
    residual: Residual | None = None
    given: Array = field(default_factory=lambda: np.empty((0, 0)))
    savable: Array = field(default_factory=lambda: np.empty((0, 0)))

    def seed(self) -> int:
        return int(self.rng.integers(2**31))

    @cached_property
    def pushes(self) -> Array:
        """The constant errors under which the barrier is to hold."""
        drift = padded(self.system, self.residual.drift) if self.residual else 0.0
        return sampled_pushes(self.system, self.settings.disturbance, drift)

    @cached_property
    def bounds(self) -> Array:
        """The widest range of the networks' inputs."""
        return feature_bounds(self.system, lenient=True)

    def learner(self, network: Network, updates: int, rate: float | None = None) -> Learner:
        """Return a learner that starts from the weights of `network`, with the widest bounds on its inputs."""
        network = Network(network.layers, network.activation, self.bounds)
        return Learner(network, self.settings.learning_rate if rate is None else rate, updates, self.device)

    def update(self, learner: Learner, loss: Loss, examples: Examples) -> None:
        """Make one update on a random batch of the examples."""
        batch = self.rng.integers(len(examples.inputs), size=self.settings.batch_size)
        learner.descend(learner.gradients(loss, examples, batch))

    def _fresh(self, count: int) -> Array:
        """Draw states from the system's sampler, and the `reset_share` of them from its resets."""
        resets = int(self.settings.reset_share * count)
        x = self.system.sample(self.rng, count - resets)
        if not resets:
            return x
        return self.rng.permutation(np.concatenate([x, self.system.sample_start(self.rng, resets)]))

    def starts(self, count: int, visited: Array) -> Array:
        """Draw states to train from, in random order. Most are near the `visited` ones, if there are any."""
        reused = int(_VISITED_SHARE * count)
        if not (len(visited) and reused):
            return self._fresh(count)
        # The newest states are drawn most, since they show what the last barrier got wrong.
        again = visited[(len(visited) * np.sqrt(self.rng.random(reused))).astype(np.int64)].astype(np.float64)
        # Filtered agents slide along the edge of the safe set. Scatter shows the network both of its sides.
        low, high = np.quantile(again[:2000], [0.16, 0.84], axis=0)
        again += (high - low) / 2 * self.rng.normal(size=again.shape) * self.rng.uniform(0, _SCATTER, (reused, 1)) ** 2
        again = again[np.isfinite(self.system.h(again)).all(axis=1)]
        return self.rng.permutation(np.concatenate([self._fresh(count - len(again)), again]))
