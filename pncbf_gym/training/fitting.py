"""Fit the value network to labelled states."""

from functools import reduce

import numpy as np

from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.elementary import clip, maximum, minimum, sigmoid, softplus, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.plans.backup import levels_of
from pncbf_gym.training.context import Context
from pncbf_gym.training.labels import Labels

# In levels: the error beyond which the loss is linear; the band about zero whose errors count most; and the value
# beyond which a state that is lost in any case counts little.
_HUBER, EDGE, _LOST = 0.03, 0.3, 0.5
_LEAST_WEIGHT = 0.15  # Of an error far from the edge, against 1 more on it.
_LOWEST_LEVEL = -30.0
_BOUNDS_SPARE = 0.02  # The range of the data is widened by this share.


def value_loss(outputs: list[Value], facts: list[Value]) -> list[Value]:
    """A Huber loss that cares most about the edge of the safe set, and about calling a state too safe.

    The facts are each limit's level now, then its target, then the weight of an underestimate.
    """
    values, targets = [level + softplus(y) for level, y in zip(facts, outputs, strict=False)], facts[len(outputs) : -1]
    hopeless = maximum(minimum(reduce(maximum, values), reduce(maximum, targets)), 0.0)
    slopes = []
    for y, value, target in zip(outputs, values, targets, strict=True):
        nearest = where(value * target > 0, minimum(abs(value), abs(target)), 0.0)
        weight = (_LEAST_WEIGHT + 1 / (1 + (nearest / EDGE) ** 2)) / (1 + (hopeless / _LOST) ** 2)
        weight *= where(value < target, facts[-1], 1.0)
        slopes.append(weight * clip((value - target) / _HUBER, -1.0, 1.0) * sigmoid(y))
    return slopes


class ValueFit:
    """A value network in training, for `updates` updates in all."""

    def __init__(self, context: Context, network: Network, updates: int, caution: float) -> None:
        self._context, self._updates, self._caution = context, updates, caution
        self._learner, self._parts = context.learner(network, updates), list[Labels]()

    def learn(self, labels: Labels, share: float) -> Network:
        """Spend `share` of the updates on these labels and the earlier ones. The result's bounds are their range."""
        context, system, learner = self._context, self._context.system, self._learner
        self._parts.append(labels)
        x, peaks = Labels.joined(*self._parts)
        facts = np.column_stack([levels_of(system, system.h(x)), peaks, np.full(len(x), self._caution)])
        examples = learner.examples(system.features(x), np.maximum(facts, _LOWEST_LEVEL))
        for _ in range(max(1, round(share * self._updates))):
            context.update(learner, value_loss, examples)
            context.tick(1 / self._updates)
        low, high = examples.inputs.min(axis=0), examples.inputs.max(axis=0)
        spare = _BOUNDS_SPARE * (high - low) + 1e-6
        return Network(
            learner.network().layers, learner.activation, np.clip([low - spare, high + spare], *context.bounds)
        )
