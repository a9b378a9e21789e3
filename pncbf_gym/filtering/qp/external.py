"""Other libraries' solvers of: minimise |v|² / 2 + linear · v subject to matrix · v <= limits.

A kernel writes the problem into `matrix` and into rows of `exchange`. The solver writes its answer into other rows
of `exchange`, and leaves them alone if it finds none.
"""

from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import require_choice

EXCHANGE_ROWS = 4
LIMITS, LINEAR, SOLUTION, MULTIPLIERS = range(EXCHANGE_ROWS)


def require_solver(name: str) -> None:
    """Raise an error that lists the installed solvers unless `name` is one of them."""
    if name not in ("compiled", "proxqp"):
        import qpsolvers  # It imports every solver that is installed, which can take seconds.

        require_choice("solver", name, ["compiled", *qpsolvers.available_solvers])


class QpSolvers:
    """Any solver that the qpsolvers package knows by `name`."""

    tries = 1

    def __init__(self, name: str, matrix: Array, exchange: Array) -> None:
        self._name = name
        self._matrix = matrix
        self._exchange = exchange

    def solve(self, used: int, attempt: int) -> None:
        """Solve under the first `used` constraints. There is only one setting, so the `attempt` plays no part."""
        import qpsolvers
        from scipy.sparse import csc_matrix

        n = self._matrix.shape[1]
        convert = np.asarray if self._name in qpsolvers.dense_solvers else csc_matrix
        problem = qpsolvers.Problem(
            convert(np.eye(n)), self._exchange[LINEAR, :n], convert(self._matrix[:used]), self._exchange[LIMITS, :used]
        )
        options: dict[str, Any] = {}
        if self._name in ("osqp", "scs"):  # Their default tolerances are looser than the check of their answers.
            options = {"eps_abs": 1e-6, "eps_rel": 1e-6}
        try:
            solution = qpsolvers.solve_problem(problem, self._name, **options)
        except (qpsolvers.QPError, ArithmeticError, RuntimeError, ValueError):
            return
        if solution.found:
            self._exchange[SOLUTION, :n] = solution.x


class _Prepared(NamedTuple):
    """A ProxQP problem of one size. Its results and its views of the arrays are kept, since fetching them is slow."""

    problem: Any
    results: Any
    info: Any
    solved_status: object
    matrix: Array
    limits: Array
    multipliers: Array


class ProxQp:
    """ProxQP through its own interface, with a problem kept for each size. No solve starts from an earlier answer."""

    # Rows have unit length, so a stiff penalty with no preconditioner nearly always works, in half the time.
    # The second setting is slower and stricter.
    _SETTINGS = (
        {"eps_abs": 1e-5, "default_mu_in": 1e-5, "max_iter": 25, "max_iter_in": 50},
        {
            "eps_abs": 1e-7,
            "check_duality_gap": True,
            "eps_duality_gap_abs": 1e-7,
            "eps_duality_gap_rel": 0.0,
            "max_iter": 100,
            "max_iter_in": 100,
        },
    )
    tries = len(_SETTINGS)

    def __init__(self, matrix: Array, exchange: Array) -> None:
        self._matrix = matrix
        self._exchange = exchange
        self._linear = exchange[LINEAR, : matrix.shape[1]]
        self._solution = exchange[SOLUTION, : matrix.shape[1]]
        self._prepared: dict[tuple[int, int], _Prepared] = {}

    def _prepare(self, used: int, attempt: int) -> _Prepared:
        from proxsuite import proxqp

        n = len(self._linear)
        problem = proxqp.dense.QP(n, 0, used)
        for key, value in self._SETTINGS[attempt].items():
            setattr(problem.settings, key, value)
        problem.settings.initial_guess = proxqp.InitialGuess.NO_INITIAL_GUESS
        matrix = self._matrix[:used]
        limits = self._exchange[LIMITS, :used]
        no_floor = np.full(used, -np.inf)
        penalty = problem.settings.default_mu_in
        problem.init(np.eye(n), self._linear, None, None, matrix, no_floor, limits, False, None, None, penalty)
        solved = proxqp.QPSolverOutput.PROXQP_SOLVED
        multipliers = self._exchange[MULTIPLIERS, :used]
        return _Prepared(problem, problem.results, problem.results.info, solved, matrix, limits, multipliers)

    def solve(self, used: int, attempt: int) -> None:
        """Solve under the first `used` constraints, with the settings for this `attempt`."""
        if (used, attempt) not in self._prepared:
            self._prepared[used, attempt] = self._prepare(used, attempt)
        problem, results, info, solved_status, matrix, limits, multipliers = self._prepared[used, attempt]
        problem.update(None, self._linear, None, None, matrix, None, limits, False)
        problem.solve()
        if info.status == solved_status:
            self._solution[:] = results.x
            multipliers[:] = results.z
