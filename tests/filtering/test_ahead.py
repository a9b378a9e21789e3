"""Plans that cover several steps: an agent that is asked ahead, chunks of actions, and a time budget."""

import gymnasium as gym
import numpy as np
import pytest
from carts import Cart, brake, wall
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO

from pncbf_gym import (
    InputError,
    PncbfWarning,
    SafetyFilter,
    SafetyFilterWrapper,
    VectorSafetyFilterWrapper,
    evaluate,
)
from pncbf_gym.filtering.session import Session
from pncbf_gym.plans.backup import Backup
from pncbf_gym.sb3 import make_filtered_vec_env

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
DI = "pncbf_gym/DoubleIntegrator-v0"


@pytest.fixture
def rollouts(monkeypatch):
    """The steps of each."""
    steps, roll_out = [], Backup.roll_out

    def noted(*arguments, **options):
        plans = roll_out(*arguments, **options)
        steps.extend(plans.steps.tolist())
        return plans

    monkeypatch.setattr(Backup, "roll_out", noted)
    return steps


class Wanderer:
    """It has a memory and a generator of its own, and draws from NumPy's global one too."""

    def __init__(self):
        self.rng, self.last = np.random.default_rng(0), 0.0

    def __call__(self, x):
        self.last = 0.5 * self.last + 0.05 * self.rng.normal() + 0.05 * np.random.normal()  # noqa: NPY002
        return np.float32([self.last - 2 * x[0] - x[1]])


def test_an_agent_that_is_asked_ahead_acts_as_it_does_alone_with_few_rollouts(rollouts):
    def actions(env, agent):
        np.random.seed(0)  # noqa: NPY002
        seen, sent = env.reset(seed=0)[0], []
        rollouts.clear()
        for _ in range(50):
            sent.append(agent(seen))
            seen, *_, info = env.step(sent[-1])
            assert not info.get("intervened")
        return sent

    agent = Wanderer()
    env = SafetyFilterWrapper(Cart(), h=wall, backup=brake, agent=agent)
    np.testing.assert_array_equal(actions(Cart(), Wanderer()), actions(env, agent))
    assert len(rollouts) <= 3


@pytest.mark.parametrize(("algorithm", "policy"), [(PPO, "MlpPolicy"), (RecurrentPPO, "MlpLstmPolicy")])
@pytest.mark.parametrize("kind", [None, SyncVectorEnv, AsyncVectorEnv])
def test_a_model_is_asked_ahead_on_every_kind_of_env(algorithm, policy, kind, rollouts):
    def make():
        return gym.wrappers.FrameStackObservation(Cart(), 2)

    model, options = algorithm(policy, make(), seed=0), {"h": wall, "backup": brake}
    env = SafetyFilterWrapper(make(), agent=model, **options) if kind is None else None
    env = env or VectorSafetyFilterWrapper(kind([make] * 2), agent=model, **options)
    seen, memory = env.reset(seed=0)[0], None
    rollouts.clear()
    for _ in range(40):
        action, memory = model.predict(seen, memory, deterministic=True)
        seen = env.step(action)[0]
    env.close()
    assert len(rollouts) <= 3 * (1 if kind is None else 2)


@pytest.mark.parametrize("how", ["another action", "a shove", "a force"])
def test_a_step_that_leaves_the_plan_is_checked_as_any_other(how, rollouts):
    def agent(x):
        return np.float32([1.5 * (0.25 - x[0]) - x[1]])

    env = SafetyFilterWrapper(Cart(), h=wall, backup=lambda x: np.clip([-9 * x[0] - 2 * x[1]], -1, 1), agent=agent)
    seen, data = env.reset(seed=0)[0], env.unwrapped.data
    for _ in range(5):
        seen = env.step(agent(seen))[0]
    rollouts.clear()
    data.qvel[0] += 0.5 * (how == "a shove")
    data.qfrc_applied[0] = 2.0 * (how == "a force")
    for step in range(40):
        seen, *_, info = env.step([1.0] if how == "another action" else agent(seen))
        assert rollouts
        assert (seen[0] <= 0.3, info["filter_status"] != "best effort") == (True, True), step


def test_an_agent_that_would_break_a_limit_does_not_and_a_wrong_one_is_told_of():
    env = SafetyFilterWrapper(gym.make(DI), agent=lambda x: 1.0)
    env.reset(seed=0)
    assert 0.9 < max(env.step([1.0])[4]["state"][0] for _ in range(90)) <= 1
    env = SafetyFilterWrapper(gym.make(DI, max_episode_steps=-1), agent=lambda x: -x[0] - x[1])
    env.reset(seed=0, options={"state": [0, 0]})
    with pytest.warns(PncbfWarning, match="not those that agent= gives"):
        for step in range(90):
            env.step([0.01 * (-1) ** step])


@pytest.fixture(scope="module", params=["equations", "copies", "engine"])
def filtered(request):
    if request.param == "copies":
        return SafetyFilterWrapper(Cart(), h=wall, backup=brake)
    return SafetyFilterWrapper(gym.make(DI if request.param == "equations" else "InvertedPendulum-v5"))


@settings(max_examples=8)
@given(seed=st.integers(0, 999), size=st.sampled_from([1e-3, 0.3, 3.0]), length=st.integers(1, 16))
def test_a_filtered_chunk_is_stepped_with_no_change_and_ends_in_the_safe_set(filtered, seed, size, length):
    filtered.reset(seed=seed)
    rng, core = np.random.default_rng(seed), filtered.filter.core
    for _ in range(2):
        chunk = (size * rng.uniform(-0.2, 1, (length, 1))).clip(-1, 1)
        actions, info = filtered.filter_chunk(chunk)
        np.testing.assert_array_equal(actions[~info["intervened"]], chunk[~info["intervened"]])
        assert [name is not None for name in info["limit"]] == info["intervened"].tolist()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(type(core.planner), "plan", None)
            infos = [filtered.step(action)[4] for action in actions]
        assert (infos[-1]["episode_interventions"], infos[-1]["episode_violations"]) == (0, 0)
    assert filtered._supervisor.assess()[1][0]


def test_a_safe_chunk_returns_whole_even_if_it_passes_where_the_backup_could_not_take_over():
    env = SafetyFilterWrapper(Cart(), h=wall, backup=lambda x: [0.0])
    env.reset(seed=0)
    chunk = np.float32([[1.0]] * 5 + [[-1.0]] * 3)
    assert env.filter_chunk(chunk[:5])[1]["intervened"].any()
    assert env.filter_chunk(chunk)[0].tobytes() == chunk.tobytes()


def test_a_long_safe_chunk_takes_one_rollout_and_its_steps_take_none(rollouts):
    (env := SafetyFilterWrapper(Cart(), h=wall, backup=brake)).reset(seed=0)
    rollouts.clear()
    actions = env.filter_chunk(np.zeros((2 * env.filter.system.horizon, 1)))[0]
    assert not any(env.step(action)[4]["intervened"] for action in actions)
    assert len(rollouts) == 1


def test_chunks_of_a_batch_and_their_mistakes():
    chunks, states = np.ones((2, 12, 1)) * [[[0.01]], [[1.0]]], [[0.0, 0.0], [0.5, 0.3]]
    actions, info = (safety := SafetyFilter("DoubleIntegrator")).filter_chunk(states, chunks)
    assert info["intervened"].any(axis=1).tolist() == [False, True]
    np.testing.assert_allclose(safety.filter_chunk(states[1], chunks[1])[0], actions[1], atol=1e-3)
    (envs := make_filtered_vec_env(DI, 2)).reset()
    assert envs.filter_chunk(chunks)[0].shape == chunks.shape
    (env := SafetyFilterWrapper(gym.make(DI))).reset(seed=0)
    for call in (lambda: envs.step(chunks), lambda: env.step(chunks[0]), lambda: safety(states[0], chunks[0])):
        with pytest.raises(InputError, match="filter_chunk"):
            call()
    with pytest.raises(InputError, match="k actions"):
        env.filter_chunk(np.empty((0, 1)))


@pytest.mark.parametrize("env_id", [DI, "InvertedPendulum-v5"])
def test_safety_does_not_depend_on_the_clock(env_id, rng, monkeypatch):
    monkeypatch.setattr("pncbf_gym.filtering.shield.budget._STARVED_CALLS", 1000)
    env = SafetyFilterWrapper(gym.make(env_id, max_episode_steps=-1), time_budget=60.0)
    env.reset(seed=0)
    for step in range(300):
        is_late = step > 200 or rng.random() < 0.5
        env.filter.budget.seconds = 1e-12 if is_late else 60.0
        *_, terminated, _, info = env.step(env.action_space.high)
        assert not terminated
        assert info["filter_status"] != "best effort"
        assert info["out_of_time"] == is_late or not info["intervened"]
    assert (info["filter_status"], info["out_of_time"], info["episode_violations"]) == ("backup", True, 0)


def test_evaluate_can_ask_its_agent_ahead(monkeypatch):
    lengths, commit = [], Session.commit
    monkeypatch.setattr(Session, "commit", lambda *given: lengths.append(len(given[2])) or commit(*given))
    result = evaluate(DI, agent=lambda x: -0.1 * x[0] - x[1], look_ahead=True, episodes=2, time_budget=60.0)
    assert (result["filtered"]["unsafe_fraction"], max(lengths) > 50) == (0, True)
