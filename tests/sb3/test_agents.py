"""Every algorithm of Stable-Baselines3 and sb3-contrib acts as it does in a loop that is written by hand."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FrameStackObservation, NormalizeObservation, RescaleAction
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from pncbf_gym import InputError, PncbfWarning, SafetyFilterWrapper, evaluate, load_barrier, train, verify
from pncbf_gym.agents.policies import resolve_agent, with_wrappers_of
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.on_model import run_episodes

DI, POLE, CART = "pncbf_gym/DoubleIntegrator-v0", "InvertedPendulum-v5", "CartPole-v1"
ON_POLICY = {"n_steps": 16, "batch_size": 16}
CONTINUOUS = {PPO: ON_POLICY, A2C: {}, TRPO: ON_POLICY, RecurrentPPO: ON_POLICY, ARS: {"n_delta": 1}}
CONTINUOUS |= {algorithm: {"buffer_size": 99} for algorithm in (SAC, TD3, DDPG, TQC, CrossQ)}
DISCRETE = {MaskablePPO: ON_POLICY, DQN: {"buffer_size": 99}, QRDQN: {"buffer_size": 99}}


@pytest.fixture(scope="module")
def systems():
    return {name: load_barrier(name).system for name in (DI, POLE, CART)}


def trained(algorithm, env_id, normalised=True, wrap=lambda env: env):
    """With random weights that make its actions depend on all that it is given."""

    def make():
        env = wrap(gym.make(env_id, max_episode_steps=20))
        return (
            ActionMasker(env, lambda env: [1, 1])
            if env_id == CART
            else RescaleAction(env, np.float32(0), np.float32(2))
        )

    envs = VecNormalize(DummyVecEnv([make])) if normalised else DummyVecEnv([make])
    kind = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    sizes = {"net_arch": [8]} | ({"lstm_hidden_size": 4} if algorithm is RecurrentPPO else {})
    model = algorithm(kind, envs, seed=0, policy_kwargs=sizes, **(CONTINUOUS | DISCRETE)[algorithm]).learn(30)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.add_(0.5 * torch.randn_like(weights))
    return model, envs


def rescaled(env_id):
    return RescaleAction(gym.make(env_id), np.float32(0), np.float32(2))


def by_hand(model, statistics, env, start):
    """The actions of one episode, in the env's units."""
    env.reset(seed=0)
    core, memory, actions = env.unwrapped, None, []
    if hasattr(core, "set_state"):
        core.set_state(*np.split(start, 2))
    else:
        core.state = start
    seen = start.astype(env.observation_space.dtype)
    for step in range(8):
        masks = {"action_masks": env.action_masks()} if isinstance(model, MaskablePPO) else {}
        action, memory = model.predict(statistics.normalize_obs(seen), memory, np.array([not step]), True, **masks)
        action = action if action.ndim == 0 else (action - 1) * env.action_space.high
        actions.append(np.ravel(action))
        seen, _, terminated, *_ = env.step(action)
        if terminated:
            break
    return np.array(actions)


@pytest.mark.filterwarnings("ignore::pncbf_gym.PncbfWarning")
@pytest.mark.parametrize("algorithm", CONTINUOUS | DISCRETE, ids=lambda algorithm: algorithm.__name__)
def test_a_model_acts_as_in_a_loop_by_hand(algorithm, systems, tmp_path):
    for env_id in [CART] if algorithm in DISCRETE else [DI, POLE]:
        (model, statistics), system = trained(algorithm, env_id), systems[env_id]
        model.save(tmp_path / "model")
        statistics.save(tmp_path / "statistics")
        real = RealEnv(gym.make_vec(env_id, 2, "sync"), system, None)
        with pytest.raises(InputError, match="trained under VecNormalize"):
            evaluate(system, agent=tmp_path / "model", episodes=2)
        for given, file in ((model, None), (tmp_path / "model", tmp_path / "statistics")):
            given = given if given is model or env_id == CART else with_wrappers_of(rescaled(env_id), given)
            agent, safety = resolve_agent(given, system, None, 0, file, real.envs), None
            if algorithm is MaskablePPO:
                safety = real.filtered(None, margin=0.5, shield=False)
            outcomes = [real.run(agent, 0, safety, episodes=5, steps=8, record=True)]
            if env_id == DI:
                agent = resolve_agent(given, system, None, 0, file)
                outcomes.append(run_episodes(system, None, agent, outcomes[0].states[0], steps=8, record=True))
            env = gym.make(env_id)
            env = env if safety is None else SafetyFilterWrapper(env, system=system, margin=0.5, shield=False)
            for outcome in outcomes:
                for row, steps in enumerate(outcome.steps):
                    expected = by_hand(model, statistics, env, outcome.states[0, row])
                    np.testing.assert_allclose(outcome.actions[:steps, row], expected, atol=2e-3)


def test_maskable_ppo_gets_the_filters_masks_and_is_never_corrected(systems):
    model = trained(MaskablePPO, CART)[0]
    results = evaluate(systems[CART], agent=model, episodes=8, steps=60)
    assert results["filtered"]["intervention_rate"] == results["filtered"]["unsafe_fraction"] == 0
    assert results["unfiltered"]["unsafe_fraction"] > 0


@pytest.mark.parametrize("algorithm", [PPO, SAC, DQN])
@pytest.mark.long
def test_a_saved_model_that_needs_no_statistics_is_not_refused(algorithm, systems, tmp_path):
    env_id = CART if algorithm is DQN else POLE
    trained(algorithm, env_id, normalised=False)[0].save(tmp_path / "model")
    options = {"episodes": 2, "samples": 8, "generations": 1, "progress": False, "shield": False}
    env = systems[CART] if env_id == CART else rescaled(env_id)
    assert evaluate(env, agent=tmp_path / "model", episodes=2, steps=5)["filtered"]["episodes"] == 2
    if env_id != CART:
        with pytest.raises(InputError, match=r"acts in Box\(0.0, 2.0.* env takes Box\(-3.0, 3.0"):
            evaluate(systems[env_id], agent=tmp_path / "model")
    if env_id == CART:
        assert verify(systems[env_id], agent=tmp_path / "model", **options)["bound"]["episodes"] == 2


def test_observation_wrappers_are_used_if_they_are_given_and_missed_if_not():
    def stacked(env):
        return FrameStackObservation(env, 3)

    model = trained(PPO, DI, False, stacked)[0]
    assert evaluate(stacked(gym.make(DI)), agent=model, episodes=2, steps=5)["filtered"]["episodes"] == 2
    with pytest.raises(InputError, match="observation wrappers"):
        evaluate(DI, agent=model)
    with pytest.warns(PncbfWarning, match="may act wrongly"):
        evaluate(DI, agent=trained(PPO, DI, False, NormalizeObservation)[0], episodes=2, steps=5)


class Smoothing:
    def __init__(self):
        self.last = 0.0

    def __call__(self, x):
        self.last = 0.8 * self.last - 0.2 * (x[0] + x[1])
        return self.last


def smoothing():
    memory = Smoothing()
    return lambda x: memory(x)


@pytest.mark.parametrize("make", [Smoothing, smoothing])
def test_a_function_with_memory_has_its_own_in_each_episode(make, systems):
    real = RealEnv(gym.make_vec(DI, 2, "sync"), system := systems[DI], None)
    outcome = real.run(resolve_agent(make(), system, None, 0), 0, episodes=5, steps=6, record=True)
    for row in range(5):
        agent = make()
        np.testing.assert_allclose(outcome.actions[:, row, 0], [agent(x) for x in outcome.states[:-1, row]])


def test_a_random_function_keeps_its_one_stream(systems, rng):
    agent = resolve_agent(lambda x: rng.uniform(-1, 1), systems[DI], None, 0)
    assert len(np.unique(run_episodes(systems[DI], None, agent, np.zeros((3, 2)), steps=4, record=True).actions)) == 12


@pytest.mark.parametrize(("algorithm", "env_id"), [(PPO, POLE), (RecurrentPPO, DI)])
@pytest.mark.long
def test_training_starts_from_a_policy_that_acts_as_the_model_does(algorithm, env_id, systems, tiny, monkeypatch):
    (model, _), system, runs = trained(algorithm, env_id), systems[env_id], []

    def learn(run):
        runs.append(run)
        return load_barrier(env_id)

    monkeypatch.setattr("pncbf_gym.training.run.Run.learn", learn)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        train(system, policy=model, **tiny | {"updates": 200, "env_steps": 9000, "backup_hidden": (32, 32)})
    real = RealEnv(gym.make_vec(env_id, 4, "sync"), system, None)
    outcome = real.run(resolve_agent(model, system, None, 0, None, real.envs), 1, episodes=40, steps=12, record=True)
    going = np.arange(len(outcome.actions))[:, None] < outcome.steps
    x, wanted = outcome.states[:-1][going], outcome.actions[going]
    # A function of the state cannot have all of a model's memory.
    assert np.abs(runs[0].policy(x) - wanted).mean() < 0.6 * np.abs(wanted - system.control_centre).mean()
