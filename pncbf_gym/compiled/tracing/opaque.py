"""Functions that cannot be traced, as routines: compiled whole by Numba, or else called back in Python.

Neither is cached on disk, since nothing can hash all that such a function may read.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.callbacks import RowCallback
from pncbf_gym.compiled.codegen import Writer
from pncbf_gym.compiled.graph import Symbol, Value
from pncbf_gym.compiled.jit import PROGRAM
from pncbf_gym.compiled.routines import LANES, SIGNATURE, Routine
from pncbf_gym.compiled.tracing.translate import translate


def _store(value: Any, out: Any, at: int) -> int:
    """Write a number, or any nesting of tuples, lists and arrays, into `out`. Return the next index."""
    raise TypeError("only compiled code calls this")


@overload(_store, strict=False)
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
        for item in value.flat:
            at = _store(item, out, at)
        return at

    if isinstance(value, types.Number | types.Boolean):
        return number
    if isinstance(value, types.Tuple):
        return lambda value, out, at: _store(value[1:], out, _store(value[0], out, at))
    return array if isinstance(value, types.Array) else items


def through_numba(function: Callable[..., Any], widths: Sequence[int], size: int, rewrite: bool) -> Any:
    """`function` with a program's signature, on one array of all its inputs. Where it raises, the result is NaN."""
    compiled, split, total = translate(function, rewrite=rewrite), widths[0], sum(widths)
    if len(widths) == 1:
        joined = numba.njit(lambda row: compiled(row))
    else:
        joined = numba.njit(lambda row: compiled(row[:split], row[split:]))

    @numba.njit
    def attempt(row: Array, out: Array) -> bool:
        try:
            return _store(joined(row), out, 0) == size
        except Exception:
            return False

    def rows(count: int, first: Any, second: Any, parameters: Any, out: Any) -> None:
        inputs, outputs = numba.carray(first, (count, total)), numba.carray(out, (count, size))
        for n in range(count):
            if not attempt(inputs[n], outputs[n]):
                outputs[n, :] = np.nan

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return numba.cfunc(PROGRAM)(rows)


def through_python(function: Callable[..., Any], widths: Sequence[int], size: int) -> RowCallback:
    def one(row: Array) -> Any:
        try:
            return np.asarray(function(*[row[: widths[0]], row[widths[0] :]][: len(widths)]), float).reshape(size)
        except (ArithmeticError, ValueError, IndexError):  # Far outside the limits, compiled code gives NaN too.
            return np.full(size, np.nan)

    def rows(inputs: Array) -> Any:
        with np.errstate(all="ignore"):
            return [one(row) for row in inputs]

    return RowCallback(rows, (sum(widths),), size)


class OpaqueFunction(Routine):
    """The code at `owner.address`. Its derivatives are differences over a millionth of each input's `scales`.

    The owner may also have `parameters`, an address that the code is given, and its cost in `operations`.
    """

    cacheable = False

    def __init__(self, owner: Any, scales: Array, size: int) -> None:
        self.owner, self._nudges, self.n_outputs = owner, (1e-6 * scales).tolist(), size
        self.operations = getattr(owner, "operations", self.operations)

    def pull_back(self, inputs: Sequence[Value], outputs: Sequence[Value], slopes: Sequence[Value]) -> list[Value]:
        derivatives = []
        for k, nudge in enumerate(self._nudges):
            moved = (
                self([*inputs[:k], inputs[k] + nudge, *inputs[k + 1 :]]) if isinstance(inputs[k], Symbol) else outputs
            )
            derivatives.append(sum(s * (a - b) for s, a, b in zip(slopes, moved, outputs, strict=True)) / nudge)
        return derivatives

    def definition(self, name: str) -> tuple[str, set[str]]:
        writer, n_inputs, size = Writer(), len(self._nudges), self.n_outputs
        rows, results = writer.allocate("double", LANES * n_inputs), writer.allocate("double", LANES * size)
        for lane, k in np.ndindex(LANES, n_inputs):
            writer.store("double", writer.load("double", "%in", LANES * k + lane), rows, lane * n_inputs + k)
        code = writer.emit(f"inttoptr i64 {self.owner.address} to void(i64, double*, double*, i8*, double*)*")
        table = writer.emit(f"inttoptr i64 {getattr(self.owner, 'parameters', 0)} to i8*")
        writer.lines.append(
            f"call void {code}(i64 %active, double* {rows}, double* {rows}, i8* {table}, double* {results})"
        )
        for lane in range(LANES):
            row = writer.smaller(lane, writer.emit("sub i64 %active, 1"))
            row = writer.offset("double", results, writer.emit(f"mul i64 {row}, {size}"))
            for k in range(size):
                writer.store("double", writer.load("double", row, k), "%out", LANES * k + lane)
        return "\n".join(
            [f"define internal void {name}{SIGNATURE} {{", *writer.entry, *writer.lines, "ret void", "}"]
        ), set()
