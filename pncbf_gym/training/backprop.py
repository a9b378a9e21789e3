"""The gradient of a loss by a network's weights, in one compiled loop.

At these sizes torch spends most of its time between operations, and gains nothing from a second core.
docs/development.md has the figures.
"""

from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.dense import ACTIVATIONS, PADE
from pncbf_gym.compiled.jit import call, inner, kernel

_CHUNK = 128  # Rows whose activations fit in the second-level cache.
_RELU, _TANH = ACTIVATIONS.index("relu"), ACTIVATIONS.index("tanh")
_ODD, _EVEN = (tuple(np.float32(c) for c in PADE[start::-2]) for start in (13, 12))
_ZERO, _HALF, _ONE, _FLAT = (np.float32(value) for value in (0, 0.5, 1, 8))


class FlatNetwork(NamedTuple):
    """Layer k is a float32 matrix (sizes[k] + 1, sizes[k + 1]) at offsets[k] in `weights`, with the bias last."""

    sizes: Array
    offsets: Array
    activation: int
    weights: Array


class Examples(NamedTuple):
    """A network's float32 inputs (N, inputs), and what the loss needs to know about each, in float64 (N, k)."""

    inputs: Array
    facts: Array


@inner
def _tanh(z: Any) -> Any:
    """In a form that vectorises, unlike the C library's."""
    z = _FLAT if z > _FLAT else z
    z = -_FLAT if z < -_FLAT else z
    s, a, b = z * z, _ODD, _EVEN
    odd = (((((a[0] * s + a[1]) * s + a[2]) * s + a[3]) * s + a[4]) * s + a[5]) * s + a[6]
    even = (((((b[0] * s + b[1]) * s + b[2]) * s + b[3]) * s + b[4]) * s + b[5]) * s + b[6]
    return z * odd / even


@inner
def _activate(activation: int, values: Array, slopes: Array) -> None:
    if activation == _RELU:
        for j in range(len(values)):
            slopes[j] = _ZERO if values[j] < _ZERO else _ONE
            values[j] *= slopes[j]
    elif activation == _TANH:
        for j in range(len(values)):
            values[j] = _tanh(values[j])
            slopes[j] = _ONE - values[j] * values[j]
    else:
        for j in range(len(values)):
            z = values[j]
            gate = _HALF + _HALF * _tanh(_HALF * z)
            values[j], slopes[j] = z * gate, gate * (_ONE + z - z * gate)


@inner
def _add(total: Array, term: Array) -> None:
    for j in range(len(total)):
        total[j] += term[j]


@kernel
def add_gradient(network: FlatNetwork, loss: int, examples: Examples, batch: Array, gradient: Array) -> None:
    """Add the gradient of the examples `batch`. The program `loss` maps (outputs, facts) to the outputs' slopes."""
    sizes, offsets, weights, last, widest = network.sizes, network.offsets, network.weights, len(network.sizes) - 1, 0
    for size in sizes:
        widest = max(widest, size)
    values, slopes = np.empty((last + 1, _CHUNK * widest), np.float32), np.empty((last, _CHUNK * widest), np.float32)
    scratch = np.empty(widest * widest, np.float32)
    facts = np.empty((_CHUNK, examples.facts.shape[1]))
    outputs = np.empty(_CHUNK * sizes[last])
    pulls = np.empty(_CHUNK * sizes[last])
    for first in range(0, len(batch), _CHUNK):
        count = min(_CHUNK, len(batch) - first)
        for n in range(count):
            for i in range(sizes[0]):
                values[0, n * sizes[0] + i] = examples.inputs[batch[first + n], i]
            for i in range(facts.shape[1]):
                facts[n, i] = examples.facts[batch[first + n], i]
        for k in range(last):
            m, p = sizes[k], sizes[k + 1]
            layer, after = weights[offsets[k] : offsets[k + 1]].reshape(m + 1, p), values[k + 1, : count * p]
            np.dot(values[k, : count * m].reshape(count, m), layer[:m], after.reshape(count, p))
            for n in range(count):
                _add(after[n * p : (n + 1) * p], layer[m])
            if k + 1 < last:
                _activate(network.activation, after, slopes[k + 1])
        for j in range(count * sizes[last]):
            outputs[j] = values[last, j]
        call(loss, count, outputs, facts, 0, pulls)
        for j in range(count * sizes[last]):
            values[last, j] = pulls[j]
        for k in range(last - 1, -1, -1):  # Each layer's values give way to the loss's slopes by them.
            m, p = sizes[k], sizes[k + 1]
            before, pull = values[k, : count * m].reshape(count, m), values[k + 1, : count * p].reshape(count, p)
            np.dot(before.T, pull, scratch[: m * p].reshape(m, p))
            _add(gradient[offsets[k] : offsets[k] + m * p], scratch)
            for n in range(count):
                _add(gradient[offsets[k] + m * p : offsets[k + 1]], pull[n])
            if k:
                np.dot(pull, weights[offsets[k] : offsets[k] + m * p].reshape(m, p).T, before)
                flat, gates = values[k, : count * m], slopes[k]
                for j in range(len(flat)):
                    flat[j] *= gates[j]
