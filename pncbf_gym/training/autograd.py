"""A learner's layers in torch: for other devices than the processor, and for losses that need autograd."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.program import Program
from pncbf_gym.errors import InputError

_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh, "silu": torch.nn.functional.silu}


def checked_device(device: Any) -> torch.device:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f'torch cannot use the device {device!r} ({reason}). Pass device="cpu".') from None
    return torch.device(device)


def forward(layers: Sequence[torch.Tensor], activation: str, inputs: torch.Tensor) -> torch.Tensor:
    """Through matrices (inputs + 1, outputs), whose last row is the bias."""
    for index, layer in enumerate(layers):
        weight, bias = layer.split([len(layer) - 1, 1])
        inputs = torch.addmm(bias, _ACTIVATIONS[activation](inputs) if index else inputs, weight)
    return inputs


def torch_gradients(
    device: Any, layers: Sequence[Array], activation: str, loss: Program, inputs: Array, facts: Array
) -> list[Array]:
    """As `Learner.gradients`."""
    tensor = partial(torch.as_tensor, dtype=torch.float32, device=device)
    with torch.enable_grad():
        weights = [tensor(layer).requires_grad_() for layer in layers]
        outputs = forward(weights, activation, tensor(inputs))
        slopes = tensor(loss(outputs.detach().cpu().double().numpy(), facts))
        return [gradient.cpu().numpy() for gradient in torch.autograd.grad(outputs, weights, slopes / len(inputs))]
