"""Fit the value network to labelled states."""

from functools import reduce

import numpy as np

from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.elementary import clip, maximum, minimum, sigmoid, softplus, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.plans.backup import levels_of
from pncbf_gym.training.context import Context
from pncbf_gym.training.labels import Labels

# These three are in levels.
_HUBER = 0.03  # Beyond this error the loss is linear.
EDGE = 0.3  # Errors count most where the value is within this of zero.
_LOST = 0.5  # Errors count little where both the value and its label are above this.
_LEAST_WEIGHT = 0.15  # This is the weight of an error far from the edge. On the edge it is greater by 1.
_LOWEST_LEVEL = -30.0
_BOUNDS_SPARE = 0.02  # The range of the data is widened by this share.


def value_loss(outputs: list[Value], facts: list[Value]) -> list[Value]:
    """Return the slopes of a Huber loss that cares most about the safe set's edge, and about calling a state too safe.

    The facts are the present level of each limit, then the label of each, and then the weight of an underestimate.
    """
    values = [level + softplus(y) for level, y in zip(facts, outputs, strict=False)]
    *targets, caution = facts[len(outputs) :]
    hopeless = maximum(minimum(reduce(maximum, values), reduce(maximum, targets)), 0.0)
    slopes = []
    for y, value, target in zip(outputs, values, targets, strict=True):
        from_edge = where(value * target > 0, minimum(abs(value), abs(target)), 0.0)
        weight = (_LEAST_WEIGHT + 1 / (1 + (from_edge / EDGE) ** 2)) / (1 + (hopeless / _LOST) ** 2)
        weight *= where(value < target, caution, 1.0)
        slopes.append(weight * clip((value - target) / _HUBER, -1.0, 1.0) * sigmoid(y))
    return slopes


class ValueFit:
    """A value network in training, for `updates` updates in all."""

    def __init__(self, context: Context, network: Network, updates: int, caution: float) -> None:
        self._context = context
        self._updates = updates
        self._caution = caution
        self._learner = context.learner(network, updates)
        self._parts: list[Labels] = []

    def learn(self, labels: Labels, share: float) -> Network:
        """Spend `share` of the updates on these labels and all earlier ones, and return the network.

        The bounds of its inputs are the range of the labelled states' features.
        """
        context = self._context
        system = context.system
        learner = self._learner
        self._parts.append(labels)
        x, peaks = Labels.joined(*self._parts)
        facts = np.column_stack([levels_of(system, system.h(x)), peaks, np.full(len(x), self._caution)])
        examples = learner.examples(system.features(x), np.maximum(facts, _LOWEST_LEVEL))
        for _ in range(max(1, round(share * self._updates))):
            context.update(learner, value_loss, examples)
            context.tick(1 / self._updates)
        low = examples.inputs.min(axis=0)
        high = examples.inputs.max(axis=0)
        spare = _BOUNDS_SPARE * (high - low) + 1e-6
        bounds = np.clip([low - spare, high + spare], *context.bounds)
        return Network(learner.network().layers, learner.activation, bounds)
