"""Python functions at an address, so that a kernel can call them as it calls a program."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import SIGNATURE


class Callback:
    """`function(count, first, second, parameters, out)`, where each array is given by its address.

    C cannot pass an exception on, so it waits in `raised` until the kernel has returned.
    """

    operations = 100_000  # Its rough cost for a row, in operations of a graph.

    def __init__(self, function: Callable[..., None]) -> None:
        self.raised: BaseException | None = None

        def respond(*arguments: int) -> None:
            try:
                function(*arguments)
            except BaseException as error:
                self.raised = self.raised or error

        self._pointer = SIGNATURE(respond)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        if self.raised is not None:
            error, self.raised = self.raised, None
            raise error


def _rows(address: int, count: int, width: int) -> Array:
    return np.frombuffer(memoryview((ctypes.c_double * (count * width)).from_address(address))).reshape(count, width)


class RowCallback(Callback):
    """A program written in Python: `function(*rows)` maps an array for each of `widths` to (N, size).

    The result is NaN if it raises.
    """

    def __init__(self, function: Callable[..., Any], widths: tuple[int, ...], size: int) -> None:
        def respond(count: int, first: int, second: int, parameters: int, out: int) -> None:
            if count:
                result = _rows(out, count, size)
                result[:] = np.nan
                if self.raised is None:
                    arrays = zip((first, second), widths, strict=False)
                    result[:] = function(*(_rows(address, count, width).copy() for address, width in arrays))

        super().__init__(respond)
