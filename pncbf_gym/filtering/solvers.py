"""Solvers of: minimise |v - target|² subject to rows · v <= bounds and |v_j| <= 1."""

from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.compiled.threads import over_rows
from pncbf_gym.errors import require_choice
from pncbf_gym.filtering import active_set


class Solver(Protocol):
    def __call__(self, rows: Array, bounds: Array, targets: Array) -> tuple[Array, Array]:
        """Solve a batch: rows (N, m, n), bounds (N, m), targets (N, n), all finite.

        Return the solutions (N, n) and whether each meets its rows (N,). Where the rows cannot be met, the
        solution is the nearest miss.
        """


def solve_compiled(rows: Array, bounds: Array, targets: Array) -> tuple[Array, Array]:
    out, met = np.empty(targets.shape), np.empty(len(targets), np.bool_)
    over_rows(active_set.solve_rows, (), (rows, bounds, targets, out, met), 0.3)
    return out, met


class QpSolversSolver:
    """One problem at a time through qpsolvers. Its answer is checked before it counts as met."""

    def __init__(self, name: str) -> None:
        if name != "proxqp":
            require_choice("solver", name, ["compiled", *_qpsolvers().available_solvers])
        self.name = name

    @cached_property
    def _sparse(self) -> bool:
        return self.name not in _qpsolvers().dense_solvers

    def __call__(self, rows: Array, bounds: Array, targets: Array) -> tuple[Array, Array]:
        count, m, n = rows.shape
        out, met = np.empty((count, n)), np.empty(count, np.bool_)
        matrix, limits = np.empty((m + 2 * n, n)), np.empty(m + 2 * n)
        for i in range(count):
            used, attainable = active_set.standard_form(rows[i], bounds[i], matrix, limits)
            v = targets[i] if attainable else None
            if attainable and used:
                v = self.solve_one(matrix[:used], limits[:used], -targets[i])
            if v is not None and active_set.largest_excess(matrix[:used], limits[:used], v) <= active_set.TOLERANCE:
                out[i], met[i] = v, True
            else:  # Infeasible problems are slow for general solvers, even with slack.
                out[i], met[i] = solve_compiled(rows[i : i + 1], bounds[i : i + 1], targets[i : i + 1])[0][0], False
        return out, met

    def solve_one(self, matrix: Array, limits: Array, linear: Array) -> Array | None:
        """The unchecked minimiser of |v|² / 2 + linear · v under matrix · v <= limits, if one is found."""
        qpsolvers, cost = _qpsolvers(), _identity(len(linear))
        if self._sparse:
            from scipy.sparse import csc_matrix

            cost, matrix = csc_matrix(cost), csc_matrix(matrix)
        problem = qpsolvers.Problem(cost, linear, matrix, limits)
        attempts = _attempts(self.name)
        for options in attempts:
            try:
                solution = qpsolvers.solve_problem(problem, self.name, **options)
            except (qpsolvers.QPError, ArithmeticError, RuntimeError, ValueError):
                continue
            if solution.found and (options is attempts[-1] or _is_optimal(matrix, limits, solution.x, solution.z)):
                return solution.x
        return None


@kernel
def _is_optimal(matrix: Array, limits: Array, v: Array, multipliers: Array) -> bool:
    """Whether only the rows that v touches push on it, and none pulls. ProxQP can say "solved" without that."""
    for i in range(len(limits)):
        slack = limits[i]
        for j in range(len(v)):
            slack -= matrix[i, j] * v[j]
        if multipliers[i] < -1e-5 or min(multipliers[i], slack) > 2e-5:
            return False
    return True


@cache
def _attempts(name: str) -> list[dict[str, Any]]:
    """The solver's options, for each try at a problem."""
    if name == "proxqp":
        from proxsuite import proxqp

        # Rows have unit length, so a stiff penalty with no preconditioner nearly always works, in half the time.
        hasty = {"eps_abs": 1e-5, "mu_in": 1e-3, "compute_preconditioner": False, "max_iter": 25}
        careful = {"eps_abs": 1e-7, "check_duality_gap": True, "eps_duality_gap_abs": 1e-7, "max_iter": 100}
        return [hasty | {"initial_guess": proxqp.InitialGuess.NO_INITIAL_GUESS}, careful | {"eps_duality_gap_rel": 0.0}]
    # These two have default tolerances that are looser than the check of their answers.
    return [{"eps_abs": 1e-6, "eps_rel": 1e-6} if name in ("osqp", "scs") else {}]


@cache
def _identity(size: int) -> Array:
    return np.eye(size)


@cache
def _qpsolvers() -> Any:
    import qpsolvers  # It imports every solver that is installed, which can take seconds.

    return qpsolvers


def make_solver(name: str) -> Solver:
    return solve_compiled if name == "compiled" else QpSolversSolver(name)
