"""A network in training, and its optimiser."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.dense import ACTIVATIONS
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.compiled.threads import together
from pncbf_gym.errors import BarrierError
from pncbf_gym.training.backprop import Examples, FlatNetwork, add_gradient

# From a network's outputs for one example, and that example's facts, to the loss's slope by each output.
Loss = Callable[[list[Value], list[Value]], Sequence[Value]]
# A batch is always cut into this many shares, so that the result does not depend on the number of cores.
_SHARES = 2
_compiled = lru_cache(maxsize=32)(Program)


def random_network(
    rng: np.random.Generator, sizes: Sequence[int], activation: str, bias: float = 0.0, bounds: Array | None = None
) -> Network:
    """A network whose outputs start near `bias`."""
    layers = [(rng.normal(0, 1.2 / math.sqrt(m), (n, m)), rng.normal(0, 0.3, n)) for m, n in pairwise(sizes)]
    layers[-1] = (0.1 * layers[-1][0], np.full(sizes[-1], bias))
    return Network(layers, activation, bounds)


class Learner:
    """A network with its optimiser, whose rate warms up and then falls to zero over `updates`.

    The optimiser is SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient covariances.

    Args:
        device: A torch device on which to take gradients, or None for this package's own loop.

    Attributes:
        layers: float32 matrices (inputs + 1, outputs). The bias is the last row, so that it shares its layer's basis.
    """

    def __init__(self, network: Network, rate: float, updates: int, device: Any = None) -> None:
        self.activation, self.bounds, self._device = network.activation, network.bounds, device
        self._rate, self._updates, self._done = rate, updates, 0
        matrices = [np.vstack([weight.T, bias]) for weight, bias in network.layers]
        offsets, weights = np.cumsum([0, *(m.size for m in matrices)]), np.concatenate([m.ravel() for m in matrices])
        self._flat = FlatNetwork(np.array(network.sizes), offsets, ACTIVATIONS.index(network.activation), weights)
        self.layers = self._as_layers(weights)
        self._states = [SoapState(layer) for layer in self.layers]

    def _as_layers(self, flat: Array) -> list[Array]:
        return [
            flat[a:b].reshape(-1, n)
            for (a, b), n in zip(pairwise(self._flat.offsets), self._flat.sizes[1:], strict=True)
        ]

    def examples(self, features: Array, facts: Array) -> Examples:
        return Examples(
            np.clip(np.nan_to_num(features), *self.bounds).astype(np.float32), np.ascontiguousarray(facts, float)
        )

    def gradients(self, loss: Loss, examples: Examples, batch: Array) -> list[Array]:
        """Of the mean loss over the examples `batch`, by each layer."""
        program = _compiled(loss, int(self._flat.sizes[-1]), examples.facts.shape[1])
        if self._device is not None:
            from pncbf_gym.training.autograd import torch_gradients

            return torch_gradients(
                self._device, self.layers, self.activation, program, examples.inputs[batch], examples.facts[batch]
            )
        sums = np.zeros((_SHARES, len(self._flat.weights)), np.float32)
        task = partial(add_gradient, self._flat, program.address, examples)
        together(*(partial(task, batch[i::_SHARES].copy(), sums[i]) for i in range(_SHARES)))
        return self._as_layers(sums.sum(axis=0) / np.float32(len(batch)))

    def descend(self, gradients: Sequence[Array], elapsed: float | None = None) -> None:
        """One update. A run that is limited by time passes the share of it that has `elapsed`."""
        if not all(map(all_finite, gradients)):
            raise BarrierError("Training diverged: the loss is NaN or inf. Lower learning_rate, or scale the features.")
        elapsed = self._done / self._updates if elapsed is None else elapsed
        self._done += 1
        rate = self._rate * min(self._done / 20, 1.0) * max(1 - float(elapsed), 0.0)
        for layer, state, gradient in zip(self.layers, self._states, gradients, strict=True):
            layer -= state.change(gradient, self._done, rate)

    def network(self) -> Network:
        return Network([(layer[:-1].T, layer[-1]) for layer in self.layers], self.activation, self.bounds)


class SoapState:
    _MOMENTUM, _MEMORY, _REFRESH, _COVARIANCES_EVERY = 0.95, 0.99, 48, 3

    def __init__(self, like: Array) -> None:
        self.mean, self.square = np.zeros_like(like), np.zeros_like(like)
        self.covariances = [np.zeros((size, size), np.float32) for size in like.shape]
        self.bases = [np.eye(size, dtype=np.float32) for size in like.shape]

    def change(self, gradient: Array, step: int, rate: float) -> Array:
        if step <= 10 or step % self._COVARIANCES_EVERY == 0:
            for covariance, factor in zip(self.covariances, (gradient, gradient.T), strict=True):
                covariance *= self._MEMORY**self._COVARIANCES_EVERY
                covariance += factor @ factor.T
        if step in (1, 10) or step % self._REFRESH == 0:
            self._change_basis()
        left, right = self.bases
        rotated = left.T @ gradient @ right
        self.mean += (1 - self._MOMENTUM) * (rotated - self.mean)
        # The small constant keeps the squares of dead units clear of denormal numbers, which are very slow.
        self.square += (1 - self._MEMORY) * (rotated * rotated + 1e-20 - self.square)
        unbias = math.sqrt(1 - self._MEMORY**step) / (1 - self._MOMENTUM**step)
        return left @ (self.mean * (rate * unbias) / np.sqrt(self.square)) @ right.T

    def _change_basis(self) -> None:
        bases = [np.linalg.eigh(matrix.astype(float))[1].astype(np.float32) for matrix in self.covariances]
        left, right = (new.T @ old for new, old in zip(bases, self.bases, strict=True))
        self.mean = left @ self.mean @ right.T
        self.square = left**2 @ self.square @ (right**2).T
        self.bases = bases
