"""Typed pointers, and vectors of three numbers as tuples, which compiled code keeps in registers."""

from typing import Any

import numba

from pncbf_gym.compiled.jit import inner
from pncbf_gym.compiled.memory import Record, caster, record_viewer

Vector = tuple[float, float, float]


def record_reader(dtype: Any) -> Any:
    """Make a function for kernels, `record(address, index)`, that reads an array of a structured dtype."""
    cast = record_viewer(dtype)
    size = dtype.itemsize

    def record(address: int, index: int) -> Record:
        return cast(address + index * size)

    return inner(record)


doubles = caster(numba.types.CPointer(numba.types.float64))
integers = caster(numba.types.CPointer(numba.types.int32))
addresses = caster(numba.types.CPointer(numba.types.int64))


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
