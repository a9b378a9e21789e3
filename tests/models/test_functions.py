"""Users' functions: whatever Python computes, the compiled code computes too, or something says why not."""

import math
import sys
import types
import warnings
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy import array, sin

from pncbf_gym import BarrierError, ModelError, PncbfWarning, SafetyFilter, System, register, train
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.compiled.derivatives import pull_back
from pncbf_gym.compiled.graph import apply
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.tracing import UserFunction

WHOLE = np.array([[0, 1], [-2, 3]])
TABLE = np.arange(12.0).reshape(3, 4) ** 2
MATRIX = np.asmatrix([[0.0, 1.0], [-1.0, 0.5]])
SETTINGS = {"gain": 2.0, "row": np.array([1.0, -1.0])}
KNOTS = [3.0, 1.0, 4.0, 1.5]


@dataclass
class Spring:
    stiffness: float

    @property
    def rate(self):
        return math.sqrt(self.stiffness)

    def force(self, p):
        return -self.stiffness * math.sin(p)

    def __call__(self, x):
        return [self.rate * x[1], self.force(x[0])]


SPRING = Spring(3.0)


def assigned(x):
    out = np.zeros(3, dtype=float)
    out[:2] = x
    out[2] += float(x[0]) ** 3
    out *= 2
    return out


def branching(x):
    if x[0] > 0 and x[1] < 0.5:
        return math.sqrt(x[0]), 1
    return (0, x[1] % 0.7) if abs(x[1]) > 1 else (min(x), max(x[0], 0.2, -x[1]))


@numba.njit
def jitted(x):
    return np.array([x[0] * x[1], 1.0])


def spd(x):
    return np.array([[2 + np.cos(x[0]), 0.3, x[1] / 9], [0.3, 0, 1], [x[1] / 9, 1, 3]])


STYLES = {
    "literal": lambda x: np.array([[0], [1 / (3 + x[0])]]),
    "imported names": lambda x: array([sin(x[0]), x[1]]),
    "zeros": assigned,
    "concatenate": lambda x: np.concatenate([x[::-1], [1], np.hstack([x[0], 2.0]), np.stack([x, x]).sum(axis=0)]),
    "whole matrix": lambda x: WHOLE @ x + x.dot(WHOLE) + np.dot(WHOLE, x),
    "np.matrix": lambda x: MATRIX * np.matrix([[x[0]], [x[1]]]) + (MATRIX @ x).T,
    "column": lambda x: WHOLE @ x.reshape(-1, 1),
    "solve": lambda x: np.linalg.solve(spd(x), [x[0], 1, x[1]]),
    "inv and det": lambda x: np.linalg.inv(spd(x)) * np.linalg.det(spd(x)),
    "norms": lambda x: [np.linalg.norm(x), np.linalg.norm(x, 1), np.linalg.norm(x, np.inf), math.hypot(*x)],
    "geometry": lambda x: np.cross([x[0], x[1], 1], np.diag([1, x[0], 2]) @ np.ones(3)) + np.outer(x, x).trace(),
    "branches": branching,
    "choices": lambda x: np.where(x > 0, x, 0.1 * x) + np.clip(x, -0.5, None) + np.sign(x) * (abs(x) > 1),
    "reductions": lambda x: [x.max(), np.min(x), x.mean(), np.sum(x**2), sum(x), np.maximum(x, 0).prod()],
    "rare functions": lambda x: [math.atan2(*x), np.arcsin(x[0] / 3), np.tanh(x[1]), np.tan(x[0] / 2), math.erf(x[0])],
    "powers": lambda x: [2 ** x[0], (x[0] + 3) ** 1.7, (x[1] + 3) ** -0.5, math.log(x[0] + 3, 10), x[0] ** -2],
    "tables": lambda x: [TABLE[int(x[0] + 1), int(x[1] + 2)], TABLE[1][int(x[1])], KNOTS[math.floor(x[0])]],
    "interp": lambda x: np.interp(x, [-1, 0, 0.5], [3, 1, 2]) + np.polyval([1, 2, 3], x),
    "dict": lambda x: SETTINGS["gain"] * SETTINGS["row"] * x,
    "object": SPRING,
    "method": lambda x: SPRING.force(x[0]),
    "partial": partial(lambda k, x: math.cos(k * x[0]), 2),
    "numba": jitted,
}


def compiled(function, x):
    return UserFunction(function, [x[:8]], [np.ones(x.shape[1])])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("style", STYLES)
def test_everyday_python_becomes_straight_code_with_the_same_values_and_derivatives(style, rng):
    function, x = STYLES[style], rng.uniform(-1.9, 1.9, (201, 2))
    user = compiled(function, x)
    assert user.traced
    expected = np.array([np.ravel(function(row)) for row in x], float)
    np.testing.assert_allclose(user.program(x), expected, rtol=1e-11, atol=1e-13)
    weights = rng.normal(size=expected.shape[1])
    gradients = Program(lambda x, _: pull_back(user(x), weights.tolist(), x), 2)(x)
    differences = [(user.program(x + step) - user.program(x - step)) @ weights / 2e-7 for step in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(gradients, np.transpose(differences), rtol=1e-5, atol=1e-5)


def test_numpy_style_compiles_to_the_very_code_of_tuples(rng):
    def arrays(x):
        out = np.zeros(2)
        out[0] = np.sin(x[1])
        return np.concatenate([out, np.array([[0, 1], [0, 0]]) @ x])

    x = rng.normal(size=(8, 2))
    assert compiled(arrays, x).program.address == compiled(lambda x: (math.sin(x[1]), 0, x[1], 0), x).program.address


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log"])
@given(st.floats(-1e6, 1e6) | st.floats(-50, 50) | st.floats(1e-300, 1e300) | st.sampled_from([np.nan, np.inf, 0.0]))
@example(5e-324)
@example(2.225073858507203e-309)
def test_the_series_agree_with_the_c_library(name, x):
    x = x % 1e6 if name in ("sin", "cos") and abs(x) > 1e6 else x
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    found = Program(lambda x, _: [apply(name, x[0])], 1)(np.array([[x]]))[0, 0]
    np.testing.assert_allclose(found, expected, rtol=2e-15, atol=1e-15 if name in ("sin", "cos") else 1e-307)


def looping(x):
    total = x[0]
    while total < 5:
        total += TABLE[0, int(abs(x[1]))] + 1
    return np.array([[total], [1]])


def cart(**changes):
    arguments = {"f": lambda x: (x[1], 0.0), "g": lambda x: (0.0, 1.0), "h": lambda x: (x[0] - 1, -x[0] - 1)}
    arguments |= {"control_limits": (-1, 1), "state_box": ([-1, -2], [1, 2]), "dt": 0.1}
    return System("Cart", **arguments | changes)


def test_a_loop_runs_in_python_with_bounds_checks_and_derivatives(rng):
    x = rng.uniform(-2, 2, (9, 2))
    user = compiled(looping, x)
    assert not user.traced
    assert "line" in user.obstacle
    np.testing.assert_allclose(user.program(x), [looping(row).ravel() for row in x])
    np.testing.assert_allclose(Program(lambda x, _: pull_back(user(x), [1, 1], x), 2)(x), [[1, 0]] * 9, atol=1e-6)
    assert np.isnan(user.program(np.array([[0.0, 1e6]]))).all()


@pytest.mark.parametrize("p", [3.0, 1e9, -1e9, 1e300])
def test_an_index_beyond_a_table_is_never_safe(p):
    system = cart(h=lambda x: max(-1.0, TABLE[0, int(x[0] + 2)] - 9))
    assert system.h([0, 0]) < 0
    assert np.isnan(system.h([p, 0])).all()


@pytest.mark.long
def test_the_filter_keeps_clear_of_the_end_of_a_table(tiny):
    depths = np.full(30, -1.0)
    system = cart(h=lambda x: (depths[int(10 * x[0] + 10)], -x[0] - 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PncbfWarning)
        safety, x = SafetyFilter(train(system, **tiny)), np.zeros(2)
    for _ in range(100):
        x = system.step(x, safety(x, 1.0)[0])
        assert system.h(x).max() <= 0


def test_an_edit_in_a_nested_module_and_a_rare_branch_is_not_served_from_the_cache(monkeypatch):
    cfg = types.ModuleType("cfg")
    cfg.params = types.ModuleType("cfg.params")
    monkeypatch.setitem(sys.modules, "cfg", cfg)
    for limit in (50.2, 49.8):
        cfg.params.LIMIT = limit
        system = cart(h=lambda x: x[0] - (cfg.params.LIMIT if x[0] > 10 else 1))
        assert system.h([50, 0])[0] == pytest.approx(50 - limit)


@pytest.mark.parametrize("where", ["array", "attribute", "item"])
@pytest.mark.parametrize("key", ["f", "h"])
def test_a_value_that_changes_after_compiling_is_followed_in_h_and_named_elsewhere(where, key):
    hazard, state, table = np.array([1.0]), types.SimpleNamespace(wall=1.0, resets=0), {"wall": 1.0, "resets": 0}

    def wall():
        return hazard[0] * state.wall * table["wall"]

    env = gym.make(register(cart(**{key: {"f": lambda x: (x[1], wall()), "h": lambda x: x[0] - wall()}[key]})))
    env.reset(seed=0)
    env.step([0.0])
    state.resets = table["resets"] = 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env.reset(options={"state": [0.25, 0]})
    assert not env.unwrapped.system.model.functions.in_python
    hazard[0], state.wall, table["wall"] = (0.5 if where == kind else 1.0 for kind in ("array", "attribute", "item"))
    if key == "h":
        assert env.step([0.0])[4]["constraint_values"] == -0.25
    else:
        name = {"array": "hazard", "attribute": "state.wall", "item": r"table\['wall'\]"}[where]
        with pytest.warns(PncbfWarning, match=f"f reads {name}, which changed.*part of the state"):
            env.reset()


def test_the_literatures_sign_is_warned_of():
    with pytest.warns(PncbfWarning, match="entry 0 of h calls only 3.*Check its sign"):
        cart(h=lambda x: x @ x - 0.08)


def test_code_that_stays_in_python_is_named_by_its_line():
    from scipy.special import j0

    with pytest.warns(PncbfWarning, match=r"f: line \d+ of test_functions.py, `.*j0\(x\[0\]\).*plain functions"):
        assert cart(f=lambda x: (x[1], j0(x[0]) if str(x) else 0)).f([0, 2]).tolist() == [2, 1]


@pytest.mark.parametrize("shape", [(2, 1), (1, 2)])
def test_f_may_be_a_column_or_a_row(shape):
    assert cart(f=lambda x: (WHOLE @ x).reshape(shape)).f([1, 1]).tolist() == [1, 1]


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e9)])
def test_systems_that_differ_in_a_limit_are_told_apart_at_any_scale(unit, offset):
    def scaled(wall=1.0, force=1.0):
        box = np.array([[-1, -2], [1, 2]]) * unit
        limits = (-unit, force * unit)
        return cart(h=lambda x: x[0] - (wall + offset) * unit, state_box=box, control_limits=limits)

    identity = Identity.of(scaled())
    identity.require_match(scaled())
    for other, what in ((scaled(wall=1.01), "limits"), (scaled(force=1.01), "control limits")):
        with pytest.raises(BarrierError, match=f"other {what}"):
            identity.require_match(other)


def test_a_step_that_rk4_cannot_resolve_is_subdivided_or_named():
    np.testing.assert_allclose(
        cart(f=lambda x: (x[1], -60 * x[1])).step([0, 1], [0]), [1 / 60, np.exp(-6)], atol=0.002 * 3
    )
    with pytest.warns(PncbfWarning, match="RK4 cannot resolve dt = 0.1"):
        cart(f=lambda x: (x[1], -1e5 * x[1])).step([0, 1], [0])


def test_a_user_env_that_overflows_says_so():
    env = gym.make(register(cart(f=lambda x: (x[1], np.exp(x[0])))))
    env.reset(options={"state": [705, 0]})
    with pytest.raises(ModelError, match="gave NaN or inf"):
        env.step([0.0])
