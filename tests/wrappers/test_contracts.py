"""Envs and wrappers that are not as ours."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3 import PPO

from pncbf_gym import InputError, SafetyFilterWrapper, System, VectorSafetyFilterWrapper, compare_model
from pncbf_gym.sb3 import SafetyCallback
from pncbf_gym.systems.catalogue import built_in

DI, SYSTEM = "pncbf_gym/DoubleIntegrator-v0", built_in("DoubleIntegrator")


class Doomed(gym.Env):
    """A double integrator that starts too fast to stop, with a cost that is about something else."""

    observation_space, action_space = gym.spaces.Box(-99, 99, (2,)), gym.spaces.Box(-1, 1, (1,))

    def __init__(self, cost=0.0, six=False):
        self.cost, self.six = cost, six

    def reset(self, *, seed=None, options=None):
        self.state, self.steps = np.array([0.5, 2.0]), 0
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state, self.steps = SYSTEM.step(self.state, action), self.steps + 1
        scores = (0.0, self.cost) if self.six else (0.0,)
        return self.state.astype(np.float32), *scores, False, self.steps == 5, {"cost": self.cost}


@pytest.mark.parametrize("cost", [0.0, 7.0])
def test_violations_count_h_and_the_envs_cost_is_left_alone(cost):
    env = SafetyFilterWrapper(Doomed(cost), system=SYSTEM, safe_starts=False)
    env.reset()
    info = [env.step([1.0])[4] for _ in range(5)][-1]
    assert (info["episode_violations"], info["cost"]) == (3, cost)
    for mode in AutoresetMode:
        envs = SyncVectorEnv([lambda: Doomed(cost)] * 2, autoreset_mode=mode)
        envs = VectorSafetyFilterWrapper(envs, system=SYSTEM, safe_starts=False)
        envs.reset()
        info = [envs.step(np.ones((2, 1)))[4] for _ in range(5)][-1]
        info = info.get("final_info", info)
        assert (info["episode_violations"].tolist(), info["cost"].tolist()) == ([3, 3], [cost] * 2)
    PPO("MlpPolicy", env, n_steps=10, batch_size=10, n_epochs=1).learn(10, callback := SafetyCallback())
    assert callback.violations == 6


def test_a_step_of_six_values_works():
    env = SafetyFilterWrapper(Doomed(7.0, six=True), system=SYSTEM, safe_starts=False)
    env.reset()
    _, _, cost, _, _, info = env.step([1.0])
    assert (cost, info["executed_action"][0]) == (7, -1)
    assert compare_model(Doomed(six=True), SYSTEM, steps=12).matches


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Restarting(gym.Wrapper):
    ended = False

    def step(self, action):
        if self.ended:
            observation, info = self.env.reset()
            return observation, 0.0, False, False, info
        result = self.env.step(action)
        self.ended = result[3]
        return result


@pytest.mark.parametrize(("wrapper", "message"), [(Twice, "took 2 steps.*outside"), (Restarting, "restarted.*outside")])
def test_a_home_made_wrapper_that_changes_steps_or_episodes_is_refused_when_it_does(wrapper, message):
    env = SafetyFilterWrapper(wrapper(gym.make(DI, max_episode_steps=3)))
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        for _ in range(4):
            env.step([1.0])


@pytest.mark.parametrize("kind", ["sync", "async"])
def test_wrappers_of_the_sub_envs_are_inspected_too(kind):
    envs = gym.make_vec(DI, 1, kind, wrappers=[gym.wrappers.MaxAndSkipObservation])
    with pytest.raises(InputError, match="MaxAndSkipObservation would take several steps"):
        VectorSafetyFilterWrapper(envs)
    envs.close()


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_an_angle_that_the_env_wraps_is_no_model_error(turn):
    def wheel(speed):
        options = {"control_limits": (-1, 1), "state_box": ([-turn / 2, -2], [turn / 2, 2]), "dt": 0.1}
        return System(
            "Wheel", lambda x: (speed, np.sin(2 * np.pi * x[0] / turn)), lambda x: (0, 1), lambda x: x[1] - 9, **options
        )

    class Wrapping(Doomed):
        def step(self, action):
            self.state = true.step(self.state, action)
            self.state[0] = (self.state[0] + turn / 2) % turn - turn / 2
            return self.state.astype(np.float32), 0.0, False, False, {}

    true = wheel(turn)
    assert compare_model(Wrapping(), true, steps=30).matches
    assert compare_model(Wrapping(), wheel(1.01 * turn), steps=30).max_error[0] == pytest.approx(turn / 1000)


def test_seeds_of_none_give_fresh_starts():
    envs = gym.make_vec(DI, 2)
    starts = [
        envs.reset(seed=seeds)[0].tobytes()
        for seeds in ([None, None], [None, None], [1, None], [1, None], [1, 2], [1, 2])
    ]
    assert len(set(starts)) == 5


@pytest.mark.parametrize("kind", ["single", "vector_entry_point", "sync"])
def test_make_vec_rebuilds_the_filter_from_its_spec(kind):
    if kind == "single":
        envs = gym.make_vec(SafetyFilterWrapper(gym.make(DI), margin=0.5).spec, 2)
    else:
        envs = gym.make_vec(gym.make_vec(VectorSafetyFilterWrapper(gym.make_vec(DI, 2, kind), margin=0.5).spec).spec)
    envs.reset(seed=0)
    info = [envs.step(np.ones((2, 1), np.float32))[4] for _ in range(90)][-1]
    np.testing.assert_allclose(info["barrier_value"], -0.5, atol=0.02)
