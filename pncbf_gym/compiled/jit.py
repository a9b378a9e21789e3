"""The two ways in which the package compiles its own loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls. It is cached on disk and releases the GIL."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inner(function: Function) -> Function:
    """Compile a helper of kernels. It may not allocate, so its array views need no reference counts."""
    return cast(
        Function, numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True, _nrt=False)(function)
    )
