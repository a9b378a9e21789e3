"""Disturbance, noise and delay, declared or not."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

from pncbf_gym import (
    BarrierError,
    InputError,
    PncbfWarning,
    SafetyFilter,
    SafetyFilterWrapper,
    VectorSafetyFilterWrapper,
    evaluate,
    load_barrier,
    verify,
)
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.filtering.model_error.error_bounds import ErrorHistory
from pncbf_gym.filtering.model_error.estimator import Estimator
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.systems.catalogue import built_in
from pncbf_gym.systems.f16 import I_PS

DI = "pncbf_gym/DoubleIntegrator-v0"
SYSTEM = built_in("DoubleIntegrator")
TOGETHER = {"disturbance": 0.1, "sensor_noise": 0.005, "action_delay": 2}
pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")


def bang_bang(envs, steps, hold, seed=0):
    rng = np.random.default_rng(seed)
    infos = [envs.reset(seed=seed)[1]]
    for step in range(steps):
        if step % hold == 0:
            action = rng.choice([-1.0, 1.0], envs.action_space.shape)
        infos.append(envs.step(action)[4])
    return infos


def test_the_wrappers_take_the_errors_from_the_env_and_hold(env_id, system):
    envs = VectorSafetyFilterWrapper(gym.make_vec(env_id, 12, **TOGETHER))
    infos = bang_bang(envs, system.episode_steps + 5, round(1 / system.dt))
    assert envs.filter.options.items() >= TOGETHER.items()
    assert envs.filter.barrier.disturbance == 0.2
    assert not any(info["cost"].any() or info["model_error"].any() for info in infos[1:])
    assert any((info["filter_status"] == "passed").any() for info in infos[10:])


def test_single_and_sync_wrappers_declare_alike_and_pass_the_checker():
    env = SafetyFilterWrapper(gym.make(DI, **TOGETHER))
    envs = VectorSafetyFilterWrapper(gym.make_vec(DI, 2, "sync", **TOGETHER))
    assert env.filter.options == envs.filter.options == SafetyFilter("DoubleIntegrator", **TOGETHER).options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*different from the unwrapped")
        check_env(env, skip_render_check=True)
    bang_bang(env, 20, 10)
    copy = pickle.loads(pickle.dumps(env))
    np.testing.assert_array_equal(*([each.step([1.0])[0] for _ in range(20)] for each in (env, copy)))


@pytest.mark.parametrize("delay", [1, 4])
def test_a_delay_alone_costs_no_room_in_a_plain_loop_that_restarts(delay):
    env = gym.make(DI, action_delay=delay)
    safety = SafetyFilter("DoubleIntegrator", action_delay=delay)
    for _ in range(2):
        states = [env.reset(options={"state": [-0.5, 0]})[1]["state"]]
        for _ in range(60):
            states.append(env.step(safety(states[-1], 1.0)[0])[4]["state"])
        assert 0.97 < np.max(states, axis=0)[0] <= 1
    assert not safety.in_safe_set([0.8, 0.6]) and SafetyFilter("DoubleIntegrator").in_safe_set([0.8, 0.6])


def test_the_estimate_beats_the_reading_and_stays_within_its_noise(rng):
    noise = np.full(2, 0.02)
    rows = slice(None)
    estimator = Estimator(SYSTEM, 500, Uncertainty(0.0, 0 * noise, noise, 0))
    x = np.zeros((500, 2))
    for _ in range(30):
        reading = x + rng.uniform(-noise, noise, x.shape)
        u = rng.uniform(-1, 1, (500, 1))
        estimate = estimator.estimate(reading, rows)
        truth = x
        assert abs(estimate - reading).max() <= 0.02 + 1e-12
        x = SYSTEM.step(x, estimator.advance(estimate, u, rows))
    assert (estimate - truth).std() < 0.55 * (reading - truth).std()


def test_the_shield_allows_for_a_disturbance_that_switches():
    """Pushing with the velocity pumps an oscillation, which no constant push does."""
    safety = SafetyFilter("Segway", disturbance=0.2)
    x = np.zeros((4, 4))
    for step in range(500):
        action = safety(x, np.full((4, 1), (-1.0) ** (step // 100)))[0]
        x = safety.system.step(x, action + 0.2 * np.sign(x[range(4), [2, 3, 2, 3]] * [1, 1, -1, -1])[:, None])
        assert safety.system.h(x).max() <= 0


def test_a_margin_gives_room_in_the_shield_too():
    env = SafetyFilterWrapper(gym.make(DI), margin=0.4, alpha=1e3, condition="continuous")
    assert max(SYSTEM.levels(info["state"]).max() for info in bang_bang(env, 100, 30)) == pytest.approx(-0.4, abs=0.03)
    assert not env.filter.in_safe_set([0.9, 0])


def test_an_ordinary_barrier_takes_small_errors_and_refuses_large_ones_with_a_command():
    barrier = load_barrier("DoubleIntegrator")
    envs = VectorSafetyFilterWrapper(gym.make_vec(DI, 50, disturbance=0.05, sensor_noise=0.005), barrier)
    assert not any(info["cost"].any() for info in bang_bang(envs, 100, 10))
    with pytest.raises(
        BarrierError, match=r"too much(.|\n)*pncbf-gym train pncbf_gym/DoubleIntegrator-v0 .*--disturbance 0.9"
    ):
        SafetyFilter(barrier, disturbance=0.9)
    with pytest.warns(PncbfWarning, match="without being told"):
        assert evaluate(DI, barrier, episodes=20, disturbance=0.9)["filtered"]["unsafe_fraction"] > 0


@pytest.mark.parametrize("errors", [{"disturbance": -1}, {"sensor_noise": [1, 2, 3]}, {"action_delay": 0.5}])
def test_bad_errors_are_named(errors):
    with pytest.raises(InputError, match=next(iter(errors))):
        SafetyFilter("DoubleIntegrator", **errors)


def test_verify_simulates_the_errors_that_it_is_given():
    report = verify(DI, episodes=100, samples=50, generations=1, progress=False, **TOGETHER)
    assert report["bound"]["failures"] == 0
    assert "the model with the given errors" in report["bound"]["covers"]


@pytest.mark.parametrize("errors", [{"disturbance": 0.05}, {"sensor_noise": 0.005}, {"action_delay": 1}])
def test_a_wrapper_that_is_told_nothing_widens_its_room_and_narrows_it_again(errors):
    envs = VectorSafetyFilterWrapper(gym.make_vec(DI, 50, **errors), **dict.fromkeys(errors, 0))
    with pytest.warns(PncbfWarning) as given:
        infos = bang_bang(envs, 100, 10)
    assert "departs" in str(given[0].message)
    assert not any(info["cost"].any() for info in infos)
    assert min(infos[-1]["room"][0], infos[-1]["model_error"][0]) > 0
    setattr(envs.unwrapped, next(iter(errors)), 0)
    info = [envs.step(np.ones((50, 1)))[4] for _ in range(130)][-1]
    assert info["room"][0] == info["model_error"][0] == 0


@given(st.floats(1e-4, 1e-1), st.integers(0, 1000))
def test_the_monitor_tells_a_drift_from_a_noise(size, seed):
    rng = np.random.default_rng(seed)
    monitor = ErrorHistory(SYSTEM, 8, np.inf)
    for noise in np.diff(rng.uniform(-size, size, (61, 8)), axis=0):
        _, drift, bound = monitor.add(np.column_stack([np.full(8, size), noise]), slice(None))
    assert (drift[0], bound[0]) == (pytest.approx(size), 0)
    assert drift[1] < 0.03 * size < 0.9 * size < bound[1] < 1.25 * size


@pytest.mark.parametrize("state", [[1.598, 0.335, 1.7, 2.796], [1.387, 0.333, 3.017, 3.367]])
def test_an_adversary_that_the_barrier_misleads_does_not_get_a_state_certified(state):
    errors = {"disturbance": 0.1, "sensor_noise": 0.005, "action_delay": 2} if state[2] < 2 else {"disturbance": 0.2}
    safety = SafetyFilter("Segway", **errors)
    assert safety.barrier(state) > 1
    assert not safety.in_safe_set(state)


def test_under_errors_an_integrator_is_not_left_to_wind_up():
    def wound_up(**errors):
        safety = SafetyFilter("F16", **errors)
        starts = safety.system.sample_start(np.random.default_rng(0), 4)
        outcome = run_episodes(
            safety.system, safety, lambda x, step: np.tile([-0.7, 1, 0], (4, 1)), starts, record=True
        )
        return np.abs(outcome.states[..., I_PS]).max()

    assert wound_up(disturbance=0.1) < 2 < 4 < wound_up()
