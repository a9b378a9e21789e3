import numpy as np
import pytest
import qpsolvers
from hypothesis import assume, given
from hypothesis import strategies as st

from pncbf_gym import InputError, SafetyFilter
from pncbf_gym.filtering.qp.solvers import Solver

SOLVERS = pytest.mark.parametrize("name", ["compiled", "proxqp"])
problems = st.tuples(st.integers(1, 5), st.integers(1, 9), st.integers(0, 10**6))


def make_solver(name):
    return lambda rows, bounds, targets: Solver(name, *rows.shape[1:])(rows, bounds, targets)


def feasible(n, m, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(1, m, n))
    return rows, rows @ rng.uniform(-0.9, 0.9, n) + rng.uniform(0.02, 0.5, (1, m)), rng.uniform(-1, 1, (1, n))


@pytest.mark.parametrize("name", ["compiled", "proxqp", "clarabel"])
@given(problems)
def test_solutions_agree_with_proxqp_on_the_plain_problem(name, size):
    rows, bounds, targets = feasible(*size)
    box = np.ones(size[0])
    # Without the duality gap ProxQP can stop short of the optimum, and it calls a few feasible problems infeasible.
    options = {"eps_abs": 1e-8, "check_duality_gap": True, "eps_duality_gap_abs": 1e-8, "solver": "proxqp"}
    expected = qpsolvers.solve_qp(np.diag(box), -targets[0], rows[0], bounds[0], lb=-box, ub=box, **options)
    assume(expected is not None)
    found, met = make_solver(name)(rows, bounds, targets)
    assert met[0]
    np.testing.assert_allclose(found[0], expected, atol=1e-3 if name == "clarabel" else 5e-5)


@SOLVERS
@given(problems, st.floats(-6, 6))
def test_scaling_a_row_changes_nothing(name, size, exponent):
    rows, bounds, targets = feasible(*size)
    expected = make_solver(name)(rows, bounds, targets)[0]
    rows[0, 0] *= 10**exponent
    bounds[0, 0] *= 10**exponent
    np.testing.assert_allclose(make_solver(name)(rows, bounds, targets)[0], expected, atol=1e-5)


@SOLVERS
@pytest.mark.parametrize(
    ("rows", "bounds", "nearest", "met"),
    [
        ([[1, 0]], [-3], [-1, 0.5], False),
        ([[1, 0], [-1, 0]], [-0.2, -0.4], [0.1, 0.5], False),
        ([[0, 0]], [-1e-3], [0.5, 0.5], False),
        ([[0, 0]], [0], [0.5, 0.5], True),
        ([[1, 0], [1, 0]], [0, 0], [0, 0.5], True),
    ],
)
def test_impossible_and_degenerate_rows(name, rows, bounds, nearest, met):
    found = make_solver(name)(np.array([rows], float), np.array([bounds], float), np.full((1, 2), 0.5))
    np.testing.assert_allclose(found[0][0], nearest, atol=1e-5)
    assert found[1][0] == met


def test_an_unknown_solver_lists_the_known():
    with pytest.raises(InputError, match=r"compiled.*proxqp"):
        SafetyFilter("DoubleIntegrator", solver="simplex")


def test_a_kept_problem_remembers_nothing():
    problems, kept = [feasible(3, 5, seed) for seed in range(200)], Solver("proxqp", 5, 3)
    for problem in problems:
        np.testing.assert_array_equal(kept(*problem)[0], Solver("proxqp", 5, 3)(*problem)[0])
