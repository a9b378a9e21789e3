"""Solvers of: minimise |v - target|² subject to rows · v <= bounds and |v_j| <= 1."""

from functools import cache
from typing import Any, Protocol

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.threads import over_rows
from pncbf_gym.errors import require_choice
from pncbf_gym.filtering import active_set

# Rows arrive at unit length, so ProxQP needs no preconditioner. Both of its loops are capped.
_PROXQP_OPTIONS = {"eps_abs": 1e-6, "mu_in": 1e-7, "compute_preconditioner": False, "max_iter": 25}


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

    def __call__(self, rows: Array, bounds: Array, targets: Array) -> tuple[Array, Array]:
        count, m, n = rows.shape
        out, met = np.empty((count, n)), np.empty(count, np.bool_)
        matrix, limits = np.empty((m + 2 * n, n)), np.empty(m + 2 * n)
        for i in range(count):
            binding, attainable = active_set.standard_form(rows[i], bounds[i], matrix, limits)
            used = binding + 2 * n
            v = self._solve(matrix[:used], limits[:used], targets[i]) if attainable else None
            met[i] = v is not None
            if v is None:  # Infeasible problems are slow for general solvers, even with slack.
                v = solve_compiled(rows[i : i + 1], bounds[i : i + 1], targets[i : i + 1])[0][0]
            out[i] = v
        return out, met

    def _solve(self, matrix: Array, limits: Array, target: Array) -> Array | None:
        qpsolvers, cost, rows = _qpsolvers(), _identity(len(target)), matrix
        if self.name not in qpsolvers.dense_solvers:
            from scipy.sparse import csc_matrix

            cost, rows = csc_matrix(cost), csc_matrix(matrix)
        options = _PROXQP_OPTIONS if self.name == "proxqp" else _ACCURACY.get(self.name, {})
        try:
            solution = qpsolvers.solve_problem(qpsolvers.Problem(cost, -target, rows, limits), self.name, **options)
        except (qpsolvers.QPError, ArithmeticError, RuntimeError, ValueError):
            return None
        if solution.found and active_set.largest_excess(matrix, limits, solution.x) <= active_set.TOLERANCE:
            return np.asarray(solution.x)
        return None


# These solvers' default tolerances are looser than the check of their answers.
_ACCURACY: dict[str, dict[str, Any]] = {name: {"eps_abs": 1e-6, "eps_rel": 1e-6} for name in ("osqp", "scs")}


@cache
def _identity(size: int) -> Array:
    return np.eye(size)


@cache
def _qpsolvers() -> Any:
    import qpsolvers  # It imports every solver that is installed, which can take seconds.

    return qpsolvers


def make_solver(name: str) -> Solver:
    return solve_compiled if name == "compiled" else QpSolversSolver(name)
