import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

DI = "pncbf_gym/DoubleIntegrator-v0"
ENDING_FIRST = {"state": [[0.95, 1.0], [0.0, 0.0]]}


def test_the_vector_env_agrees_with_single_envs(env_id, system, rng):
    starts, actions = system.sample(rng, 3), rng.uniform(-1.2, 1.2, (15, 3, system.n_u))
    envs = gym.make_vec(env_id, 3, terminate_on_violation=False)
    envs.reset(options={"state": starts})
    together = [envs.step(action) for action in actions]
    for i in range(3):
        env = gym.make(env_id, terminate_on_violation=False)
        env.reset(options={"state": starts[i]})
        for action, (observations, rewards, _, _, infos) in zip(actions, together, strict=True):
            observation, reward, _, _, info = env.step(action[i])
            np.testing.assert_array_equal(observation, observations[i])
            np.testing.assert_array_equal(info["state"], infos["state"][i])
            assert (reward, info["cost"]) == (rewards[i], infos["cost"][i])


def test_next_step_ignores_the_action_after_an_end():
    envs = gym.make_vec(DI, 2)
    envs.reset(seed=0, options=ENDING_FIRST)
    assert envs.step(np.zeros((2, 1)))[2].tolist() == [True, False]
    _, rewards, terminated, _, info = envs.step([[np.nan], [0.0]])
    assert (rewards[0], terminated[0], info["cost"][0]) == (0, False, 0)
    assert abs(envs.state[0, 0]) < 0.7


def test_same_step_moves_the_last_step_into_final_info():
    envs = gym.make_vec(DI, 2, autoreset_mode=AutoresetMode.SAME_STEP)
    envs.reset(seed=0, options=ENDING_FIRST)
    observations, _, _, _, info = envs.step(np.zeros((2, 1)))
    assert info["_final_obs"].tolist() == info["final_info"]["_cost"].tolist() == [True, False]
    assert (info["final_info"]["cost"][0], info["cost"][0]) == (1, 0)
    assert info["final_obs"][0][0] == pytest.approx(1.05)
    assert abs(observations[0, 0]) < 0.7


def test_disabled_waits_for_a_masked_reset():
    envs = gym.make_vec(DI, 2, autoreset_mode=AutoresetMode.DISABLED)
    envs.reset(seed=0, options=ENDING_FIRST)
    terminated = envs.step(np.ones((2, 1)))[2]
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        envs.step(np.zeros((2, 1)))
    options, kept = {"reset_mask": terminated}, envs.state[1]
    envs.reset(options=options)
    assert "reset_mask" in options
    np.testing.assert_array_equal(envs.state[1], kept)
    assert not envs.step(np.zeros((2, 1)))[2].any()


def test_it_truncates_by_itself():
    envs = gym.make_vec(DI, 1, max_episode_steps=3)
    envs.reset(options={"state": [0, 0]})
    assert [envs.step([[0.0]])[3][0] for _ in range(4)] == [False, False, True, False]


def test_the_disturbance_is_bounded_and_persistent():
    envs = gym.make_vec(DI, 500, disturbance=0.2)
    envs.reset(seed=0, options={"state": [0, 0]})
    speeds = np.array([envs.step(np.zeros((500, 1)))[4]["state"][:, 1] for _ in range(3)])
    pushes = np.diff(speeds, axis=0) / 0.1
    np.testing.assert_allclose(abs(pushes), 0.2)
    assert 0.9 < (pushes[0] * pushes[1] > 0).mean() < 1


def test_noise_touches_the_reading_and_not_the_state():
    envs = gym.make_vec(DI, 500, sensor_noise=0.1)
    envs.reset(seed=0, options={"state": [0, 0]})
    envs.step(np.zeros((500, 1)))
    assert not envs.state.any()
    np.testing.assert_allclose(abs(envs.measured_state).max(axis=0), [0.1, 0.2], rtol=0.03)


def test_a_delayed_action_arrives_late_and_not_after_a_reset():
    env = gym.make(DI, action_delay=2)
    for _ in range(2):
        env.reset(options={"state": [0, 0]})
        assert [env.step([1.0])[4]["state"][1] for _ in range(3)] == pytest.approx([0, 0, 0.1])
