"""The time, for kernels as for Python."""

import ctypes
import sys
import time
from functools import cache
from typing import Any

import numpy as np
from numba.extending import overload

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import invoke


@cache
def clock_address() -> int:
    """Of C's `timespec_get`."""
    function = ctypes.cdll.ucrtbase._timespec64_get if sys.platform == "win32" else ctypes.CDLL(None).timespec_get
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def now(clock: int, scratch: Array) -> float:
    """`time.time()`. A kernel needs the `clock_address`, and room for two int64."""
    return time.time()


@overload(now, strict=False)
def _now_in_kernels(clock: Any, scratch: Any) -> Any:
    def read(clock: Any, scratch: Any) -> Any:
        invoke(clock, (scratch.ctypes.data, np.int32(1)))
        return scratch[0] + 1e-9 * (scratch[1] & 0xFFFFFFFF)

    return read
