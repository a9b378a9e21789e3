import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from pncbf_gym import InputError, SafetyFilterWrapper

DI = "pncbf_gym/DoubleIntegrator-v0"


@pytest.mark.parametrize("wrapped", [False, True])
def test_both_checkers_pass_without_a_warning(env_id, wrapped):
    env = gym.make(env_id, render_mode="rgb_array")
    env = SafetyFilterWrapper(env) if wrapped else env.unwrapped
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(env)
        sb3_check_env(env)
    assert [str(w.message) for w in caught if "different from the unwrapped" not in str(w.message)] == []


def test_the_registered_length_is_the_systems(env_id, system):
    assert gym.spec(env_id).max_episode_steps == system.episode_steps


@pytest.mark.parametrize("terminate", [True, False])
def test_a_violation_costs_one(terminate):
    env = gym.make(DI, terminate_on_violation=terminate)
    env.reset(options={"state": [0.85, 1.0]})
    assert env.step([0.0])[4]["cost"] == 0.0
    _, _, terminated, _, info = env.step([0.0])
    assert (info["cost"], terminated) == (1.0, terminate)
    np.testing.assert_allclose(info["constraint_values"], [0.05, -2.05])


@pytest.mark.parametrize(
    ("name", "index", "middle", "edge"), [("DoubleIntegrator", 0, 0, 0.99), ("Segway", 0, 0, 1.99), ("F16", 11, 350, 9)]
)
def test_the_reward_tempts_toward_a_limit(name, index, middle, edge):
    env, rewards = gym.make(f"pncbf_gym/{name}-v0"), []
    for value in (middle, edge):
        x = (env.unwrapped.system.state_low + env.unwrapped.system.state_high) / 2
        x[index] = value
        env.reset(options={"state": x})
        rewards.append(env.step(np.zeros(env.action_space.shape))[1])
    assert rewards[1] > 3 * rewards[0] > 0


def test_the_quadcopters_earn_most_on_the_circle():
    def reward(radius, speed):
        env = gym.make("pncbf_gym/TwoQuadcopters-v0")
        env.reset(options={"state": [radius, 0.45, 0, speed, radius, -0.45, 0, speed, 9, 9, 0, 0]})
        return env.step(np.zeros(4))[1]

    assert reward(2, 0.7) > 2 * max(reward(2, 0), reward(2, -0.7), reward(0.5, 0.7))


def test_constants_change_through_make():
    env = gym.make(DI, max_acceleration=3, position_limit=5).unwrapped
    np.testing.assert_array_equal(env.g([0, 0]), [[0], [3]])
    np.testing.assert_array_equal(env.h([1, 0]), [-4, -6])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"mas": 2}, "max_acceleration"), ({"position_limit": -1}, "positive"), ({"action_delay": 0.5}, "whole number")],
)
def test_a_bad_option_names_the_remedy(options, message):
    with pytest.raises(InputError, match=message):
        gym.make(DI, **options)


def test_bad_calls_are_refused_and_leave_the_state():
    env = gym.make(DI).unwrapped
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        env.step([0.0])
    env.reset(options={"state": [0.5, 0]})
    for call in (
        lambda: env.step([np.nan]),
        lambda: env.step([0, 0]),
        lambda: env.reset(options={"state": [1, 2, 3]}),
        lambda: env.reset(options={"stat": [0, 0]}),
    ):
        with pytest.raises(InputError):
            call()
    np.testing.assert_array_equal(env.state, [0.5, 0])


def test_a_frame_shows_the_state_and_the_filters_action(env_id):
    env = SafetyFilterWrapper(gym.make(env_id, render_mode="rgb_array"))
    env.reset(seed=0)
    first = env.render()
    while not env.step(env.action_space.high)[4]["intervened"]:
        pass
    frame = env.render()
    assert (frame.shape, frame.dtype) == ((384, 512, 3), np.uint8)
    assert tuple(frame[2, 2]) != tuple(first[2, 2])
    assert (frame[40:] != first[40:]).any()


def test_human_mode_draws_in_a_window():
    import pygame

    env = gym.make(DI, render_mode="human")
    env.reset(seed=0)
    assert pygame.surfarray.array3d(pygame.display.get_surface()).std() > 10
    env.close()
    assert not pygame.display.get_init()


def test_a_fresh_process_filters_without_torch():
    program = (
        "import sys, gymnasium as gym\n"
        "env = gym.make('pncbf_gym:pncbf_gym/Segway-v0')\n"
        "from pncbf_gym import SafetyFilterWrapper, train\n"
        "env = SafetyFilterWrapper(env); env.reset(seed=0)\n"
        "print(any(env.step([1.0])[4]['intervened'] for _ in range(50)), 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["True", "False"]
