"""Fit the value network to episodes."""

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

# (discount rate λ per horizon, share of the updates). A network that starts from nothing anneals λ to zero.
_ANNEALED = ((4.0, 0.05), (1.5, 0.05), (0.5, 0.1), (0.0, 0.8))
_UNDISCOUNTED = ((0.0, 1.0),)
_UNDERESTIMATE_WEIGHT = 2.0


def _loss(values: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """A Huber loss that cares most about the edge of the safe set, and about calling a state too safe."""
    with torch.no_grad():
        nearest = torch.where(values * targets < 0, 0.0, torch.minimum(values.abs(), targets.abs()))
        hopeless = torch.minimum(values.amax(1, keepdim=True), targets.amax(1, keepdim=True)).relu()
        weights = (0.15 + 1 / (1 + (nearest / 0.3) ** 2)) / (1 + (hopeless / 0.5) ** 2)
        weights = torch.where(values < targets, _UNDERESTIMATE_WEIGHT * weights, weights)
    return (weights * smooth_l1_loss(values, targets, reduction="none", beta=0.03)).mean()


def fit_value(
    context: Context, network: Network, episodes: Episodes, updates: int, *, anneal: bool, floor: Array | None = None
) -> tuple[Network, float]:
    """Train `network` on the episodes' targets, raised to `floor` if one is given.

    Returns it with its mean error, near the edge of the safe set, on episodes that were held out.
    """
    system, settings = context.system, context.settings
    learner = Learner(network, settings.learning_rate, updates, context.device)

    def inputs(x: Array) -> tuple[torch.Tensor, torch.Tensor]:
        return learner.tensor(system.features(x)), learner.tensor(np.minimum(system.levels(x), LOST_LEVEL))

    def value(features: torch.Tensor, levels: torch.Tensor) -> torch.Tensor:
        return levels + softplus(learner(features))

    features, levels = inputs(episodes.states.reshape(-1, system.n_x))
    last = inputs(episodes.last_states)
    held_out = max(1, len(episodes.lengths) // 50) * episodes.times.shape[1]
    for rate, share in _ANNEALED if anneal else _UNDISCOUNTED:
        with torch.no_grad():
            tails = np.minimum(value(*last).cpu().numpy(), LOST_LEVEL)
        tails[~episodes.cut_off] = -np.inf
        gamma = math.exp(-rate / system.horizon)
        found = discounted_targets(episodes.levels, episodes.lengths, tails, episodes.times, gamma)
        found = found.reshape(-1, system.n_h)
        targets = learner.tensor(found if floor is None or rate else np.maximum(found, floor))
        for _ in range(max(1, round(share * updates))):
            batch = context.batch(len(features), min(held_out, len(features) - 1))
            learner.descend(_loss(value(features[batch], levels[batch]), targets[batch]))
            context.tick(1 / updates)
    with torch.no_grad():
        worst = targets[:held_out].amax(1)
        errors = (value(features[:held_out], levels[:held_out]).amax(1) - worst).abs()
        near = worst.abs() < 0.3
    return learner.network(), float((errors[near] if near.any() else errors).mean())
