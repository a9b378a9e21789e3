"""A multilayer perceptron held in plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.kernels import network_rows
from pncbf_gym.compiled import dense
from pncbf_gym.errors import BarrierError, require_choice
from pncbf_gym.systems.system import System

_RAW = np.empty(0)
ACTIVATIONS = {"relu": dense.RELU, "tanh": dense.TANH, "silu": dense.SILU}


class Network:
    """Layers of (weight (outputs, inputs), bias (outputs,)), with `activation` between them.

    Attributes:
        packed: The weights and layout that `dense.forward` reads.
        cost: A rough time for one input in microseconds, which decides when threads pay.
    """

    def __init__(self, layers: Sequence[tuple[Array, Array]], activation: str) -> None:
        require_choice("activation", activation, ACTIVATIONS)
        self.activation = activation
        self.layers = [(np.array(weight, np.float32), np.array(bias, np.float32)) for weight, bias in layers]
        self.sizes = [self.layers[0][0].shape[1], *(len(bias) for _, bias in self.layers)]
        blocks: list[Array] = []
        layout = []
        for index, (weight, bias) in enumerate(self.layers):
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise BarrierError(f"The weights of layer {index} hold NaN or inf. Train the barrier again.")
            weight.flags.writeable = bias.flags.writeable = False
            block = np.pad(np.vstack([weight.T, bias]), ((0, 0), (0, -len(bias) % dense.LANES)))
            layout.append((weight.shape[1], block.shape[1], sum(map(len, blocks)), ACTIVATIONS[activation]))
            blocks.append(block.ravel())
        self.packed = _aligned(np.concatenate(blocks)), np.array(layout, dtype=np.int64)
        self.cost = 0.2 + len(self.packed[0]) / 30_000

    def run(self, system: System, x: Array, directions: Array | None = None, h_scale: Array = _RAW) -> Array:
        """The outputs on the features of x (N, n_x), then their derivatives along `directions` (N, k, n_x).

        The result is (N, 1 + k, outputs). With `h_scale` it is the neural barrier's V, not the raw output.
        """
        directions = np.empty((len(x), 0, 0)) if directions is None else directions
        group = 1 + directions.shape[1]
        out = np.empty((len(x), group, self.sizes[-1]))
        shared = (system.model, *self.packed, system.state_scale, h_scale)
        system.run(network_rows, shared, (x, directions, out), self.cost * group)
        return out

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self.layers, self.activation)


def _aligned(values: Array) -> Array:
    """A copy that starts on a cache line, so that no vector load straddles two."""
    room = np.empty(len(values) + 16, np.float32)
    start = -room.ctypes.data % 64 // 4
    copy = room[start : start + len(values)]
    copy[:] = values
    return copy
