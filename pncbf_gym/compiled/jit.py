"""The package's own loops, compiled by Numba. They hold no system's equations, so each is compiled once for all."""

import contextlib
import ctypes
import sys
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic, overload, register_jitable

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])
# An intrinsic takes the Numba types of its arguments. It returns its signature, and the function that writes its code.
Typed = tuple[Signature, Callable[..., ir.Value | None]]
_LOCK_SECONDS = 10
SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)
PROGRAM = numba.void(*[numba.int64] * 5)


def _cached(decorator: Callable[..., Any], function: Callable[..., object]) -> Any:
    """Apply one of Numba's decorators, with this package's cache folder in place of the user's."""
    folder = cache_folder()
    users = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)  # Numba reads this once for each function, as it is declared.
    try:
        return decorator(error_model="numpy", cache=folder is not None)(function)
    finally:
        numba.config.CACHE_DIR = users


def _save_in_turn(folder: Path, save: Callable[..., None], *code: object) -> None:
    """Save a kernel under a lock. Two processes that saved at once would take the same entry of Numba's index."""
    from filelock import FileLock

    with contextlib.suppress(OSError, NotImplementedError), FileLock(folder / "lock", _LOCK_SECONDS):
        save(*code)  # Where that cannot be done, as on a full disk, it costs only time.


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls. It is cached on disk and releases the GIL."""
    dispatcher = _cached(partial(numba.njit, nogil=True, no_cfunc_wrapper=True), function)
    if (folder := cache_folder()) is not None:
        dispatcher._cache.save_overload = partial(_save_in_turn, folder, dispatcher._cache.save_overload)
    return cast(Function, dispatcher)


@cache
def entry_point(function: Callable[..., object], signature: Signature = PROGRAM) -> Any:
    """Compile a C function, whose `address` kernels can call. It is cached on disk."""
    return _cached(partial(numba.cfunc, signature), function)


def function_address(library: ctypes.CDLL, name: str) -> int:
    """Return the address of a C library's function, which kernels can `invoke`."""
    return ctypes.cast(library[name], ctypes.c_void_p).value or 0


def record_of(dtype: np.dtype, **fields: int) -> Array:
    """Make an array of one record of a structured `dtype`, which a kernel can read at its `ctypes.data`."""
    return np.array([tuple(fields.get(name, 0) for name in dtype.names or ())], dtype)


def integer_record(*names: str) -> np.dtype:
    """Return the structured dtype that has an int64 for each name."""
    return np.dtype([(name, np.int64) for name in names])


def hot_kernel(function: Function) -> Function:
    """Compile a `kernel` for the types of its first call, which does not look at the types of later ones.

    Looking takes about as long as the work for one state. The caller must pass contiguous arrays of the same dtypes.
    """
    dispatcher: Any = kernel(function)

    def first_call(*arguments: object) -> object:
        entry = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        # From now on the partial calls the machine code itself, with no Python in between.
        caller.__setstate__((entry, (), {}, vars(caller)))
        return entry(*arguments)

    caller: Any = update_wrapper(partial(first_call), function)
    return cast(Function, caller)


def inner(function: Function) -> Function:
    """Mark a helper of kernels. Python can call it too. It may not allocate, so its views need no reference counts."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, forceinline=True)(function)


def call(address: int, count: int, first: Array, second: Array, parameters: int, out: Array) -> None:
    """Run the `Program` at `address` on `count` rows of contiguous float64 arrays.

    `parameters` is the address of the program's weights, or 0.
    """
    SIGNATURE(address)(count, first.ctypes.data, second.ctypes.data, parameters, out.ctypes.data)


@overload(call, strict=False, jit_options={"_nrt": False, "forceinline": True})
def _call_in_kernels(
    address: Type, count: Type, first: Type, second: Type, parameters: Type, out: Type
) -> Callable[..., None]:
    return lambda address, count, first, second, parameters, out: _jump(address, count, first, second, parameters, out)


@intrinsic
def _jump(
    _context: object, address: Type, count: Type, first: Type, second: Type, parameters: Type, out: Type
) -> Typed:
    """Call a program in a kernel. Each array is passed as a pointer to its data, and each number as an int64."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]) -> None:
        values = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if isinstance(kind, numba.types.Array):
                values.append(context.make_array(kind)(context, builder, value).data)
            else:
                values.append(context.cast(builder, value, kind, numba.types.int64))
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values[1:]])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), values[1:])

    return numba.types.void(address, count, first, second, parameters, out), generate


@intrinsic
def invoke(_context: object, address: Type, arguments: Any) -> Typed:
    """In a kernel, call the C function at `address` with the tuple's integers or pointers.

    Returns the function's integer or pointer, which means nothing if the function has none.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        items = [builder.extract_value(values[1], index) for index in range(len(arguments))]
        function = ir.FunctionType(ir.IntType(64), [item.type for item in items])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), items)

    return numba.types.int64(address, arguments), generate


@intrinsic
def exchange(_context: object, array: Type, index: Type, value: Type) -> Typed:
    """In a kernel, put `value` into an int64 array and return what was there, in one step that no thread can split."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        entry = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        return builder.atomic_rmw("xchg", entry, values[2], "seq_cst")

    return numba.types.int64(array, numba.types.int64, numba.types.int64), generate


class _Notice(event.Listener):
    """Says once that the wait is for the compiler."""

    given = False

    def on_start(self, happening: event.Event) -> None:
        # Numba reports the functions of every package. One that was made from text has no module.
        if not self.given and (happening.data["dispatcher"].py_func.__module__ or "").startswith("pncbf_gym."):
            self.given = True
            kept = " The result is kept for later runs." if cache_folder() else ""
            print(f"pncbf_gym is compiling its kernels, which takes some seconds.{kept}", file=sys.stderr)

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
