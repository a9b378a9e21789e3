"""Users' functions behind one C signature, `void(double *x, double *u, double *out)`.

Kernels call them by address, so each kernel is compiled once for all systems. A function that Numba cannot
compile sits behind the same signature as a callback into Python.
"""

import ctypes
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.translate import digest, translate

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_C_FUNCTION = ctypes.CFUNCTYPE(None, _DOUBLES, _DOUBLES, _DOUBLES)


@intrinsic
def call(_context: Any, address: Any, x: Any, u: Any, out: Any) -> Any:
    """In a kernel, call the function at `address` on three contiguous float64 arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in data])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), data)

    return types.void(address, x, u, out), generate


def _store(value: Any, out: Any, at: int) -> int:
    """Write a number, or any nesting of tuples, lists and arrays, into `out`. Return the next index."""
    raise TypeError("only compiled code calls this")


@overload(_store, strict=False, jit_options={"forceinline": True})
def _store_for_type(value: Any, out: Any, at: Any) -> Any:
    def number(value: Any, out: Any, at: Any) -> Any:
        if at < len(out):
            out[at] = value
        return at + 1

    def items(value: Any, out: Any, at: Any) -> Any:
        for item in value:
            at = _store(item, out, at)
        return at

    def array(value: Any, out: Any, at: Any) -> Any:
        if at + value.size <= len(out):
            rest = out[at:]
            for i in range(value.size):
                rest[i] = value.flat[i]
        return at + value.size

    if isinstance(value, types.Number | types.Boolean):
        return number
    if isinstance(value, types.Array):
        return array if value.layout == "C" else lambda value, out, at: _store(value.flatten(), out, at)
    if isinstance(value, types.Tuple):
        return lambda value, out, at: _store(value[1:], out, _store(value[0], out, at))
    return items


# `_compile` gives each copy of the adapters below its own values for these globals.
_FUNCTION: Any = None
_N_X = _N_U = _SIZE = 0


def _of_state(x: Any, u: Any, out: Any) -> None:
    result = numba.carray(out, _SIZE)
    for i in range(_SIZE):
        result[i] = np.nan  # C cannot pass an exception on, so a function that raises leaves NaN behind.
    _store(_FUNCTION(numba.carray(x, _N_X)), result, 0)


def _of_state_and_control(x: Any, u: Any, out: Any) -> None:
    result = numba.carray(out, _SIZE)
    for i in range(_SIZE):
        result[i] = np.nan
    _store(_FUNCTION(numba.carray(x, _N_X), numba.carray(u, _N_U)), result, 0)


def _compile(function: Callable[..., Any], n_x: int, n_u: int, size: int, rewrite: bool) -> Any:
    values = {"_FUNCTION": translate(function, rewrite=rewrite), "_N_X": n_x, "_N_U": n_u, "_SIZE": size}
    adapter = FunctionType((_of_state_and_control if n_u else _of_state).__code__, globals() | values)
    adapter.__qualname__ = f"adapter_{digest(function)}_{n_x}_{n_u}_{size}"
    pointer = types.CPointer(types.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return numba.cfunc(types.void(pointer, pointer, pointer), cache=True, error_model="numpy")(adapter)


class FunctionPointer:
    """The address of `function(x)`, or of `function(x, u)` when `controls` are given.

    `states` and `controls` are examples, on which the compiled code must agree with Python.

    Attributes:
        failure: Why the function runs in Python, or None if it is compiled.
        raised: The last exception that the Python function raised inside a kernel, which saw NaN instead.
    """

    def __init__(self, function: Callable[..., Any], states: Array, controls: Array | None = None) -> None:
        self.failure: str | None = None
        self.raised: BaseException | None = None
        self._function = function
        self._n_x, self._n_u = states.shape[1], 0 if controls is None else controls.shape[1]
        examples = list(zip(states, states if controls is None else controls, strict=True))
        expected = np.array([self._in_python(x, u) for x, u in examples])
        self.size = expected.shape[1]
        for rewrite in (False, True):
            try:
                self._owner = _compile(function, self._n_x, self._n_u, self.size, rewrite)
            except Exception as error:  # Numba reports unsupported code by many exception types.
                self.failure = self.failure or _reason(error)
                continue
            self.address: int = self._owner.address
            if np.allclose([self._by_address(x, u) for x, u in examples], expected, rtol=1e-6, atol=1e-9):
                self.failure = None
                return
            self.failure = "the compiled code gave other results than Python"
        self._owner = _C_FUNCTION(self._callback)
        self.address = ctypes.cast(self._owner, ctypes.c_void_p).value or 0

    def _in_python(self, x: Array, u: Array) -> Array:
        result = self._function(x.copy(), u.copy()) if self._n_u else self._function(x.copy())
        return np.asarray(result, dtype=np.float64).ravel()

    def _by_address(self, x: Array, u: Array) -> Array:
        arrays = (x.copy(), u.copy(), np.empty(self.size))
        _C_FUNCTION(self.address)(*(array.ctypes.data_as(_DOUBLES) for array in arrays))
        return arrays[2]

    def _callback(self, x: Any, u: Any, out: Any) -> None:
        for i in range(self.size):
            out[i] = np.nan
        try:
            result = self._in_python(np.array(x[: self._n_x]), np.array(u[: self._n_u])).tolist()
            for i in range(self.size):
                out[i] = result[i]
        except BaseException as error:
            self.raised = error


def _reason(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return next((line for line in lines if not line.startswith("Failed in")), type(error).__name__)[:160]
