import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from pncbf_gym import BarrierError, InputError, PncbfWarning, SafetyFilterWrapper, VectorSafetyFilterWrapper
from pncbf_gym.barriers.loading import SHIPPED
from pncbf_gym.filtering.penalty import penalty_for

DI = "pncbf_gym/DoubleIntegrator-v0"


def trajectory(env, steps=40):
    env.reset(seed=1)
    return np.array([env.step(np.ones(1, np.float32))[4]["state"] for _ in range(steps)])


def test_the_env_receives_exactly_the_executed_action(env_id, rng):
    class Spy(gym.Wrapper):
        def step(self, action):
            self.received = action.copy()
            return super().step(action)

    env = SafetyFilterWrapper(spy := Spy(gym.make(env_id)))
    env.reset(seed=0)
    action = np.ones(env.action_space.shape, np.float32)
    action.flags.writeable = False
    for _ in range(80):
        info = env.step(action)[4]
        assert spy.received.tobytes() == info["executed_action"].tobytes()
        assert spy.received in env.action_space
    assert info["episode_interventions"] > 0


def test_the_info_describes_the_state_that_was_reached():
    env = SafetyFilterWrapper(gym.make(DI), shield=False)
    assert not env.reset(options={"state": [0.9, 1.5]})[1]["in_safe_set"]
    env.reset(options={"state": [0, 0]})
    info = env.step([1.0])[4]
    assert info["barrier_value"] == env.filter.barrier(info["state"])
    assert info["in_safe_set"] is True


def test_the_penalty_is_taken_from_the_reward():
    rewards = []
    for penalty in (0, 0.5):
        env = SafetyFilterWrapper(gym.make(DI), correction_penalty=penalty)
        env.reset(options={"state": [0.3, 1.1]})
        _, reward, _, _, info = env.step([1.0])
        rewards.append(reward)
    assert rewards[0] - rewards[1] == pytest.approx(0.5 * (1 - info["executed_action"][0]))


def test_observation_wrappers_change_no_trajectory():
    expected = trajectory(SafetyFilterWrapper(gym.make(DI)))
    for env in (
        SafetyFilterWrapper(wrappers.NormalizeObservation(gym.make(DI))),
        wrappers.FrameStackObservation(SafetyFilterWrapper(gym.make(DI)), 3),
    ):
        np.testing.assert_array_equal(trajectory(env), expected)


def test_an_action_wrapper_is_refused_inside_and_works_outside():
    def rescale(env):
        return wrappers.RescaleAction(env, np.float32(0), np.float32(1))

    with pytest.raises(InputError, match=r"RescaleAction.*outside"):
        SafetyFilterWrapper(wrappers.RecordEpisodeStatistics(rescale(gym.make(DI))))
    expected = trajectory(SafetyFilterWrapper(gym.make(DI)))
    np.testing.assert_allclose(trajectory(rescale(SafetyFilterWrapper(gym.make(DI)))), expected)


def test_each_wrapper_names_the_other():
    with pytest.raises(InputError, match="Use VectorSafetyFilterWrapper"):
        SafetyFilterWrapper(gym.make_vec(DI, 2))
    with pytest.raises(InputError, match="Use SafetyFilterWrapper"):
        VectorSafetyFilterWrapper(gym.make(DI))


def test_a_step_before_reset_is_refused():
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        SafetyFilterWrapper(gym.make(DI)).step([0.0])


def test_a_used_wrapper_pickles_and_goes_on_alike():
    env = SafetyFilterWrapper(gym.make(DI))
    trajectory(env, 10)
    copy = pickle.loads(pickle.dumps(env))
    for _ in range(20):
        np.testing.assert_array_equal(copy.step([1.0])[0], env.step([1.0])[0])


def test_it_is_rebuilt_from_its_spec_through_json():
    env = SafetyFilterWrapper(gym.make(DI), SHIPPED / "DoubleIntegrator.safetensors", margin=0.3)
    rebuilt = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_array_equal(trajectory(rebuilt), trajectory(env))


def test_model_error_warns_once_unless_the_barrier_allows_for_it():
    with pytest.warns(PncbfWarning, match="departs from DoubleIntegrator's model") as caught:
        trajectory(SafetyFilterWrapper(gym.make(DI, disturbance=0.2), disturbance=0), 5)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        trajectory(SafetyFilterWrapper(gym.make(DI, disturbance=0.2), "DoubleIntegrator-robust"))


def test_the_filter_reads_the_noisy_state():
    env = SafetyFilterWrapper(gym.make(DI, sensor_noise=0.02))
    info = env.reset(seed=0)[1]
    assert (
        info["barrier_value"] == env.filter.barrier(env.unwrapped.measured_state) != env.filter.barrier(info["state"])
    )


def test_it_warns_when_no_start_is_safe():
    with pytest.warns(PncbfWarning, match="None of 1000 resets"):
        assert not SafetyFilterWrapper(gym.make(DI), shield=False, margin=5).reset(seed=0)[1]["in_safe_set"]


def test_a_foreign_env_needs_limits_that_some_backup_policy_can_keep():
    from pncbf_gym import System

    with pytest.raises(InputError, match="pass system="):
        SafetyFilterWrapper(gym.make("Pendulum-v1"))
    system = System(
        "Own", lambda x: x + 5, lambda x: x + 2, lambda x: x - 1, control_limits=(-1, 1), state_box=(0, 1), dt=0.1
    )
    with pytest.raises(BarrierError, match="No simple backup policy holds Own"):
        SafetyFilterWrapper(gym.make("Pendulum-v1"), system=system)


def test_the_automatic_penalty_rises_while_the_filter_is_needed_and_eases_after():
    def charges(scale, corrections):
        penalty = penalty_for("auto")
        return np.array([penalty(np.full(500, scale), np.full(500, size))[0] for size in corrections])

    found = charges(1.0, [1.0] * 1000 + [0.0] * 700 + [1.0, 0.01])
    assert (np.diff(found[:1000]) > 0).all() and found[999] > 10 * found[0]
    assert not found[1000:1700].any()
    assert found[0] < found[1700] < 0.7 * found[999]
    assert found[1701] > 0.25 * found[1700]
    np.testing.assert_allclose(charges(-7.0, [1.0] * 5), 7 * found[:5])
    with pytest.raises(InputError, match='Pass a number, or "auto"'):
        SafetyFilterWrapper(gym.make(DI), correction_penalty="high")
