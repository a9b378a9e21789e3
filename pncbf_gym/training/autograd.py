"""A learner's network in torch: for other devices than the processor, and for losses that need autograd."""

from typing import Any

import torch

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.program import Program
from pncbf_gym.errors import InputError
from pncbf_gym.training.optimiser import Learner

_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh, "silu": torch.nn.functional.silu}


def checked_device(device: Any) -> torch.device:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f'torch cannot use the device {device!r} ({reason}). Pass device="cpu".') from None
    return torch.device(device)


class TorchNetwork:
    """On the processor it shares the learner's memory, and so follows its updates. Elsewhere it is a copy."""

    def __init__(self, learner: Learner, device: Any = "cpu") -> None:
        self._learner, self._device = learner, device
        self._layers = [self.tensor(layer).requires_grad_() for layer in learner.layers]
        self.network = learner.network

    def tensor(self, array: Array) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.float32, device=self._device)

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        for index, layer in enumerate(self._layers):
            weight, bias = layer.split([len(layer) - 1, 1])
            inputs = torch.addmm(bias, _ACTIVATIONS[self._learner.activation](inputs) if index else inputs, weight)
        return inputs

    def _gradients_of(self, loss: torch.Tensor) -> list[Array]:
        return [gradient.cpu().numpy() for gradient in torch.autograd.grad(loss, self._layers)]

    def gradients(self, loss: Program, inputs: Array, facts: Array) -> list[Array]:
        """As `Learner.gradients`."""
        with torch.enable_grad():
            outputs = self(self.tensor(inputs))
            slopes = self.tensor(loss(outputs.detach().cpu().double().numpy(), facts))
            return self._gradients_of((outputs * slopes).sum() / len(inputs))

    def shrink(self, factor: float) -> None:
        """Weight decay. Biases are left as they are."""
        for layer in self._learner.layers:
            layer[:-1] *= factor

    def descend(self, loss: torch.Tensor, elapsed: float) -> None:
        self._learner.descend(self._gradients_of(loss), elapsed)
