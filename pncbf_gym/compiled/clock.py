"""A monotonic clock that kernels share with Python: that of `time.perf_counter`."""

import ctypes
import sys
import time
from collections.abc import Callable
from functools import cache

from numba.extending import overload

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import function_address, invoke

# Python 3.13 made the function public. It then writes the nanoseconds to a pointer, where before it returned them.
_WRITES_RESULT = sys.version_info >= (3, 13)


@cache
def clock_address() -> int:
    """Return the address of CPython's own function for that clock. It does not need the GIL."""
    name = "PyTime_PerfCounterRaw" if _WRITES_RESULT else "_PyTime_GetPerfCounter"
    return function_address(ctypes.pythonapi, name)


def now(clock: int, scratch: Array) -> float:
    """Return `time.perf_counter()`. A kernel needs the `clock_address`, and an int64 array to write to."""
    return time.perf_counter()


@overload(now, strict=False)
def _now_in_kernels(clock: int, scratch: Array) -> Callable[[int, Array], float]:
    def read(clock: int, scratch: Array) -> float:
        result = invoke(clock, (scratch.ctypes.data,))
        return 1e-9 * float(scratch[0] if _WRITES_RESULT else result)

    return read
