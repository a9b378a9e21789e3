"""Solve the filter's QP, by the compiled solver or by another library's.

The problem is: minimise |v - target|² subject to rows · v <= bounds and |v_j| <= 1.
"""

import struct
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.callbacks import Callback
from pncbf_gym.compiled.jit import call, inner, kernel
from pncbf_gym.filtering.qp import active_set
from pncbf_gym.filtering.qp.external import EXCHANGE_ROWS, LIMITS, LINEAR, MULTIPLIERS, SOLUTION, ProxQp, QpSolvers


class CompiledSolver(NamedTuple):
    """How a kernel reaches another library's solver.

    Attributes:
        address: The address of a callback to that solver, or 0 if the compiled solver is to work alone.
        parameters: The address of the callback's own data.
        tries: How many different settings the solver can try.
        matrix: The kernel writes the rows of the constraints here.
        exchange: It holds the rest of the problem and the answer, in the rows that `external` names.
        request: The callback's argument: how many constraints are in use, and which setting to try.
    """

    address: int
    parameters: int
    tries: int
    matrix: Array
    exchange: Array
    request: Array


@inner
def _slack(solver: CompiledSolver, row: int, v: Array) -> float:
    """Return by how much v is within one constraint. It is negative if v breaks the constraint."""
    slack = solver.exchange[LIMITS, row]
    for j in range(len(v)):
        slack -= solver.matrix[row, j] * v[j]
    return slack


@inner
def _swap(values: Array, first: int, second: int) -> None:
    kept = values[first]
    values[first] = values[second]
    values[second] = kept


@inner
def _add_broken(solver: CompiledSolver, used: int, total: int, v: Array) -> int:
    """Add the constraints that v breaks to the `used` ones at the front, and return how many are then in use."""
    for row in range(used, total):
        if _slack(solver, row, v) < -1e-6:
            _swap(solver.exchange[LIMITS], used, row)
            for j in range(len(v)):
                _swap(solver.matrix[:, j], used, row)
            used += 1
    return used


@inner
def _is_acceptable(solver: CompiledSolver, used: int, answer: Array, is_last_try: bool) -> bool:
    """Check an answer against the KKT conditions of the constraints in use. On the last try, feasible is enough."""
    is_feasible = True
    is_optimal = True
    for row in range(used):
        slack = _slack(solver, row, answer)
        multiplier = solver.exchange[MULTIPLIERS, row]
        is_feasible &= -active_set.TOLERANCE <= slack < np.inf
        # ProxQP can report "solved" with a negative multiplier, or with one on a constraint that is not tight.
        is_optimal &= multiplier >= -1e-5 and min(multiplier, slack) <= 2e-5
    return is_feasible and (is_optimal or is_last_try)


@inner
def _solve_externally(solver: CompiledSolver, total: int, target: Array, out: Array) -> bool:
    """Have the other library solve under the first `total` constraints. Return whether it found a sound answer.

    Its time grows with the constraints, and few of them bind. So it first gets those that the target breaks, and those
    that the target's projection onto one of these breaks. It is asked again with any others that its answer breaks.
    """
    used = _add_broken(solver, 0, total, target)
    for row in range(used):
        for j in range(len(target)):
            out[j] = target[j] + _slack(solver, row, target) * solver.matrix[row, j]
        used = _add_broken(solver, used, total, out)
    for j in range(len(target)):
        solver.exchange[LINEAR, j] = -target[j]
        out[j] = target[j]
    attempt = 0
    while used and attempt < solver.tries:
        solver.exchange[SOLUTION, 0] = np.nan  # A solver that fails leaves this as it is.
        solver.request[0] = used
        solver.request[1] = attempt
        call(solver.address, 1, solver.request, solver.request, solver.parameters, solver.exchange)
        for j in range(len(out)):
            out[j] = solver.exchange[SOLUTION, j]
        if not _is_acceptable(solver, used, out, attempt == solver.tries - 1):
            attempt += 1
            continue
        needed = _add_broken(solver, used, total, out)
        if needed == used:
            break
        used = needed
    return attempt < solver.tries


@inner
def solve(
    solver: CompiledSolver, external: bool, rows: Array, bounds: Array, target: Array, out: Array, work: active_set.Work
) -> bool:
    """Solve one problem into `out`, and return whether that meets the constraints.

    The other library is asked if there is one and `external` is set. Where the constraints are not met, `out` is the
    compiled solver's nearest miss, since general solvers are slow on infeasible problems.
    """
    has_failed = False
    if external and solver.address:
        total, is_attainable = active_set.standard_form(rows, bounds, solver.matrix, solver.exchange[LIMITS])
        if is_attainable and _solve_externally(solver, total, target, out):
            return True
        has_failed = True
    return active_set.solve(rows, bounds, target, out, work) and not has_failed


@kernel
def _solve_rows(solver: CompiledSolver, rows: Array, bounds: Array, targets: Array, out: Array, met: Array) -> None:
    work = active_set.workspace(rows.shape[1], rows.shape[2])
    for n in range(len(rows)):
        met[n] = solve(solver, True, rows[n], bounds[n], targets[n], out[n], work)


class Solver:
    """A solver for problems of m constraints and n unknowns. Its name is "compiled", or that of one of qpsolvers."""

    def __init__(self, name: str, m: int, n: int) -> None:
        self._arguments = (name, m, n)
        self.is_external = name != "compiled"
        matrix = np.zeros((m + 2 * n, n))
        exchange = np.zeros((EXCHANGE_ROWS, len(matrix)))
        self._compiled = CompiledSolver(0, 0, 0, matrix, exchange, np.empty(2))
        if not self.is_external:
            return
        library = ProxQp(matrix, exchange) if name == "proxqp" else QpSolvers(name, matrix, exchange)

        def solve_requested(request: bytes) -> bytes:
            used, attempt = struct.unpack("2d", request)
            library.solve(int(used), int(attempt))
            return b""

        self._lock = threading.Lock()
        self._callback = Callback(solve_requested, (2,), 0)
        self._compiled = self._compiled._replace(
            address=self._callback.address, parameters=self._callback.parameters, tries=library.tries
        )

    def __reduce__(self) -> tuple[type, tuple[str, int, int]]:
        # The callback's address would mean nothing in another process, so a copy is made afresh.
        return Solver, self._arguments

    def run(self, loop: Callable[..., None], *arguments: object) -> None:
        """Call a kernel with this solver's `CompiledSolver`, followed by the `arguments`."""
        if not self.is_external:
            loop(self._compiled, *arguments)
            return
        with self._lock:  # All threads would write their problems into the same arrays.
            loop(self._compiled, *arguments)
            self._callback.raise_pending()

    def __call__(self, rows: Array, bounds: Array, targets: Array) -> tuple[Array, Array]:
        """Solve a batch of problems, given finite `rows` (N, m, n), `bounds` (N, m) and `targets` (N, n).

        Returns:
            The solutions (N, n), and whether each meets its constraints (N,).
        """
        out = np.empty(targets.shape)
        met = np.empty(len(targets), np.bool_)
        self.run(_solve_rows, *map(np.ascontiguousarray, (rows, bounds, targets)), out, met)
        return out, met
