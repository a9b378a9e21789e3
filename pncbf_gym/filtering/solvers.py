"""Solvers of: minimise |v - target|² subject to rows · v <= bounds and |v_j| <= 1."""

from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np

from pncbf_gym.arrays import Array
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
        try:
            solution = qpsolvers.solve_problem(problem, self.name, **_options(self.name))
        except (qpsolvers.QPError, ArithmeticError, RuntimeError, ValueError):
            return None
        return solution.x if solution.found else None


@cache
def _options(name: str) -> dict[str, Any]:
    if name == "proxqp":
        from proxsuite import proxqp

        # Rows have unit length, so no preconditioner is needed. From its default first guess, ProxQP stops at a
        # feasible point short of the optimum in one problem in ten. Stiffer penalties than these do the same.
        guess = proxqp.InitialGuess.NO_INITIAL_GUESS
        return {"eps_abs": 1e-5, "mu_in": 1e-3, "initial_guess": guess, "compute_preconditioner": False, "max_iter": 25}
    # These two have default tolerances that are looser than the check of their answers.
    return {"eps_abs": 1e-6, "eps_rel": 1e-6} if name in ("osqp", "scs") else {}


@cache
def _identity(size: int) -> Array:
    return np.eye(size)


@cache
def _qpsolvers() -> Any:
    import qpsolvers  # It imports every solver that is installed, which can take seconds.

    return qpsolvers


def make_solver(name: str) -> Solver:
    return solve_compiled if name == "compiled" else QpSolversSolver(name)
