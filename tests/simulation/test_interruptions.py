"""A filter can be pickled, and reset after a Ctrl-C."""

import pickle
import signal
import sys
from functools import partial

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from carts import Cart, wall
from gymnasium.vector import SyncVectorEnv
from simulation.helpers import assert_all_stop_at_the_wall, assert_stops_at_the_wall, declared

from pncbf_gym import SafetyFilter, SafetyFilterWrapper, VectorSafetyFilterWrapper, limits

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
ZONE = [limits.Clearance("cart", limits.Sphere([0.45, 0, 1], 0.1)), lambda x: -x[0] - 0.3]


def made(env_id):
    return partial(gym.make, env_id)


KINDS = {
    "equations": (made("pncbf_gym/DoubleIntegrator-v0"), dict),
    "traced": (made("CartPole-v1"), dict),
    "a known robot": (made("InvertedPendulum-v5"), dict),
    "copies": (Cart, lambda: {"h": lambda x: wall(x)}),
    "copies, with limits": (Cart, lambda: {"h": ZONE}),
    "declared": (Cart, lambda: {"system": declared(ZONE)}),
    "with an agent": (Cart, lambda: {"h": wall, "agent": lambda observation: np.ones(1)}),
}


@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_pickled_wrapper_goes_on_as_its_original_does(kind, is_vector):
    make, options = KINDS[kind]
    if is_vector:
        env = VectorSafetyFilterWrapper(SyncVectorEnv([make] * 2), **options())
    else:
        env = SafetyFilterWrapper(make(), **options())
    action = np.ones(env.action_space.shape, env.action_space.dtype)

    def episode(env):
        env.reset(seed=1)
        results = [env.step(action) for _ in range(20)]
        assert np.all(results[-1][-1]["episode_interventions"])
        return [result[0] for result in results]

    fresh = pickle.loads(pickle.dumps(env))
    expected = episode(env)
    used = pickle.loads(pickle.dumps(env))
    np.testing.assert_array_equal(episode(fresh), expected)
    np.testing.assert_array_equal(episode(used), expected)


def test_a_wrapper_that_is_pickled_in_mid_episode_filters_its_own_env():
    env = SafetyFilterWrapper(Cart(), h=ZONE)
    env.reset(seed=0)
    place = [env.step([1.0])[0][0] for _ in range(4)][-1]
    twin = pickle.loads(pickle.dumps(env))
    assert 0.25 < max(twin.step([1.0])[0][0] for _ in range(20)) <= 0.3
    assert env.unwrapped.data.qpos[0] == place


def test_so_can_a_bare_filter_be():
    safety = SafetyFilter(system=declared(ZONE))
    safety([0.0, 0.0], [1.0])
    twin = pickle.loads(pickle.dumps(safety))
    action, info = twin([0.24, 0.5], [1.0])
    assert info["intervened"]
    np.testing.assert_array_equal(action, safety([0.24, 0.5], [1.0])[0])


class Interrupted(Cart):
    """It raises a Ctrl-C in the middle of the first step that ends after its `deadline`."""

    deadline = np.inf

    def step(self, action):
        self.drive(action)
        mujoco.mj_step(self.model, self.data, 2)
        if self.data.time > self.deadline:
            raise KeyboardInterrupt
        mujoco.mj_step(self.model, self.data, 3)
        return self.observe(), 0.0, False, False, {}


@pytest.mark.parametrize("is_declared", [False, True], ids=["on a copy", "in the real step"])
def test_a_ctrl_c_inside_the_envs_step_is_raised_and_a_reset_recovers(is_declared):
    mj_step = mujoco.mj_step
    env = SafetyFilterWrapper(Interrupted(), **{"system": declared(ZONE)} if is_declared else {"h": ZONE})
    for steps in (0, 3, 11):
        env.reset(seed=0)
        env.unwrapped.deadline = 0.05 * steps
        with pytest.raises(KeyboardInterrupt):
            for _ in range(1 + steps):
                env.step([1.0])
        assert mujoco.mj_step is mj_step
        env.unwrapped.deadline = np.inf
        assert_stops_at_the_wall(env)


@pytest.fixture
def alarm(monkeypatch):
    """A function that has a Ctrl-C arrive after so many seconds of the processor's time.

    Python itself discards a Ctrl-C that arrives in a finaliser, as when it collects garbage. That one is sent again.
    """
    set_alarm = partial(signal.setitimer, signal.ITIMER_VIRTUAL)
    monkeypatch.setattr(sys, "unraisablehook", lambda discarded: set_alarm(0.001))
    for name in ("mj_step", "mj_step2"):  # A Ctrl-C may leave these wrapped, so they are restored after the test.
        monkeypatch.setattr(mujoco, name, getattr(mujoco, name))
    earlier = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    yield set_alarm
    set_alarm(0)
    signal.signal(signal.SIGVTALRM, earlier)


@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize("kind", ["copies, with limits", "declared"])
def test_so_is_one_that_arrives_at_any_moment(kind, is_vector, alarm, rng):
    options = KINDS[kind][1]()
    if is_vector:
        env = VectorSafetyFilterWrapper(SyncVectorEnv([Cart] * 2), **options)
        check = assert_all_stop_at_the_wall
    else:
        env = SafetyFilterWrapper(Cart(), **options)
        check = assert_stops_at_the_wall
    check(env)  # Nothing is left to compile.
    for seconds in rng.uniform(0.001, 0.02, 25):
        with pytest.raises(KeyboardInterrupt):
            alarm(seconds)
            for _ in range(50):
                check(env)
    check(env)
