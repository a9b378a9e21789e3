"""Solvers of: minimise |v - target|² subject to rows · v <= bounds and |v_j| <= 1."""

import struct
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.callbacks import Callback
from pncbf_gym.compiled.jit import call, inner, kernel
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.filtering.qp import active_set
from pncbf_gym.filtering.qp.external import EXCHANGE_ROWS, LIMITS, LINEAR, MULTIPLIERS, SOLUTION, external_solver


class CompiledSolver(NamedTuple):
    """The address of a callback to another library's solver, or 0, and the arrays through which it gets a problem.

    `tries` is how many settings it has to offer. `exchange` has the rows that `external` names. The callback's one
    argument is the `request`: how many rows are in use, and which setting to try.
    """

    address: int
    parameters: int
    tries: int
    matrix: Array
    exchange: Array
    request: Array


@inner
def _slack(solver: CompiledSolver, row: int, v: Array) -> float:
    slack = solver.exchange[LIMITS, row]
    for j in range(len(v)):
        slack -= solver.matrix[row, j] * v[j]
    return slack


@inner
def _admit_broken(solver: CompiledSolver, used: int, total: int, v: Array) -> int:
    """Move the rows that v breaks up behind the first `used`, and return how many are then in front."""
    matrix, limits = solver.matrix, solver.exchange[LIMITS]
    for row in range(used, total):
        if _slack(solver, row, v) < -1e-6:
            limits[used], limits[row] = limits[row], limits[used]
            for j in range(len(v)):
                matrix[used, j], matrix[row, j] = matrix[row, j], matrix[used, j]
            used += 1
    return used


@inner
def _ask(solver: CompiledSolver, total: int, target: Array, out: Array) -> bool:
    """Have the other library solve the first `total` rows. Its answer is checked before it counts.

    Its time grows with the rows, and few of them bind. So it gets those that the target breaks, or that a step
    straight onto one of those does, and is asked again with any others that its answer breaks.
    """
    exchange, used, attempt = solver.exchange, _admit_broken(solver, 0, total, target), 0
    for row in range(used):
        for j in range(len(target)):
            out[j] = target[j] + _slack(solver, row, target) * solver.matrix[row, j]
        used = _admit_broken(solver, used, total, out)
    for j in range(len(target)):
        exchange[LINEAR, j], out[j] = -target[j], target[j]
    while used and attempt < solver.tries:
        exchange[SOLUTION, 0] = np.nan
        solver.request[0] = used
        solver.request[1] = attempt
        call(solver.address, 1, solver.request, solver.request, solver.parameters, exchange)
        for j in range(len(out)):
            out[j] = exchange[SOLUTION, j]
        feasible = optimal = True
        for row in range(used):
            slack, multiplier = _slack(solver, row, out), exchange[MULTIPLIERS, row]
            feasible &= -active_set.TOLERANCE <= slack < np.inf
            # Only the rows that the answer touches may push on it, and none pull. ProxQP can say "solved" without that.
            optimal &= multiplier >= -1e-5 and min(multiplier, slack) <= 2e-5
        if not (feasible and (optimal or attempt == solver.tries - 1)):
            attempt += 1
            continue
        before, used = used, _admit_broken(solver, used, total, out)
        if used == before:
            break
    return attempt < solver.tries


@inner
def solve(
    solver: CompiledSolver, external: bool, rows: Array, bounds: Array, target: Array, out: Array, work: active_set.Work
) -> bool:
    """Solve one problem, by the other library if there is one and `external` is set. Return whether `out` meets it.

    If not, `out` is the compiled solver's nearest miss, since infeasible problems are slow for general solvers.
    """
    failed = False
    if external and solver.address:
        total, attainable = active_set.standard_form(rows, bounds, solver.matrix, solver.exchange[LIMITS])
        if attainable and _ask(solver, total, target, out):
            return True
        failed = True
    return active_set.solve(rows, bounds, target, out, work) and not failed


@kernel
def _solve_rows(solver: CompiledSolver, rows: Array, bounds: Array, targets: Array, out: Array, met: Array) -> None:
    work = active_set.workspace(rows.shape[1], rows.shape[2])
    for n in range(len(rows)):
        met[n] = solve(solver, True, rows[n], bounds[n], targets[n], out[n], work)


class Solver(Transient):
    """ "compiled", or any qpsolvers name, for problems of `m` rows and `n` unknowns."""

    def __init__(self, name: str, m: int, n: int) -> None:
        self._name, self._size = name, (m + 2 * n, n)
        self.is_external = name != "compiled"

    @cached_property
    def _parts(self) -> tuple[CompiledSolver, Callback | None, threading.Lock]:
        matrix, exchange = np.zeros(self._size), np.zeros((EXCHANGE_ROWS, self._size[0]))
        if not self.is_external:
            return CompiledSolver(0, 0, 0, matrix, exchange, np.empty(2)), None, threading.Lock()
        other = external_solver(self._name, matrix, exchange)

        def solve_requested(request: bytes) -> bytes:
            used, attempt = struct.unpack("2d", request)
            other.solve(int(used), int(attempt))
            return b""

        callback = Callback(solve_requested, (2,), 0)
        compiled = CompiledSolver(callback.address, callback.parameters, other.tries, matrix, exchange, np.empty(2))
        return compiled, callback, threading.Lock()

    def run(self, loop: Callable[..., Any], *arguments: Any) -> None:
        """Call `loop(compiled solver, *arguments)`."""
        compiled, callback, lock = self._parts
        if callback is None:
            loop(compiled, *arguments)
            return
        with lock:  # There is one set of arrays.
            loop(compiled, *arguments)
            callback.raise_pending()

    def __call__(self, rows: Array, bounds: Array, targets: Array) -> tuple[Array, Array]:
        """Solve a batch: rows (N, m, n), bounds (N, m), targets (N, n), all finite.

        Return the solutions (N, n) and whether each meets its rows (N,).
        """
        out, met = np.empty(targets.shape), np.empty(len(targets), np.bool_)
        self.run(_solve_rows, *map(np.ascontiguousarray, (rows, bounds, targets)), out, met)
        return out, met
