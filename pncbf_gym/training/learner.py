"""A network in training: torch takes its gradients, and SOAP follows them."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import Network
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.reductions import all_finite
from pncbf_gym.compiled.threads import together
from pncbf_gym.errors import BarrierError, InputError

Device = str | int | torch.device
# A loss maps a network's outputs for one example, and that example's facts, to the slope of the loss by each output.
Loss = Callable[[list[Value], list[Value]], Sequence[Value]]
# A batch of this size or more is cut in two for two threads, whatever the number of cores, so that the result does not
# depend on it. A smaller one spends its time in Python, for which threads only wait.
_WORTH_SHARING = 1024
_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh, "silu": torch.nn.functional.silu}
_compiled = lru_cache(maxsize=32)(Program)


class Examples(NamedTuple):
    """A network's float32 inputs (N, inputs), and what the loss needs to know about each, in float64 (N, k)."""

    inputs: Array
    facts: Array


def checked_device(device: Device) -> torch.device:
    """Return the torch device of this name, or raise an error if it cannot be used."""
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f'torch cannot use the device {device!r} ({reason}). Pass device="cpu".') from None
    return torch.device(device)


def random_network(
    rng: np.random.Generator, sizes: Sequence[int], activation: str, bias: float = 0.0, bounds: Array | None = None
) -> Network:
    """Return a network of random weights, whose outputs are near `bias`."""
    layers = [(rng.normal(0, 1.2 / math.sqrt(m), (n, m)), rng.normal(0, 0.3, n)) for m, n in pairwise(sizes)]
    layers[-1] = (0.1 * layers[-1][0], np.full(sizes[-1], bias))
    return Network(layers, activation, bounds)


class Learner:
    """A network with its optimiser, whose rate warms up and then falls to zero over `updates`.

    The optimiser is SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient covariances.

    Attributes:
        layers: float32 matrices (inputs + 1, outputs). The bias is the last row, so that it shares its layer's basis.
        tensors: Each layer's weights and then its bias, for torch, in the same memory.
    """

    def __init__(self, network: Network, rate: float, updates: int, device: Device = "cpu") -> None:
        self.activation = network.activation
        self.bounds = network.bounds
        self._device = device
        self._rate = rate
        self._updates = updates
        self._done = 0
        self.layers = [np.ascontiguousarray(np.vstack([weight.T, bias])) for weight, bias in network.layers]
        self.tensors = [torch.from_numpy(part).requires_grad_() for m in self.layers for part in (m[:-1], m[-1:])]
        self._states = [SoapState(layer) for layer in self.layers]

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        values = inputs.to(self._device)
        tensors = [tensor.to(self._device) for tensor in self.tensors]
        for index, (weight, bias) in enumerate(zip(tensors[::2], tensors[1::2], strict=True)):
            if index:
                values = _ACTIVATIONS[self.activation](values)
            values = torch.addmm(bias, values, weight)
        return values.cpu()

    def by_layer(self, outputs: torch.Tensor, slopes: torch.Tensor | None = None) -> list[Array]:
        """Return the gradient by each layer of a single output, or else of sum(slopes × outputs)."""
        parts = [part.numpy() for part in torch.autograd.grad(outputs, self.tensors, slopes)]
        return [np.concatenate(pair) for pair in zip(parts[::2], parts[1::2], strict=True)]

    def examples(self, features: Array, facts: Array) -> Examples:
        """Return examples whose inputs are the features, clipped to the network's bounds."""
        inputs = np.clip(np.nan_to_num(features), *self.bounds).astype(np.float32)
        return Examples(inputs, np.ascontiguousarray(facts, float))

    def gradients(self, loss: Loss, examples: Examples, batch: Array, shared: bool = True) -> list[Array]:
        """Return each layer's gradient of the mean loss over the rows `batch`. If `shared`, two threads may work."""
        program = _compiled(loss, self.layers[-1].shape[1], examples.facts.shape[1])

        def share(rows: Array) -> list[Array]:
            outputs = self(torch.from_numpy(examples.inputs[rows]))
            slopes = program(outputs.detach().numpy(), examples.facts[rows]) / len(batch)
            return self.by_layer(outputs, torch.from_numpy(slopes.astype(np.float32)))

        count = 2 if shared and len(batch) >= _WORTH_SHARING else 1
        shares = together(*(partial(share, batch[i::count]) for i in range(count)))
        return [np.sum(parts, axis=0) for parts in zip(*shares, strict=True)]

    def descend(self, gradients: Sequence[Array], elapsed: float | None = None) -> None:
        """Make one update. A run that is limited by time passes the share of that time which has `elapsed`."""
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
    """What SOAP keeps for one layer: the gradient's covariances, their eigenbases, and Adam's moments in those."""

    _MOMENTUM = 0.95  # This is Adam's β1.
    _MEMORY = 0.99  # This is Adam's β2, and the decay of the covariances.
    _BASES_EVERY = 48  # In updates.
    _COVARIANCES_EVERY = 3

    def __init__(self, like: Array) -> None:
        self.mean = np.zeros_like(like)
        self.square = np.zeros_like(like)
        self.covariances = [np.zeros((size, size), np.float32) for size in like.shape]
        self.bases = [np.eye(size, dtype=np.float32) for size in like.shape]

    def change(self, gradient: Array, step: int, rate: float) -> Array:
        """Take in the gradient of update number `step`, and return what to subtract from the layer."""
        if step <= 10 or step % self._COVARIANCES_EVERY == 0:
            for covariance, factor in zip(self.covariances, (gradient, gradient.T), strict=True):
                covariance *= self._MEMORY**self._COVARIANCES_EVERY
                covariance += factor @ factor.T
        if step in (1, 10) or step % self._BASES_EVERY == 0:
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
