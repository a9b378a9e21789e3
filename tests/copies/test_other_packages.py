"""Simulators that `make test-simulators` installs. A copy must repeat 200 of their steps, grasps included."""

import gymnasium as gym
import numpy as np
import pytest
from pncbf_gym.wrappers.reader import reader_for

from pncbf_gym import System

pytestmark = pytest.mark.simulators


def meta_world():
    from metaworld.policies import SawyerPickPlaceV3Policy

    env = gym.make("Meta-World/MT1", env_name="pick-place-v3", seed=0)
    return env, lambda x, info: info.body("hand")[2] - 0.45, SawyerPickPlaceV3Policy().get_action, lambda seen: seen[6]


def grasping(offset, gain, close):
    """Go above a thing, down to it, close the gripper, and lift."""
    steps = iter(range(999))

    def act(seen):
        step = next(steps)
        aim = offset(seen) + np.array([0, 0, 0.08 if step < 20 else 0.0 if step < 55 else 0.1 * (step < 70)])
        return np.clip(gain * aim, -1, 1), close if step >= 45 else -close

    return act


def robosuite():
    import robosuite
    from robosuite.wrappers import GymWrapper

    inner = robosuite.make("Lift", "Panda", has_offscreen_renderer=False, use_camera_obs=False)

    def cube(seen):
        return inner.sim.data.body_xpos[inner.cube_body_id]

    script = grasping(lambda seen: cube(seen) - inner.sim.data.get_site_xpos("gripper0_right_grip_site"), 10, 1)

    def act(seen):
        move, grip = script(seen)
        return [*move, 0, 0, 0, grip]

    return GymWrapper(inner), lambda x, info: info.body("robot0_right_hand")[2] - 1.4, act, lambda seen: cube(seen)[2]


def fetch():
    import gymnasium_robotics  # noqa: F401

    script = grasping(lambda seen: seen["observation"][6:9], 6, -1)
    env = gym.make("FetchPickAndPlace-v4", max_episode_steps=200)
    h = lambda x, info: info.site("robot0:grip")[2] - 1.2  # noqa: E731
    return env, h, lambda seen: np.append(*script(seen)), lambda seen: seen["achieved_goal"][2]


def dm_control():
    import shimmy  # noqa: F401

    env = gym.make("dm_control/cartpole-balance-v0")
    return env, lambda x: abs(x[0]) - 1, lambda seen: env.action_space.sample(), None


def highway():
    import highway_env  # noqa: F401

    env = gym.make("highway-fast-v0", config={"duration": 200, "vehicles_count": 5})
    return env, lambda x: x[3] - 29, lambda seen: 4, None


def vehicles(env):
    return [(*each.position, each.heading, each.speed) for each in env.road.vehicles]


def place_vehicles(env, state):
    for each, (*position, heading, speed) in zip(env.road.vehicles, state, strict=True):
        each.position, each.heading, each.speed = np.array(position), heading, speed


@pytest.mark.parametrize("make", [meta_world, robosuite, fetch, dm_control, highway])
def test_a_copy_repeats_two_hundred_steps(make):
    env, h, agent, height = make()
    options = {"get_state": vehicles, "set_state": place_vehicles} if make is highway else {}
    read, seen, heights = reader_for(env, System.from_env(env, h, **options), None), env.reset(seed=1)[0], []
    env.action_space.seed(0)
    read()
    (mirror := read._mirrors[0]).begin()
    for _ in range(200):
        action = np.clip(agent(seen), -1, 1).astype(np.float32) if make is not highway else agent(seen)
        foreseen = mirror.advance(None, np.ravel(action).astype(float))[-1]
        (seen, *_), reached = read.step(env, action)
        np.testing.assert_array_equal(reached.x[0], foreseen)
        heights.append(height and height(seen))
    assert height is None or max(heights) > heights[5] + 0.04
