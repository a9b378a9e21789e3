import contextlib

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from pncbf_gym import InputError, SafetyFilterWrapper, System, evaluate, register, train
from pncbf_gym.agents.policies import as_policy
from pncbf_gym.sb3 import ExecutedActionReplayBuffer, SafetyCallback, SB3VecEnv, make_filtered_vec_env
from pncbf_gym.systems.catalogue import built_in

DI = "pncbf_gym/DoubleIntegrator-v0"
MAKERS = {
    "dummy": lambda: make_vec_env(DI, 2, seed=0, wrapper_class=SafetyFilterWrapper),
    "subprocess": lambda: make_vec_env(DI, 2, seed=0, wrapper_class=SafetyFilterWrapper, vec_env_cls=SubprocVecEnv),
    "normalised": lambda: VecNormalize(make_filtered_vec_env(DI, 2, seed=0)),
}


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.long
def test_ppo_and_sac_train_without_a_violation(kind, seed):
    env = MAKERS[kind]()
    for model in (
        PPO("MlpPolicy", env, n_steps=256, n_epochs=1, seed=seed),
        SAC("MlpPolicy", env, learning_starts=480, buffer_size=1000, batch_size=16, seed=seed),
    ):
        model.set_logger(logger := Logger(None, []))
        model.learn(512, callback := SafetyCallback(), log_interval=None)
        assert callback.violations == logger.name_to_value["safety/violations"] == 0
        assert 0 < logger.name_to_value["safety/intervention_rate"] < 1
        assert logger.name_to_value["safety/mean_correction"] > 0
    env.close()


def test_the_callback_counts_violations_without_a_filter(seed):
    PPO("MlpPolicy", DI, n_steps=512, n_epochs=1, seed=seed).learn(512, callback := SafetyCallback())
    assert callback.violations > 3


@pytest.mark.long
def test_ppo_learns_the_task_through_the_filter(seed):
    env = VecNormalize(make_filtered_vec_env(DI, 32, seed=seed), norm_obs=False)
    model = PPO("MlpPolicy", env, n_steps=100, batch_size=400, learning_rate=1e-3, seed=seed).learn(32_000)
    assert np.mean([episode["r"] for episode in list(model.ep_info_buffer)[-32:]]) > 60


def test_the_batched_vec_env_agrees_with_dummy_vec_env():
    batched = make_filtered_vec_env(DI, 2)
    dummy = DummyVecEnv([lambda: SafetyFilterWrapper(gym.make(DI), solver="compiled")] * 2)
    for env in (batched, dummy):
        env.unwrapped.set_options([{"state": [0.0, 0.5]}, {"state": [0.2, 0.0]}])
        env.reset()
    for _ in range(100):
        ours, theirs = (env.step(np.ones((2, 1), np.float32)) for env in (batched, dummy))
        np.testing.assert_array_equal(ours[1], theirs[1])
    assert ours[2].all()
    for key, value in theirs[3][1].items():
        assert np.array_equal(ours[3][1][key], value), key
    assert batched.get_attr("state")[1].shape == (2,)


def test_the_vec_env_needs_same_step():
    with pytest.raises(InputError, match="SameStep"):
        SB3VecEnv(gym.make_vec(DI, 2))


def test_the_buffer_stores_the_executed_action():
    env = make_filtered_vec_env(DI, 2, seed=0)
    model = SAC(
        "MlpPolicy", env, learning_starts=600, buffer_size=600, replay_buffer_class=ExecutedActionReplayBuffer, seed=0
    )
    buffer = model.learn(600, callback := SafetyCallback()).replay_buffer
    assert callback.locals["infos"][0]["episode_interventions"] > 0
    accelerations = (buffer.next_observations - buffer.observations)[..., 1] / 0.1
    np.testing.assert_allclose(buffer.actions[..., 0], accelerations, atol=1e-4)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.filterwarnings("ignore::pncbf_gym.PncbfWarning")
@pytest.mark.long
def test_a_saved_model_is_a_controller_with_its_statistics(algorithm, tmp_path, tiny, rng):
    env, system = VecNormalize(make_vec_env(DI, 2, seed=0)), built_in("DoubleIntegrator")
    options = {"n_steps": 64, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 200}
    model = algorithm("MlpPolicy", env, seed=0, **options).learn(110)
    model.save(tmp_path / "model")
    env.save(tmp_path / "statistics")
    x, files = system.sample(rng, 7), (tmp_path / "model", system, tmp_path / "statistics")
    expected = model.predict(env.normalize_obs(x.astype(np.float32)), deterministic=True)[0]
    np.testing.assert_allclose(as_policy(model, system)(x), expected, atol=1e-6)
    np.testing.assert_allclose(as_policy(*files)(x), expected, atol=1e-6)
    with pytest.raises(InputError, match="trained under VecNormalize"):
        as_policy(*files[:2])
    results = evaluate(DI, agent=files[0], vec_normalize=files[2], episodes=50)
    assert results["filtered"]["unsafe_fraction"] == 0 < results["unfiltered"]["unsafe_fraction"]
    by_file = train(DI, policy=files[0], vec_normalize=files[2], **tiny).backup(x)
    np.testing.assert_array_equal(by_file, train(DI, policy=as_policy(model, system), **tiny).backup(x))
    assert not np.array_equal(by_file, train(DI, **tiny).backup(x))


@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC, TD3, DDPG])
@pytest.mark.parametrize("steps", [12, 20])  # Within an episode, and just at its end.
def test_every_algorithm_is_an_agent_live_or_saved(algorithm, steps, tmp_path, rng):
    options = {PPO: {"n_steps": 4, "batch_size": 4, "n_epochs": 1}, A2C: {}}.get(algorithm, {"buffer_size": 50})
    env, system = SafetyFilterWrapper(gym.make(DI, max_episode_steps=10)), built_in("DoubleIntegrator")
    model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **options).learn(steps)
    model.save(tmp_path / "model")
    x = system.sample(rng, 5)
    for given in (model, tmp_path / "model"):
        np.testing.assert_allclose(as_policy(given, system)(x), model.predict(x, deterministic=True)[0], atol=1e-6)


@pytest.mark.parametrize("rescaled", [False, True])
def test_the_buffer_takes_a_wider_action_space_but_not_other_units(rescaled):
    env = gym.make(DI)
    env.action_space = gym.spaces.Box(-3, 3, (1,))
    env = SafetyFilterWrapper(env)
    env = gym.wrappers.TransformAction(env, lambda u: u / 4, env.action_space) if rescaled else env
    model = SAC("MlpPolicy", env, buffer_size=60, replay_buffer_class=ExecutedActionReplayBuffer, seed=0)
    with pytest.raises(InputError, match="action wrapper") if rescaled else contextlib.nullcontext():
        buffer = model.learn(60).replay_buffer
        accelerations = (buffer.next_observations - buffer.observations)[..., 1] / 0.1
        np.testing.assert_allclose(3 * buffer.actions[..., 0], accelerations, atol=1e-4)


def test_the_id_from_register_takes_its_system_to_worker_processes():
    options = {"control_limits": (-1, 1), "state_box": (-1, 1), "dt": 0.1}
    env_id = register(System("OnlyHere", lambda x: -x, lambda x: 1.0, lambda x: x - 2, **options))
    envs = make_vec_env(env_id, 1, vec_env_cls=SubprocVecEnv)
    assert envs.get_attr("system")[0].name == "OnlyHere"
    envs.close()
