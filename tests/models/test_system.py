import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest

from pncbf_gym import InputError, ModelError, PncbfWarning, System, register, train
from pncbf_gym.training.improvers.first_policy import first_policy

DRAG = 0.5


def cart(**changes):
    arguments = {
        "name": "Cart",
        "f": lambda x: np.array([x[1], -DRAG * x[1]]),
        "g": lambda x: np.array([[0], [1]]),
        "h": lambda x: np.array([x[0] - 1, -x[0] - 1]),
        "control_limits": (-0.7, 2),
        "state_box": ([-1, -2], [1, 2]),
        "dt": 0.1,
    }
    return System(**arguments | changes)


def overwrite(x):
    x[0] = 0
    return x


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x: np.zeros(3)}, r"Cart: f returns shape \(3,\).*\(2,\)"),
        ({"g": lambda x: np.ones((1, 2))}, r"Cart: g returns shape \(1, 2\).*\(2, 1\)"),
        ({"g": lambda x: np.zeros((2, 1))}, "g is zero everywhere"),
        ({"h": lambda x: np.sqrt(x)}, "Cart: h returns NaN"),
        ({"h": lambda x: x**2 + 1}, "Cart: h is nowhere safe"),
        ({"f": lambda x: x[5]}, "f raised IndexError"),
        ({"f": overwrite}, "f changes its argument"),
        ({"h": None}, "h is None"),
        ({"step": lambda x, u: u}, "step returns shape"),
        ({"control_limits": (1, -1)}, "control_limits"),
        ({"state_box": ([0, 0], [1, np.inf])}, "state_box"),
        ({"name": "my cart"}, "letters, digits"),
    ],
)
def test_a_wrong_definition_is_reported_by_name(changes, message):
    with pytest.raises(ModelError, match=message):
        cart(**changes)


def test_everyday_numpy_compiles():
    a, mass = np.array([[0.0, 1.0], [-1.0, 0.0]]), 2.0

    def friction(v):
        return np.clip(v, -0.1, 0.1)

    def g(x):
        return np.array([[0], [1 / mass]])

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        system = cart(f=lambda x: a @ x - np.array([0, friction(x[1])]), g=g, h=lambda x: abs(x[0]) - 1)
        np.testing.assert_allclose(system.f([1, 2]), [2, -1.1])
        np.testing.assert_allclose(system.g([1, 2]), [[0], [0.5]])
        np.testing.assert_allclose(system.h([3, 2]), [2])


def test_a_changed_global_is_not_served_from_the_cache(monkeypatch):
    assert cart().f([0, 1])[1] == -0.5
    monkeypatch.setitem(globals(), "DRAG", 0.25)
    assert cart().f([0, 1])[1] == -0.25


def test_uncompilable_functions_work_with_one_warning(tiny):
    table = {"drag": DRAG, "limit": 1}

    def f(x):
        return np.array([float(str(x[1])), -table["drag"] * x[1]])

    with pytest.warns(PncbfWarning, match="times slower") as caught:
        slow = cart(f=f, h=lambda x: [float(str(x[0])) - table["limit"]], horizon=4, episode_steps=8)
        np.testing.assert_allclose(slow.step([0.1, 1], [1]), cart().step([0.1, 1], [1]))
        barrier = train(slow, **tiny | {"polish_rounds": 0, "labels": 100})
    assert sum("cannot compile" in str(warning.message) for warning in caught) == 1
    assert barrier([2.0, 0.0]) > 0


def test_an_exception_in_a_python_function_is_not_swallowed():
    table = {True: 1.0}
    with pytest.warns(PncbfWarning):
        system = cart(h=lambda x: [x[0] - table[bool(x[0] < 5)]])
        system.h([0, 0])
    with pytest.raises(ModelError, match="h raised KeyError"):
        system.h([9, 0])


def test_asymmetric_limits_are_the_action_space():
    env = gym.make(register(cart()), disable_env_checker=True)
    assert -0.7 <= float(env.action_space.low[0]) < -0.69999
    assert env.action_space.high[0] == 2
    env.reset(options={"state": [0, 0]})
    np.testing.assert_allclose(env.step([-5])[4]["state"], cart().step([0, 0], [-0.7]), atol=1e-7)


def test_the_default_first_policy_stabilises():
    system, x = cart(f=lambda x: np.array([x[1], x[0]])), np.array([[0.3, 0.0]])
    policy = first_policy(system)
    for _ in range(200):
        x = system.step(x, policy(x))
    assert abs(x).max() < 1e-3


def test_a_system_pickles():
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(cart())).f([1, 2]), [2, -1])


def test_a_state_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"\(\.\.\., 2\)"):
        cart().f([1, 2, 3])
