"""The env is the judge: of its reports, of its own rule for a violation, and of which actions are legal."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker

from pncbf_gym import (
    Barrier,
    PncbfWarning,
    SafetyFilterWrapper,
    System,
    VectorSafetyFilterWrapper,
    compare_model,
    train,
)
from pncbf_gym.sb3 import SB3VecEnv

pytestmark = pytest.mark.filterwarnings("ignore:The filter for")
VECTORS = [(kind, mode) for kind in (SyncVectorEnv, AsyncVectorEnv) for mode in ("NextStep", "SameStep")]


class Sledge(gym.Env):
    """It reports how far it is into a snowdrift, as the int 0 if it is not. It may not push hard in the wrong half."""

    action_space, observation_space = gym.spaces.Discrete(5, start=-2), gym.spaces.Box(-99, 99, (2,))

    def __init__(self, drift=1.0, ends=False):
        self.drift, self.ends = drift, ends

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, 2)
        return np.float32(self.state), {}

    def step(self, action):
        speed = self.state[1] + 0.05 * action
        self.state = np.array([self.state[0] + 0.1 * speed, speed])
        depth = max(0, abs(self.state[0]) - self.drift)
        return np.float32(self.state), 0.0, bool(self.ends and depth > 0.1), False, {"depth": depth}


class Ruled(Sledge):
    def action_masks(self):
        return [self.state[0] < 0, True, True, True, self.state[0] > 0]


def limits(x, info):
    return info["depth"] - 0.1, x[0] - 1.05, -x[0] - 1.05


def barrier_of(env, quick):
    return train(
        System.from_env(env, limits, horizon=30, episode_steps=60),
        search_steps=40_000,
        value_steps=40_000,
        **quick | {"hostile_episodes": 8},
    )


@pytest.fixture(scope="module")
def barrier(quick):
    return barrier_of(Sledge(), quick)


@pytest.mark.parametrize(("kind", "mode"), VECTORS)
@pytest.mark.long
def test_a_report_of_any_sub_env_is_judged_and_counted_whatever_its_type(barrier, kind, mode):
    makers = [Sledge, partial(Sledge, drift=-0.3, ends=True)]  # The second is in the drift from the start.
    envs = VectorSafetyFilterWrapper(kind(makers, autoreset_mode=AutoresetMode(mode)), barrier)
    envs.reset(seed=0, options={"state": "as drawn"})
    with pytest.warns(PncbfWarning, match="broken behind the filter: Sledge's h0, by 0.[23].* began outside"):
        info = envs.step(np.zeros(2, int))[4]
    last = info.get("final_info", info)
    assert last["episode_violations"][1] == 1 > info["episode_violations"][0]
    assert last["model_error"][1] == 0  # Its own copy has foreseen it.
    envs.step(np.zeros(2, int))
    envs.close()


class Fingertip(Barrier):
    def evaluate(self, x):
        return self.system.h(x)


def fingertip_y(observations):
    """Work it out from the joints' angles. The env's own figure is of a moment before the end of its step."""
    cos, sin = observations[:, :2].T, observations[:, 2:4].T
    return 0.1 * sin[0] + 0.11 * (sin[0] * cos[1] + cos[0] * sin[1])


@pytest.fixture(scope="module")
def arm():
    return Fingertip(System.from_env(gym.make("Reacher-v5"), lambda x, info: info.body("fingertip")[1] - 0.3))


@pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
@pytest.mark.parametrize(("kind", "mode"), VECTORS)
def test_a_named_position_is_read_from_each_sub_env(arm, kind, mode, rng):
    envs = kind([partial(gym.make, "Reacher-v5", max_episode_steps=5)] * 2, autoreset_mode=AutoresetMode(mode))
    envs = VectorSafetyFilterWrapper(envs, arm, system=arm.system, shield=False)
    envs.reset(seed=0)
    for _ in range(13):
        seen, *_, info = envs.step(rng.uniform(-1, 1, (2, 2)))
        if "final_info" in info or info["_intervened"].all():
            seen, info = (np.stack(info["final_obs"]), info["final_info"]) if "final_info" in info else (seen, info)
            above_the_end = info["constraint_values"][:, 0] - (fingertip_y(seen) - 0.3)
            assert ((above_the_end > -1e-9) & (above_the_end < 0.02)).all()  # It is that of the step's worst frame.
    envs.close()


def test_a_rule_that_changes_after_wrapping_is_said_and_counted():
    env = SafetyFilterWrapper(gym.make("CartPole-v1"))
    env.unwrapped.x_threshold, terminated = 0.2, False
    env.reset(seed=0)
    with pytest.warns(PncbfWarning, match="no longer the one that the filter keeps"):
        while not terminated:
            *_, terminated, truncated, info = env.step(1)
            assert not truncated
    assert (info["episode_violations"], info["in_safe_set"], info["cost"]) == (1, False, 1)
    assert not compare_model(env.env, env.filter.system).matches


@pytest.mark.parametrize(("kind", "mode"), VECTORS)
def test_so_is_that_of_one_sub_env(kind, mode):
    envs = VectorSafetyFilterWrapper(kind([CartPoleEnv] * 2, autoreset_mode=AutoresetMode(mode)))
    envs.unwrapped.set_attr("x_threshold", [2.4, -1.0])
    envs.reset(seed=0)
    with pytest.warns(PncbfWarning, match="no longer the one"):
        info = envs.step(np.ones(2, int))[4]
    assert info.get("final_info", info)["episode_violations"].tolist() == [0, 1]
    envs.close()


def test_so_is_a_cost():
    env = SafetyFilterWrapper(gym.make("pncbf_gym/HalfCheetahVelocity-v0"))
    env.unwrapped.speed_limit = -9.0
    env.reset(seed=0)
    with pytest.warns(PncbfWarning, match="no longer the one"):
        assert env.step(np.zeros(6))[4]["episode_violations"] == 1


def test_an_h_that_reads_memory_of_the_env_follows_it():
    env = gym.make("InvertedPendulum-v5")
    box = {"control_limits": (-1, 1), "state_box": (-1, 1), "dt": 0.1}
    system = System("Reading", lambda x: -x, lambda x: 1, lambda x: x + float(env.unwrapped.data.time) - 2, **box)
    system.h([0.0])
    env.reset(seed=0)
    env.step(np.zeros(1, np.float32))
    assert system.model.follow_h()
    assert system.h([0.0]) == pytest.approx(0.04 - 2)


@pytest.mark.long
def test_the_shield_keeps_to_the_envs_own_masks(quick, rng):
    env = SafetyFilterWrapper(Ruled(), barrier_of(Ruled(), quick))
    env.reset(seed=0)
    seen = set()
    for action in rng.choice([-2, 2], 8).repeat(60):
        masks, legal = env.action_masks(), env.unwrapped.action_masks()
        assert masks.any()
        assert (masks <= legal).all()
        info = env.step(action)[4]
        assert legal[info["executed_action"] + 2]
        assert info["intervened"] != masks[action + 2]
        seen.add(info["filter_status"])
    assert info["episode_violations"] == 0
    assert "best effort" not in seen
    assert env.filter.system.step([-0.5, 0, 0], [2])[1] == 0.05  # Its rollouts, too, take the nearest legal action.
    assert compare_model(Ruled(), env.filter.system, steps=200).matches


@pytest.mark.long
def test_where_no_legal_action_is_safe_a_legal_one_acts_as_a_best_effort(barrier):
    env = SafetyFilterWrapper(ActionMasker(Sledge(), lambda env: [0, 0, 0, 1, 1]), barrier)
    env.reset(seed=0)
    infos = [env.step(-2)[4] for _ in range(30)]
    assert {info["executed_action"] for info in infos} <= {1, 2}
    assert next(info for info in infos if not info["in_safe_set"])["episode_violations"] == 0
    assert infos[-1]["filter_status"] == "best effort"
    assert env.action_masks().tolist() == [False, False, False, True, False]  # The one that would act.


@pytest.mark.long
def test_maskable_ppo_sends_no_illegal_action_to_a_vector_of_masked_envs(seed):
    def make():
        return ActionMasker(gym.make("CartPole-v1"), lambda env: [True, env.unwrapped.state[2] > 0])

    envs = VectorSafetyFilterWrapper(SyncVectorEnv([make] * 2, autoreset_mode=AutoresetMode.SAME_STEP))
    buffer = MaskablePPO("MlpPolicy", SB3VecEnv(envs), n_steps=128, n_epochs=1, seed=seed).learn(256).rollout_buffer
    leaning_back = buffer.observations[..., 2] < 0
    assert leaning_back.any()
    assert not buffer.actions[leaning_back].any()
