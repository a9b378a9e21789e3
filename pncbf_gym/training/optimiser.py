"""Networks in torch, and the optimiser that fits them."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import Network
from pncbf_gym.errors import BarrierError

_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh, "silu": torch.nn.functional.silu}


def random_network(rng: np.random.Generator, sizes: Sequence[int], activation: str, bias: float = 0.0) -> Network:
    """A network whose outputs start near `bias`."""
    layers = [(rng.normal(0, 1.2 / math.sqrt(m), (n, m)), rng.normal(0, 0.3, n)) for m, n in pairwise(sizes)]
    layers[-1] = (0.1 * layers[-1][0], np.full(sizes[-1], bias))
    return Network(layers, activation)


class Learner:
    """A network in torch with its optimiser, whose rate warms up and then falls to zero over `updates`.

    The optimiser is SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient covariances.
    torch has none, and docs/training.md gives what it gains over Adam.
    """

    def __init__(self, network: Network, rate: float, updates: int, device: torch.device) -> None:
        self.activation, self.device = network.activation, device
        self._rate, self._updates, self._done = rate, updates, 0
        # The bias is the last row, so that it shares its layer's basis.
        self._layers = [self.tensor(np.vstack([w.T, b])).contiguous().requires_grad_() for w, b in network.layers]
        self._states = [_SoapState(layer) for layer in self._layers]

    def tensor(self, array: Array) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.float32, device=self.device)

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        for index, layer in enumerate(self._layers):
            weight, bias = layer.split([len(layer) - 1, 1])
            inputs = torch.addmm(bias, _ACTIVATIONS[self.activation](inputs) if index else inputs, weight)
        return inputs

    def descend(self, loss: torch.Tensor, elapsed: float | None = None) -> None:
        """One update. A run that is limited by time passes the share of it that has `elapsed`."""
        if not torch.isfinite(loss):
            raise BarrierError("Training diverged: the loss is NaN or inf. Lower learning_rate, or scale the features.")
        gradients = torch.autograd.grad(loss, self._layers)
        elapsed = self._done / self._updates if elapsed is None else elapsed
        self._done += 1
        rate = self._rate * min(self._done / 20, 1.0) * max(1 - elapsed, 0.0)
        with torch.no_grad():
            for layer, state, gradient in zip(self._layers, self._states, gradients, strict=True):
                layer.sub_(state.direction(gradient, self._done), alpha=rate)

    def network(self) -> Network:
        arrays = [layer.detach().cpu().numpy() for layer in self._layers]
        return Network([(array[:-1].T, array[-1]) for array in arrays], self.activation)


class _SoapState:
    _MOMENTUM, _MEMORY, _REFRESH = 0.95, 0.99, 40

    def __init__(self, like: torch.Tensor) -> None:
        self.mean, self.square = torch.zeros_like(like), torch.zeros_like(like)
        self.covariances = [like.new_zeros(size, size) for size in like.shape]
        self.bases = [torch.eye(size, device=like.device) for size in like.shape]

    def direction(self, gradient: torch.Tensor, step: int) -> torch.Tensor:
        self.covariances[0].addmm_(gradient, gradient.T, beta=self._MEMORY)
        self.covariances[1].addmm_(gradient.T, gradient, beta=self._MEMORY)
        if step in (1, 10) or step % self._REFRESH == 0:
            self._change_basis()
        left, right = self.bases
        rotated = left.T @ gradient @ right
        self.mean.lerp_(rotated, 1 - self._MOMENTUM)
        self.square.lerp_(rotated.square(), 1 - self._MEMORY)
        unbias = math.sqrt(1 - self._MEMORY**step) / (1 - self._MOMENTUM**step)
        return left @ (unbias * self.mean / (self.square.sqrt() + 1e-9)) @ right.T

    def _change_basis(self) -> None:
        bases = [torch.linalg.eigh(matrix.cpu().double())[1].to(matrix) for matrix in self.covariances]
        left, right = (new.T @ old for new, old in zip(bases, self.bases, strict=True))
        self.mean = left @ self.mean @ right.T
        self.square = left.square() @ self.square @ right.square().T
        self.bases = bases
