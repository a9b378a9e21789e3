"""Functions that cannot be traced, as routines. Nothing can hash all that they read, so none is cached on disk."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.callbacks import Callback, row_callback
from pncbf_gym.compiled.codegen import Writer
from pncbf_gym.compiled.graph import Symbol, Value
from pncbf_gym.compiled.routines import LANES, Routine


def through_python(function: Callable[..., object], widths: Sequence[int], size: int) -> Callback:
    """Return a program that calls a Python function on each row. A row holds the function's one or two vectors."""

    def one(row: Array) -> Array:
        vectors = [row[: widths[0]], row[widths[0] :]]
        try:
            return np.asarray(function(*vectors[: len(widths)]), float).reshape(size)
        except (ArithmeticError, ValueError, IndexError):  # Far outside the limits, compiled code gives NaN too.
            return np.full(size, np.nan)

    def rows(inputs: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            return [one(row) for row in inputs]

    return row_callback(rows, sum(widths), size)


class OpaqueFunction(Routine):
    """The code at `owner.address`. Its derivatives are differences over a millionth of each input's `scales`.

    The owner may also have `parameters`, an address that the code is given, and its cost in `operations`.
    """

    cacheable = False

    def __init__(self, owner: Any, scales: Array, size: int) -> None:
        self.owner = owner
        self._nudges = (1e-6 * scales).tolist()
        self.n_outputs = size
        self.operations = getattr(owner, "operations", self.operations)

    def pull_back(self, inputs: Sequence[Value], outputs: Sequence[Value], slopes: Sequence[Value]) -> list[Value]:
        derivatives = []
        for k, nudge in enumerate(self._nudges):
            moved = outputs
            if isinstance(inputs[k], Symbol):
                moved = self([*inputs[:k], inputs[k] + nudge, *inputs[k + 1 :]])
            derivatives.append(sum(s * (a - b) for s, a, b in zip(slopes, moved, outputs, strict=True)) / nudge)
        return derivatives

    def definition(self, name: str) -> tuple[str, set[str]]:
        writer = Writer()
        n_inputs = len(self._nudges)
        size = self.n_outputs
        rows = writer.allocate("double", LANES * n_inputs)
        results = writer.allocate("double", LANES * size)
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
        return writer.as_routine(name), set()
