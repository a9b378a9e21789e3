"""Arrays and records at an address, for kernels. Unlike `numba.carray`, these compile at once and need no allocator."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from pncbf_gym.compiled.jit import Typed

Record = Any  # An entry of a structured array, whose fields a kernel reads as attributes.


def _as_pointer(context: BaseContext, builder: ir.IRBuilder, value: ir.Value, given: Type, wanted: ir.Type) -> ir.Value:
    """Turn an integer or a pointer of the Numba type `given` into a pointer of the LLVM type `wanted`."""
    if isinstance(given, numba.types.Integer):
        return builder.inttoptr(context.cast(builder, value, given, numba.int64), wanted)
    return builder.bitcast(value, wanted)


def _array_viewer(element: Any) -> Callable[..., Any]:
    """Make `view(address, shape)`, which gives the contiguous array there. The shape is a length or a tuple."""

    def typed(_context: object, address: Type, shape: Any) -> Typed:
        is_tuple = isinstance(shape, numba.types.BaseTuple)
        kinds = list(shape) if is_tuple else [shape]
        array_type = numba.types.Array(element, len(kinds), "C")

        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
        ) -> ir.Value:
            given = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
            lengths = [context.cast(builder, *pair, numba.intp) for pair in zip(given, kinds, strict=True)]
            size = context.get_constant(numba.intp, element.bitwidth // 8)
            strides = [size]
            for length in reversed(lengths[1:]):
                strides.insert(0, builder.mul(strides[0], length))
            array = context.make_array(array_type)(context, builder)
            data = _as_pointer(context, builder, values[0], address, array.data.type)
            populate_array(array, data=data, shape=lengths, strides=strides, itemsize=size, meminfo=None)
            return array._getvalue()

        return array_type(address, shape), generate

    return intrinsic(typed)


floats = _array_viewer(numba.float64)
int64s = _array_viewer(numba.int64)
int32s = _array_viewer(numba.int32)


def caster(kind: Type) -> Callable[..., Any]:
    """Make a function for kernels that turns an address into a pointer or a record of this Numba type."""

    def typed(_context: object, address: Type) -> Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
        ) -> ir.Value:
            return _as_pointer(context, builder, values[0], address, context.get_value_type(kind))

        return kind(address), generate

    return intrinsic(typed)


def record_viewer(dtype: np.dtype) -> Callable[..., Record]:
    """Make a function for kernels that gives the record of a structured dtype at an address."""
    return caster(numba.from_dtype(dtype))
