"""Fit the value network to episodes and to labelled states."""

import math
from functools import reduce

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import levels_of
from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.elementary import clip, exp, maximum, minimum, softplus, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.training.backprop import Examples
from pncbf_gym.training.collect import Episodes
from pncbf_gym.training.context import Context, joined
from pncbf_gym.training.optimiser import Loss
from pncbf_gym.training.targets import discounted_targets

# (discount rate λ per horizon, share of the updates). A discounted value is optimistic, so λ ends at zero.
ANNEALING = ((4.0, 0.05), (1.5, 0.05), (0.5, 0.1), (0.0, 0.8))


def value_loss(outputs: list[Value], facts: list[Value], underestimate_weight: float = 3.0) -> list[Value]:
    """A Huber loss that cares most about the edge of the safe set, and about calling a state too safe.

    The facts are each limit's level now, then its target.
    """
    values, targets = [level + softplus(y) for level, y in zip(facts, outputs, strict=False)], facts[len(outputs) :]
    hopeless = maximum(minimum(reduce(maximum, values), reduce(maximum, targets)), 0.0)
    slopes = []
    for y, value, target in zip(outputs, values, targets, strict=True):
        nearest = where(value * target > 0, minimum(abs(value), abs(target)), 0.0)
        weight = (0.15 + 1 / (1 + (nearest / 0.3) ** 2)) / (1 + (hopeless / 0.5) ** 2)
        weight *= where(value < target, underestimate_weight, 1.0)
        slopes.append(weight * clip((value - target) / 0.03, -1.0, 1.0) / (1 + exp(clip(-y, -30.0, 30.0))))
    return slopes


class ValueFit:
    """A value network in training, for `updates` updates in all."""

    def __init__(self, context: Context, network: Network, updates: int, loss: Loss = value_loss) -> None:
        self._context, self._updates, self._loss = context, updates, loss
        self._learner, self._bounds = context.learner(network, updates), context.bounds

    def network(self) -> Network:
        """The network as it stands, with the range of its data for bounds."""
        return Network(self._learner.network().layers, self._learner.activation, self._bounds)

    def from_labels(self, x: Array, peaks: Array) -> Examples:
        system = self._context.system
        facts = np.maximum(np.hstack([levels_of(system, system.h(x)), peaks]), -30)
        return self._learner.examples(system.features(x), facts)

    def from_episodes(self, episodes: Episodes, tails: Array, rate: float = 0.0) -> Examples:
        """Targets at the discount `rate`. `tails` (N, n_h) are the largest levels after each episode's last state."""
        system = self._context.system
        gamma = math.exp(-rate / system.horizon)
        targets = discounted_targets(episodes.levels, episodes.lengths, tails, episodes.times, gamma)
        return self.from_labels(episodes.states.reshape(-1, system.n_x), targets.reshape(-1, system.n_h))

    def run(self, parts: list[Examples], share: float) -> None:
        """Spend `share` of the updates on the examples of `parts`."""
        examples = joined(parts)
        low, high = examples.inputs.min(axis=0), examples.inputs.max(axis=0)
        spare = 0.02 * (high - low) + 1e-6
        self._bounds = np.clip([low - spare, high + spare], *self._context.bounds)
        for _ in range(max(1, round(share * self._updates))):
            self._context.update(self._learner, self._loss, examples)
            self._context.tick(1 / self._updates)
