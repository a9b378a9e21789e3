"""Other libraries' solvers of: minimise |v|² / 2 + linear · v subject to matrix · v <= limits.

A kernel writes the problem into `matrix` and into rows of `exchange`, and reads the answer from there.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import require_choice

EXCHANGE_ROWS = 4
LIMITS, LINEAR, SOLUTION, MULTIPLIERS = range(EXCHANGE_ROWS)


@cache
def _qpsolvers() -> Any:
    import qpsolvers  # It imports every solver that is installed, which can take seconds.

    return qpsolvers


def require_solver(name: str) -> None:
    if name not in ("compiled", "proxqp"):
        require_choice("solver", name, ["compiled", *_qpsolvers().available_solvers])


class _External:
    tries = 1

    def __init__(self, name: str, matrix: Array, exchange: Array) -> None:
        self._name, self._matrix, self._exchange = name, matrix, exchange
        n = matrix.shape[1]
        self._cost, self._linear, self._solution = np.eye(n), exchange[LINEAR, :n], exchange[SOLUTION, :n]

    def solve(self, used: int, attempt: int) -> None:
        """Solve the first `used` rows through qpsolvers. The solution is left alone if none is found."""
        qpsolvers, cost, matrix = _qpsolvers(), self._cost, self._matrix[:used]
        if self._name not in qpsolvers.dense_solvers:
            from scipy.sparse import csc_matrix

            cost, matrix = csc_matrix(cost), csc_matrix(matrix)
        # These two have default tolerances that are looser than the check of their answers.
        options = {"eps_abs": 1e-6, "eps_rel": 1e-6} if self._name in ("osqp", "scs") else {}
        problem = qpsolvers.Problem(cost, self._linear, matrix, self._exchange[LIMITS, :used])
        try:
            solution = qpsolvers.solve_problem(problem, self._name, **options)
        except (qpsolvers.QPError, ArithmeticError, RuntimeError, ValueError):
            return
        if solution.found:
            self._solution[:] = solution.x


class ProxQp(_External):
    """ProxQP through its own interface, with a problem kept for each size. Each solve starts afresh."""

    # Rows have unit length, so a stiff penalty with no preconditioner nearly always works, in half the time.
    _SETTINGS = (
        {"eps_abs": 1e-5, "default_mu_in": 1e-5, "max_iter": 25, "max_iter_in": 50},
        {"eps_abs": 1e-7, "check_duality_gap": True, "eps_duality_gap_abs": 1e-7, "eps_duality_gap_rel": 0.0}
        | {"max_iter": 100, "max_iter_in": 100},
    )
    tries = len(_SETTINGS)

    def __init__(self, name: str, matrix: Array, exchange: Array) -> None:
        super().__init__(name, matrix, exchange)
        self._problems: dict[tuple[int, int], tuple[Any, ...]] = {}

    @cached_property
    def _library(self) -> Any:
        from proxsuite import proxqp

        return proxqp

    @cached_property
    def _solved(self) -> Any:
        return self._library.QPSolverOutput.PROXQP_SOLVED

    def _new_problem(self, used: int, attempt: int) -> tuple[Any, ...]:
        matrix, limits = self._matrix[:used], self._exchange[LIMITS, :used]
        problem = self._library.dense.QP(len(self._linear), 0, used)
        for key, value in self._SETTINGS[attempt].items():
            setattr(problem.settings, key, value)
        problem.settings.initial_guess = self._library.InitialGuess.NO_INITIAL_GUESS
        floor, penalty = np.full(used, -np.inf), problem.settings.default_mu_in
        problem.init(self._cost, self._linear, None, None, matrix, floor, limits, False, None, None, penalty)
        return problem, problem.results, problem.results.info, matrix, limits, self._exchange[MULTIPLIERS, :used]

    def solve(self, used: int, attempt: int) -> None:
        if (used, attempt) not in self._problems:
            self._problems[used, attempt] = self._new_problem(used, attempt)
        problem, results, info, matrix, limits, multipliers = self._problems[used, attempt]
        problem.update(None, self._linear, None, None, matrix, None, limits, False)
        problem.solve()
        if info.status == self._solved:
            self._solution[:], multipliers[:] = results.x, results.z


def external_solver(name: str, matrix: Array, exchange: Array) -> _External:
    return (ProxQp if name == "proxqp" else _External)(name, matrix, exchange)
