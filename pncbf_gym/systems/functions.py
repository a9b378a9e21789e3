"""A system's functions, compiled at first use, and the running of kernels that call them."""

import warnings
from collections.abc import Callable
from typing import Any

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.pointers import FunctionPointer
from pncbf_gym.compiled.threads import over_rows
from pncbf_gym.errors import ModelError, PncbfWarning

# The functions that kernels call, in the order of `kernels`. They compile together, so one warning covers them.
CORE = ("f", "g", "h", "features", "step")


class FunctionTable:
    """Plain functions by name, with example states and controls on which their compiled code is checked."""

    def __init__(self, system: str, functions: dict[str, Callable[..., Any]], examples: tuple[Array, Array]) -> None:
        self._system, self.functions, self._examples = system, functions, examples
        self._pointers: dict[str, FunctionPointer] = {}
        self._in_python = False

    def pointer(self, key: str) -> FunctionPointer:
        if key not in self._pointers:
            self._compile([name for name in (*CORE, key) if name in self.functions])
        return self._pointers[key]

    def _compile(self, keys: list[str]) -> None:
        for key in keys:
            if key not in self._pointers:
                self._pointers[key] = FunctionPointer(self.functions[key], *self._examples[: 1 + (key == "step")])
        slow = [f"{key} ({pointer.failure})" for key, pointer in self._pointers.items() if pointer.failure]
        if slow and not self._in_python:
            self._in_python = True
            warnings.warn(
                f"{self._system}: Numba cannot compile {', '.join(slow)}. It runs in Python instead, which makes "
                "training and the shield some 10 to 100 times slower. To compile, use only numbers, arrays, "
                "math, NumPy and other plain functions.",
                PncbfWarning,
                stacklevel=5,
            )

    def run(self, loop: Callable[..., Any], shared: tuple[Any, ...], rows: tuple[Any, ...], cost: float) -> None:
        """`over_rows` for a kernel that calls these functions."""
        if self._in_python:
            loop(*shared, *rows)
            self.raise_pending()
        elif len(rows[0]) == 1:
            loop(*shared, *rows)
        else:
            over_rows(loop, shared, rows, cost)

    def raise_pending(self) -> None:
        """Raise what a function that runs in Python raised inside the last kernel."""
        if not self._in_python:
            return
        for key, pointer in self._pointers.items():
            error, pointer.raised = pointer.raised, None
            # Arithmetic that fails far outside the limits gives NaN, as compiled code does. NaN is unsafe.
            if error is None or isinstance(error, ArithmeticError | ValueError):
                continue
            if not isinstance(error, Exception):
                raise error
            raise ModelError(f"{self._system}: {key} raised {error!r}. Make it defined for every state.") from error

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses mean nothing in another process.
        return FunctionTable, (self._system, self.functions, self._examples)
