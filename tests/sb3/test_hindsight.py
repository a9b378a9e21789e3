"""A correction's penalty reaches a learner that relabels its steps, or the pair is refused."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import SAC, HerReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv

from pncbf_gym import InputError, SafetyFilterWrapper, VectorSafetyFilterWrapper
from pncbf_gym.sb3 import ExecutedActionReplayBuffer, SB3VecEnv, make_filtered_vec_env

DI = "pncbf_gym/DoubleIntegrator-v0"
PRICE = 3.0


class ToGoal(gym.Wrapper):
    """The double integrator, paid for being near a position."""

    def __init__(self):
        super().__init__(gym.make(DI, max_episode_steps=40))
        line = gym.spaces.Box(-np.inf, np.inf, (1,))
        self.observation_space = gym.spaces.Dict(
            observation=self.env.observation_space, achieved_goal=line, desired_goal=line
        )

    def observe(self, state):
        return {"observation": state, "achieved_goal": state[:1], "desired_goal": np.ones(1, np.float32)}

    def compute_reward(self, achieved_goal, desired_goal, info):
        return -np.abs(achieved_goal - desired_goal)[..., 0]

    def reset(self, **options):
        state, info = self.env.reset(**options)
        return self.observe(state), info

    def step(self, action):
        state, _, terminated, truncated, info = self.env.step(action)
        seen = self.observe(state)
        reward = self.compute_reward(seen["achieved_goal"], seen["desired_goal"], info)
        return seen, float(reward), terminated, truncated, info


def single_wrappers(penalty):
    return DummyVecEnv([lambda: SafetyFilterWrapper(ToGoal(), correction_penalty=penalty)] * 2)


def vector_wrapper(penalty):
    envs = gym.vector.SyncVectorEnv([ToGoal] * 2, autoreset_mode="SameStep")
    return SB3VecEnv(VectorSafetyFilterWrapper(envs, correction_penalty=penalty))


EITHER_WRAPPER = pytest.mark.parametrize("make", [single_wrappers, vector_wrapper])


def filled_buffer(envs, **options):
    model = SAC(
        "MultiInputPolicy",
        envs,
        buffer_size=400,
        learning_starts=400,
        replay_buffer_class=HerReplayBuffer,
        replay_buffer_kwargs=options,
        seed=0,
    )
    return model.learn(320).replay_buffer


def charges(batch):
    """What each sample's reward lacks of the env's own."""
    seen = batch.next_observations
    return (-(seen["achieved_goal"] - seen["desired_goal"]).abs() - batch.rewards).numpy()[:, 0]


@EITHER_WRAPPER
@pytest.mark.parametrize("penalty", [PRICE, "auto"])
def test_every_sample_carries_the_penalty_of_its_own_step(make, penalty):
    buffer = filled_buffer(make(penalty), copy_info_dict=True)
    steps = zip(buffer.actions[: buffer.pos].ravel(), buffer.infos[: buffer.pos].ravel(), strict=True)
    by_action = {action: info["penalty"] for action, info in steps}
    batch = buffer.sample(1000)
    expected = np.array([by_action[action] for action in batch.actions.numpy()[:, 0]])
    is_relabelled = batch.observations["desired_goal"].numpy()[:, 0] != 1
    assert expected[is_relabelled].any()
    np.testing.assert_allclose(charges(batch), expected, atol=1e-5)


@EITHER_WRAPPER
def test_a_buffer_that_keeps_no_infos_is_refused_only_with_a_penalty(make):
    with pytest.raises(InputError, match='"copy_info_dict": True'):
        filled_buffer(make(PRICE)).sample(10)
    np.testing.assert_allclose(charges(filled_buffer(make(0.0)).sample(100)), 0, atol=1e-6)


def test_compute_reward_repeats_the_reward_of_a_step():
    env = SafetyFilterWrapper(ToGoal(), correction_penalty=PRICE)
    env.reset(seed=0)
    for _ in range(30):
        seen, reward, _, _, info = env.step(np.ones(1, np.float32))
        assert env.compute_reward(seen["achieved_goal"], seen["desired_goal"], info) == pytest.approx(reward)
    assert info["episode_interventions"] > 0


def test_an_env_with_no_goals_gains_no_compute_reward():
    assert not SafetyFilterWrapper(gym.make(DI), correction_penalty=PRICE).has_wrapper_attr("compute_reward")


def test_a_buffer_of_executed_actions_refuses_a_penalty():
    envs = make_filtered_vec_env(DI, 2, correction_penalty=PRICE)
    with pytest.raises(InputError, match="Leave out replay_buffer_class"):
        SAC("MlpPolicy", envs, buffer_size=100, replay_buffer_class=ExecutedActionReplayBuffer).learn(10)
