"""Python functions at an address, so that a kernel can call them as it calls a program.

The calls go through Python's C API. A callback made by ctypes would lose a Ctrl-C that arrives as it is entered.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import entry_point, function_address, integer_record, invoke, record_of
from pncbf_gym.compiled.memory import floats, record_viewer

_API = {
    "acquire": "PyGILState_Ensure",
    "release": "PyGILState_Release",
    "new_bytes": "PyBytes_FromStringAndSize",
    "content_of": "PyBytes_AsString",
    "call": "PyObject_CallOneArg",
    "drop": "Py_DecRef",
    "fetch_error": "PyErr_Fetch",
}
# The first three fields hold an exception that has not been raised yet.
_LINK = integer_record("error", "value", "traceback", "function", "first_width", "second_width", "size", *_API)
_link_at = record_viewer(_LINK)
_ADDRESSES = {key: function_address(ctypes.pythonapi, name) for key, name in _API.items()}
_restore_error = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(("PyErr_Restore", ctypes.pythonapi))


def _call_python(count: int, first: int, second: int, parameters: int, out: int) -> None:
    """Hand the rows to the Python function as bytes, and copy its reply to `out`. If it raises, write NaN."""
    link = _link_at(parameters)
    split = count * link.first_width
    length = split + count * link.second_width
    held = invoke(link.acquire, ())
    reply = 0
    if count and not link.error:
        request = invoke(link.new_bytes, (0, 8 * length))
        numbers = floats(invoke(link.content_of, (request,)), length)
        for i in range(split):
            numbers[i] = floats(first, split)[i]
        for i in range(length - split):
            numbers[split + i] = floats(second, length - split)[i]
        reply = invoke(link.call, (link.function, request))
        invoke(link.drop, (request,))
        if not reply:
            invoke(link.fetch_error, (parameters, parameters + 8, parameters + 16))
    results = floats(out, count * link.size)
    if reply:
        content = floats(invoke(link.content_of, (reply,)), len(results))
        for i in range(len(results)):
            results[i] = content[i]
    else:
        for i in range(len(results)):
            results[i] = np.nan
    invoke(link.drop, (reply,))
    invoke(link.release, (held,))


class Callback:
    """A program that is written in Python. A kernel calls its `address` with its `parameters`.

    C cannot pass an exception on. So the results are NaN from then on, until `raise_pending` has raised it.

    Args:
        function: It maps the bytes of the float64 rows of the arguments to exactly those of the result.
        widths: The length of a row of the first argument, and of the second if there is one.
        size: The length of a row of the result.
    """

    operations = 100_000  # The rough cost of a row, in operations of a graph.

    def __init__(self, function: Callable[[bytes], bytes], widths: tuple[int, ...], size: int) -> None:
        self.function = function
        sizes = {"first_width": widths[0], "second_width": sum(widths[1:]), "size": size}
        self._link = record_of(_LINK, function=id(function), **sizes, **_ADDRESSES)
        self._error = self._link.view(np.int64)[:3]
        self.address: int = entry_point(_call_python).address
        self.parameters: int = self._link.ctypes.data

    @contextmanager
    def answered_by(self, other: Callable[[bytes], bytes]) -> Iterator[None]:
        """Have kernels call another function in place of this one's."""
        self._link["function"] = id(other)
        try:
            yield
        finally:
            self._link["function"] = id(self.function)

    def raise_pending(self) -> None:
        """Raise what the function raised inside the last kernel, if anything."""
        if self._error[0]:
            error = self._error.tolist()
            self._error[:] = 0
            _restore_error(*error)


def row_callback(function: Callable[[Array], ArrayLike], width: int, size: int) -> Callback:
    """Make a program of a `function` that maps rows (N, width) to rows (N, size)."""

    def respond(request: bytes) -> bytes:
        rows = np.frombuffer(request).reshape(-1, width).copy()
        return np.asarray(function(rows), float).reshape(len(rows), size).tobytes()

    return Callback(respond, (width,), size)
