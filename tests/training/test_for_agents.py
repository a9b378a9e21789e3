"""A barrier that is trained for an agent, or grows with a learner."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from pncbf_gym import (
    InputError,
    NeuralBarrier,
    SafetyFilterWrapper,
    System,
    evaluate,
    load_barrier,
    register,
    train,
    verify,
)
from pncbf_gym.barriers.network import Network
from pncbf_gym.episodes.evaluation import replay
from pncbf_gym.sb3 import RefineCallback, SafetyCallback, make_filtered_vec_env
from pncbf_gym.training import visits
from pncbf_gym.training.improvers import by_search

pytestmark = pytest.mark.filterwarnings("ignore:The filter for")
SMALL = {"search_steps": 60_000, "value_steps": 40_000, "final_updates": 300, "batch_size": 256, "polish_rounds": 1}
SMALL |= {"hostile_episodes": 8, "episodes": 64, "final_passes": 2, "env_steps": 2000, "progress": False}
DI = "pncbf_gym/DoubleIntegrator-v0"


class Gearbox(gym.Env):
    """An unstable slider whose steering reverses in high gear. Only an exact hand gets there, as with a gait."""

    action_space, observation_space = gym.spaces.Box(-1, 1, (2,)), gym.spaces.Box(-9, 9, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform([-0.3, 0], [0.3, 0.1])
        return np.float32(self.state), {}

    def step(self, action):
        place, gear = self.state
        shift = 1 - gear if abs(action[1] - 0.375) < 1e-7 else 0.0
        self.state = np.array([1.3 * place + 0.2 * action[0] * (1 - 2 * gear), gear + shift])
        return np.float32(self.state), float(place), False, False, {}


def driver(x):
    return np.stack([-4 * x[..., 0] * np.sign(1 - 2 * x[..., 1]), 0.375 + 0 * x[..., 0]], axis=-1)


@pytest.fixture(scope="module")
def gearbox(seed):
    system = System.from_env(Gearbox(), lambda x: (x[0] - 1, -x[0] - 1), horizon=30, episode_steps=60)
    return system, train(system, seed=seed, **SMALL)


@pytest.mark.long
def test_a_barrier_that_is_trained_for_an_agent_leaves_it_alone(gearbox, seed, tmp_path):
    system, general = gearbox
    train(
        system, initial=general, agent=driver, seed=seed, output=tmp_path / "own", **SMALL | {"search_steps": 600_000}
    )
    own = load_barrier(tmp_path / "own", system)
    before, after = (evaluate(system, barrier, agent=driver, episodes=20) for barrier in (general, own))
    assert after["unfiltered"]["unsafe_fraction"] == after["filtered"]["unsafe_fraction"] == 0
    assert after["filtered"]["intervention_rate"] < 0.1 < before["filtered"]["intervention_rate"]
    assert before["filtered"]["needless_share"] == 1
    assert general.system.state_high[1] < 0.5 < 0.99 < own.system.state_high[1]
    assert evaluate(system, own, episodes=20)["filtered"]["unsafe_fraction"] == 0


@pytest.mark.long
def test_a_search_dwells_on_the_few_states_that_the_agent_survives_and_the_backup_policy_loses(gearbox, monkeypatch):
    def mostly_slow(x):  # Of 16 episodes, one changes gear, and one is lost.
        u = driver(x)
        u[1:, 1], u[1:2, 0] = 0, 1
        return u

    def search(context, network, given):
        assert np.abs(context.savable[:, 0]).max() < 0.5 < np.abs(context.given[:, 0]).max()
        assert (context.given[:, 1] > 0.9).mean() < 0.08
        assert (given[:, 1] > 0.9).mean() > 0.2
        raise KeyboardInterrupt

    monkeypatch.setattr(by_search, "search", search)
    with pytest.raises(KeyboardInterrupt):
        train(gearbox[0], initial=gearbox[1], agent=mostly_slow, **SMALL)


@pytest.mark.long
def test_where_steps_are_dear_going_on_from_a_barrier_tries_only_settings_as_careful_as_its_own(seed):
    initial = load_barrier("InvertedPendulum-v5")
    few = {"polish_rounds": 0, "value_steps": 2000, "final_updates": 1, "learning_rate": 1e-6}
    tried = train(initial.system, initial=initial, seed=seed, **SMALL | few).report["tuning"]
    assert {row["alpha"] for row in tried} == {initial.alpha}
    assert tried[0]["margin"] == initial.margin


@pytest.mark.long
def test_training_keeps_the_states_of_learners_that_ran_in_any_number_of_processes(gearbox, seed, monkeypatch):
    monkeypatch.setattr(visits, "available_cores", lambda: 1)
    alone = {state.tobytes() for state in visits.of_learners(gearbox[0], 2, 4096, seed).astype(np.float32)}
    monkeypatch.setattr(visits, "available_cores", lambda: 2)
    barrier = train(gearbox[0], learners=2, learner_steps=4096, seed=seed, **SMALL | {"polish_rounds": 0})
    assert np.mean([state.tobytes() in alone for state in barrier.record.visited]) > 0.15
    assert barrier.report["settings"]["learners"] == 2
    with pytest.raises(InputError, match="Learners need copies of an env"):
        train(DI, learners=1)


def test_a_named_agent_starts_afresh_in_each_batch_of_its_episodes():
    system, seen = load_barrier(DI).system, []
    visits.of_agent(lambda x, step: seen.append(step) or 0 * x[:, :1], system, None, load_barrier(DI), 2, 0)
    assert seen.count(0) == 3  # Alone, with noise, and behind a filter.


@pytest.mark.parametrize("world", ["model", "rough"])
@pytest.mark.long
def test_with_equations_training_starts_from_the_agents_states_too(world, tiny):
    def circling(x):  # About p = 0.5, at a distance that falls to nothing.
        return np.clip(0.5 - x[..., :1] - 2 * x[..., 1:], -1, 1)

    env = {"env": DI} if world == "model" else {"env": DI, "system": load_barrier(DI).system}
    barrier = train(
        **env, initial=DI, agent=circling, env_steps=3000, **tiny | {"polish_rounds": 0, "final_updates": 1}
    )
    assert (np.abs(barrier.record.visited - [0.5, 0]).max(axis=1) < 0.1).mean() > 0.05


def test_interventions_in_episodes_that_the_agent_would_lose_are_not_needless():
    def one_sided(x):  # From the right it drives at the wall. From the left it sways safely, but briskly.
        return np.where(x[..., :1] > 0, 1.0, np.clip(-2.5 - 5 * x[..., :1] - 3 * x[..., 1:], -1, 1))

    assert evaluate(DI, agent=lambda x: 1 + 0 * x[..., :1], episodes=20)["filtered"]["needless_share"] == 0
    mixed = evaluate(DI, agent=one_sided, episodes=60, margin=0.9)
    assert 0 < mixed["unfiltered"]["unsafe_fraction"] < 1
    assert 0 < mixed["filtered"]["needless_share"] < 1


@pytest.mark.long
def test_verify_trains_a_learner_to_break_a_simulators_filter(gearbox, seed, tmp_path):
    system, barrier = gearbox
    options = {"episodes": 2, "samples": 20, "generations": 1, "learner_steps": 4096, "seed": seed, "progress": False}
    assert verify(system, barrier, **options)["learner"] == {"steps": 4096, "failures": 0, "best_effort": 0}
    record, flat = barrier.record, [(0 * weight, bias - 20) for weight, bias in barrier.record.value.layers]
    stuck = [(0 * weight, 0 * bias) for weight, bias in record.backup.layers]  # And the value is h, to a rounding.
    idle = NeuralBarrier(replace(record, value=Network(flat, "relu"), backup=Network(stuck, "relu")), system)
    options |= {"shield": False, "margin": 0.0, "alpha": 1000.0, "failures": tmp_path / "failures"}
    report = verify(system, idle, **options)
    assert report["learner"]["failures"] > 0
    replayed = replay(system, idle, tmp_path / "failures")[report["adversary"]["failures"] :]
    assert np.mean([row["violated"] for row in replayed[: report["learner"]["failures"]]]) > 0.9
    with pytest.raises(InputError, match="Learners need copies of an env"):
        verify(DI, learner_steps=1)


@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.long
def test_a_barrier_grows_with_a_learner_that_never_breaks_a_limit(batched, seed, tmp_path):
    envs = (
        make_filtered_vec_env("CartPole-v1", 4) if batched else make_vec_env(DI, 2, wrapper_class=SafetyFilterWrapper)
    )
    small = {"search_steps": 5000, "value_steps": 5000, "final_updates": 20, "hostile_episodes": 4, "episodes": 32}
    small |= {"polish_steps": 2, "labels": 200, "updates": 5}
    callbacks = [SafetyCallback(), RefineCallback(128, tmp_path / "grown", **small)]
    first = envs.get_attr("filter")[0].barrier
    PPO("MlpPolicy", envs, n_steps=128, n_epochs=1, seed=seed).learn(512, callbacks)
    assert callbacks[0].violations == 0
    assert callbacks[1].refinements >= 1
    x = first.system.sample(np.random.default_rng(0), 8)
    for barrier in (
        load_barrier(tmp_path / "grown", first.system),
        *(each.barrier for each in envs.get_attr("filter")),
    ):
        np.testing.assert_array_equal(barrier(x), callbacks[1].barrier(x))
    assert (first(x) != callbacks[1].barrier(x)).all()
    with pytest.raises(InputError, match="needs a filtered env"):
        PPO("MlpPolicy", DI).learn(1, RefineCallback())


def test_a_barrier_that_would_end_no_rollout_is_warned_of_and_never_takes_over(monkeypatch):
    options = {"control_limits": (-1, 1), "state_box": ([0.7, -1], [1, 1]), "dt": 0.1, "horizon": 20}
    fuel = System("Burner", lambda x: (-0.002, -x[1]), lambda x: (0, 1), lambda x: -x[0], **options)  # Never at rest.
    small = {"episodes": 32, "labels": 200, "updates": 5, "final_updates": 20, "polish_steps": 2, "hostile_episodes": 4}
    with pytest.warns(UserWarning, match="does not come to rest"):
        first = train(fuel, progress=False, **small)
    first.terminal_set = first.terminal_set._replace(depth=0.25)
    envs = make_filtered_vec_env(register(fuel), 4, first)
    monkeypatch.setattr("pncbf_gym.sb3.refining._HELD_BACK", 0.0)
    PPO("MlpPolicy", envs, n_steps=32, n_epochs=1).learn(128, callback := RefineCallback(64, **small))
    assert callback.refinements == 1
    assert callback.barrier is first is envs.get_attr("filter")[0].barrier
