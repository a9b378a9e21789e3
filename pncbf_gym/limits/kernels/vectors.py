"""Typed pointers, and vectors of three numbers as tuples, which compiled code keeps in registers."""

from typing import Any

import numba
from numba.extending import intrinsic

from pncbf_gym.compiled.jit import inner

Vector = tuple[float, float, float]
Record = Any  # An entry of a structured array, whose fields a kernel reads as attributes.


def _cast_to(kind: Any) -> Any:
    """Make a function for kernels that turns an address into a pointer or a record of this Numba type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    def typed(_context: Any, address: Any) -> Any:
        return numba.core.typing.signature(kind, numba.types.int64), generate

    return intrinsic(typed)


def record_reader(dtype: Any) -> Any:
    """Make a function for kernels, `record(address, index)`, that reads an array of a structured dtype."""
    cast = _cast_to(numba.from_dtype(dtype))
    size = dtype.itemsize

    def record(address: int, index: int) -> Record:
        return cast(address + index * size)

    return inner(record)


doubles = _cast_to(numba.types.CPointer(numba.types.float64))
integers = _cast_to(numba.types.CPointer(numba.types.int32))
addresses = _cast_to(numba.types.CPointer(numba.types.int64))


@inner
def address_of(array: Any) -> int:
    """Return an array's address as an int64, so that no function is compiled again for an unsigned one."""
    return int(numba.int64(array.ctypes.data))


@inner
def read(address: int, row: int) -> Vector:
    """Return a row of the (N, 3) array at `address`."""
    numbers = doubles(address + 24 * row)
    return numbers[0], numbers[1], numbers[2]


@inner
def write(address: int, row: int, vector: Vector) -> None:
    """Set a row of the (N, 3) array at `address`."""
    numbers = doubles(address + 24 * row)
    numbers[0] = vector[0]
    numbers[1] = vector[1]
    numbers[2] = vector[2]


@inner
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def scaled(a: Vector, factor: float) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inner
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inner
def moved(start: Vector, direction: Vector, factor: float) -> Vector:
    """Return start + factor * direction."""
    return start[0] + factor * direction[0], start[1] + factor * direction[1], start[2] + factor * direction[2]
