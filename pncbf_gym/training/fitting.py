"""Fit the value network to episodes and to labelled states."""

import math

import numpy as np
import torch
from torch.nn.functional import smooth_l1_loss, softplus

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST_LEVEL
from pncbf_gym.barriers.network import Network
from pncbf_gym.training.collect import Episodes
from pncbf_gym.training.context import Context
from pncbf_gym.training.optimiser import Learner
from pncbf_gym.training.targets import discounted_targets

# (discount rate λ per horizon, share of the updates). A discounted value is optimistic, so λ ends at zero.
ANNEALING = ((4.0, 0.05), (1.5, 0.05), (0.5, 0.1), (0.0, 0.8))
_UNDERESTIMATE_WEIGHT = 3.0

Examples = tuple[torch.Tensor, torch.Tensor, torch.Tensor]


def _loss(values: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """A Huber loss that cares most about the edge of the safe set, and about calling a state too safe."""
    with torch.no_grad():
        nearest = torch.minimum(values.abs(), targets.abs()) * (values * targets).sign().relu()
        hopeless = torch.minimum(values.amax(1, keepdim=True), targets.amax(1, keepdim=True)).relu()
        weights = (0.15 + 1 / (1 + (nearest / 0.3) ** 2)) / (1 + (hopeless / 0.5) ** 2)
        weights *= 1 + (_UNDERESTIMATE_WEIGHT - 1) * (targets - values).sign().relu()
    return (weights * smooth_l1_loss(values, targets, reduction="none", beta=0.03)).mean()


class ValueFit:
    """A value network in training, for `updates` updates in all. Examples are (features, levels, targets)."""

    def __init__(self, context: Context, network: Network, updates: int) -> None:
        self._context, self._updates = context, updates
        self._learner = Learner(network, context.settings.learning_rate, updates, context.device)

    def network(self) -> Network:
        return self._learner.network()

    def _value(self, features: torch.Tensor, levels: torch.Tensor) -> torch.Tensor:
        return levels + softplus(self._learner(features))

    def _inputs(self, x: Array) -> tuple[torch.Tensor, torch.Tensor]:
        system, tensor = self._context.system, self._learner.tensor
        return tensor(system.features(x)), tensor(np.minimum(system.levels(x), LOST_LEVEL))

    def from_labels(self, x: Array, peaks: Array) -> Examples:
        return *self._inputs(x), self._learner.tensor(peaks)

    def from_episodes(self, episodes: Episodes, rate: float = 0.0) -> Examples:
        """Targets at the discount `rate`. An episode that was cut off ends in the network's own value."""
        system = self._context.system
        with torch.no_grad():
            tails = np.minimum(self._value(*self._inputs(episodes.last_states)).cpu().numpy(), LOST_LEVEL)
        tails[~episodes.cut_off] = -np.inf
        # With no discount, an overestimate at a resting state sustains itself. Polishing draws all rollouts to
        # one such state, whose value the labels then pin down. Without it, a whole horizon has to suffice.
        if not rate and not self._context.settings.polish_rounds:
            tails[episodes.lengths >= system.horizon] = -np.inf
        gamma = math.exp(-rate / system.horizon)
        targets = discounted_targets(episodes.levels, episodes.lengths, tails, episodes.times, gamma)
        return self.from_labels(episodes.states.reshape(-1, system.n_x), targets.reshape(-1, system.n_h))

    def run(self, parts: list[Examples], share: float) -> None:
        """Spend `share` of the updates on the examples of `parts`."""
        features, levels, targets = (torch.cat(column) for column in zip(*parts, strict=True))
        for _ in range(max(1, round(share * self._updates))):
            batch = self._context.batch(len(features))
            inputs = features.index_select(0, batch), levels.index_select(0, batch)
            self._learner.descend(_loss(self._value(*inputs), targets.index_select(0, batch)))
            self._context.tick(1 / self._updates)
