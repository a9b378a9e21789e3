"""Forward passes of small networks inside kernels.

BLAS rounds differently for different batch sizes. The shield relies on the backup policy doing later, for one
state, exactly what it did in a batched rollout, so each row here is summed in one fixed order.
"""

from math import factorial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import inner

LANES = 16
RELU, TANH, SILU = range(3)


def _tile(rows: int, vectors: int) -> Any:
    """An intrinsic for a block of out = x @ weights, `rows` high and `vectors` × LANES wide, in registers."""

    @intrinsic
    def tile(_: Any, x: Any, weights: Any, out: Any, row: Any, column: Any, depth: Any, width: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            x, weights, out = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(3))
            row, column, depth, width = arguments[3:]
            stride = builder.extract_value(x.shape, 1)
            vector = ir.VectorType(ir.FloatType(), LANES)
            multiply_add = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f32"
            )
            first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)

            def element(array: Any, line: Any, length: Any, place: Any) -> Any:
                return builder.gep(array.data, [builder.add(builder.mul(line, length), place)])

            def lanes(array: Any, line: Any, length: Any, index: int) -> Any:
                place = builder.add(column, column.type(index * LANES))
                return builder.bitcast(element(array, line, length, place), vector.as_pointer())

            lines = [builder.add(row, row.type(r)) for r in range(rows)]
            sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(vectors)] for _ in lines]
            with cgutils.for_range(builder, depth) as loop:
                loaded = [builder.load(lanes(weights, loop.index, width, v), align=4) for v in range(vectors)]
                for line, totals in zip(lines, sums, strict=True):
                    scalar = builder.load(element(x, line, stride, loop.index))
                    spread = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
                    spread = builder.shuffle_vector(spread, spread, first_lane)
                    for weight, total in zip(loaded, totals, strict=True):
                        builder.store(builder.call(multiply_add, [spread, weight, builder.load(total)]), total)
            for line, totals in zip(lines, sums, strict=True):
                for v, total in enumerate(totals):
                    builder.store(builder.load(total), lanes(out, line, stride, v), align=4)

        return types.void(x, weights, out, *[types.intp] * 4), generate

    return tile


_tall_wide, _tall_narrow, _flat_wide, _flat_narrow = _tile(4, 4), _tile(4, 1), _tile(1, 4), _tile(1, 1)


@inner
def _multiply(x: Array, weights: Array, out: Array, rows: int, depth: int, width: int) -> None:
    tall, wide = rows - rows % 4, width - width % (4 * LANES)
    for column in range(0, wide, 4 * LANES):
        for row in range(0, tall, 4):
            _tall_wide(x, weights, out, row, column, depth, width)
        for row in range(tall, rows):
            _flat_wide(x, weights, out, row, column, depth, width)
    for column in range(wide, width, LANES):
        for row in range(0, tall, 4):
            _tall_narrow(x, weights, out, row, column, depth, width)
        for row in range(tall, rows):
            _flat_narrow(x, weights, out, row, column, depth, width)


# The Padé approximant of exp(2z) of order 13 has an odd part and an even part, whose ratio is tanh(z).
_PADE = [
    factorial(26 - k) * factorial(13) * 2**k / (factorial(26) * factorial(k) * factorial(13 - k)) for k in range(14)
]
_ODD, _EVEN = (tuple(np.float32(c) for c in _PADE[start::-2]) for start in (13, 12))
_ZERO, _HALF, _ONE, _FLAT = (np.float32(value) for value in (0, 0.5, 1, 8))


@inner
def _tanh(z: Any) -> Any:
    """tanh to 5e-7, in a form that vectorises, unlike the C library's."""
    z = _FLAT if z > _FLAT else z
    z = -_FLAT if z < -_FLAT else z
    s, a, b = z * z, _ODD, _EVEN
    odd = (((((a[0] * s + a[1]) * s + a[2]) * s + a[3]) * s + a[4]) * s + a[5]) * s + a[6]
    even = (((((b[0] * s + b[1]) * s + b[2]) * s + b[3]) * s + b[4]) * s + b[5]) * s + b[6]
    return z * odd / even


@inner
def _activate(activation: int, row: Array, bias: Array, slope: Array) -> None:
    """Add the bias and activate `row` in place. `slope` receives the activation's derivative."""
    if activation == RELU:
        for j in range(len(bias)):
            z = row[j] + bias[j]
            row[j] = _ZERO if z < _ZERO else z
            slope[j] = _ZERO if z < _ZERO else _ONE
    elif activation == TANH:
        for j in range(len(bias)):
            t = _tanh(row[j] + bias[j])
            row[j] = t
            slope[j] = _ONE - t * t
    else:
        for j in range(len(bias)):
            z = row[j] + bias[j]
            gate = _HALF + _HALF * _tanh(_HALF * z)
            row[j] = z * gate
            slope[j] = gate * (_ONE + z - z * gate)


@inner
def forward(weights: Array, layout: Array, scratch: Array, count: int, group: int) -> int:
    """Run `count` inputs through a packed network, and return which plane of `scratch` holds the outputs.

    `scratch` is float32 (2, rows + 1, widest layer), with the inputs in plane 0. Each input takes `group`
    rows: the point, then directions whose derivatives are carried forward. `layout` has a row per layer:
    inputs, padded outputs, offset into `weights`, activation.
    """
    slope = scratch[0, scratch.shape[1] - 1]
    for layer in range(len(layout)):
        depth, width, start = layout[layer, 0], layout[layer, 1], layout[layer, 2]
        out = scratch[1 - layer % 2]
        _multiply(scratch[layer % 2], weights[start:], out, count * group, depth, width)
        bias = weights[start + depth * width : start + (depth + 1) * width]
        for point in range(0, count * group, group):
            row = out[point]
            if layer == len(layout) - 1:
                for j in range(width):
                    row[j] += bias[j]
                continue
            _activate(layout[layer, 3], row, bias, slope)
            for direction in range(point + 1, point + group):
                tangent = out[direction]
                for j in range(width):
                    tangent[j] *= slope[j]
    return len(layout) % 2
