"""Simulators that `make test-simulators` installs, as they come. A copy must repeat their steps, grasps included."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from pncbf_gym import SafetyFilterWrapper, System
from pncbf_gym.generators import borrowed_globals
from pncbf_gym.simulation.snapshot import Copy, Snapshot

pytestmark = pytest.mark.simulators
CAMERA = {"camera_heights": 32, "camera_widths": 48, "camera_depths": True}


def meta_world():
    from metaworld.policies import SawyerPickPlaceV3Policy

    env = gym.make("Meta-World/MT1", env_name="pick-place-v3", seed=0)
    return env, lambda x, info: info.body("hand")[2] - 0.45, SawyerPickPlaceV3Policy().get_action, lambda seen: seen[6]


def grasping(offset, gain, close):
    """Go above a thing, down to it, close the gripper, and lift."""
    steps = itertools.count()

    def act(seen):
        step = next(steps)
        height = np.select([step < 20, step < 55, step < 70], [0.08, 0.0, 0.1])
        aim = offset(seen) + np.array([0, 0, height])
        return np.clip(gain * aim, -1, 1), close if step >= 45 else -close

    return act


def lift(has_camera=False):
    import robosuite

    return robosuite.make("Lift", "Panda", has_offscreen_renderer=has_camera, use_camera_obs=has_camera, **CAMERA)


def above_the_table(x, info):
    return info.body("robot0_right_hand")[2] - 1.4


def robosuite():
    from robosuite.wrappers import GymWrapper

    inner = lift()

    def cube(seen):
        return inner.sim.data.body_xpos[inner.cube_body_id]

    script = grasping(lambda seen: cube(seen) - inner.sim.data.get_site_xpos("gripper0_right_grip_site"), 10, 1)

    def act(seen):
        move, grip = script(seen)
        return [*move, 0, 0, 0, grip]

    return GymWrapper(inner), above_the_table, act, lambda seen: cube(seen)[2]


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
        each.position = np.array(position)
        each.heading = heading
        each.speed = speed


def gym_hil(has_camera=False):
    import gym_hil  # noqa: F401

    env = gym.make("gym_hil/PandaPickCube-v0", image_obs=has_camera, max_episode_steps=200)
    return env, lambda x, info: info.site("pinch")[2] - 0.45, lambda seen: env.action_space.sample(), None


def aloha():
    import gym_aloha.constants

    pose = np.float32(np.delete(gym_aloha.constants.START_ARM_POSE, [7, 15]))
    env = gym.make("gym_aloha/AlohaTransferCube-v0", observation_width=48, observation_height=32)
    return env, lambda x: x[0] - 0.2, lambda seen: pose + env.action_space.sample() / 5, None


@pytest.mark.parametrize("make", [meta_world, robosuite, fetch, dm_control, highway, gym_hil, aloha])
def test_a_copy_repeats_the_envs_steps(make):
    env, h, agent, height = make()
    options = {"get_state": vehicles, "set_state": place_vehicles} if make is highway else {}
    layout = System.from_env(env, h, **options).model.layout
    seen = env.reset(seed=1)[0]
    env.action_space.seed(0)
    snapshot = Snapshot(env)
    assert Snapshot(env, snapshot.scope).fingerprint == snapshot.fingerprint
    copy = Copy(snapshot)
    heights = []
    for _ in range(10 if make is aloha else 200):  # Each real step of that one renders three large images.
        action = agent(seen) if make is highway else np.clip(agent(seen), -1, 1).astype(np.float32)
        with copy as private, borrowed_globals():
            private.step(action)
            foreseen = layout.save(private)
        seen = env.step(action)[0]
        np.testing.assert_array_equal(layout.save(env), foreseen)
        heights.append(height and height(seen))
    assert height is None or max(heights) > heights[5] + 0.04


def filtered(env, h, action, horizon):
    """The backup policy is one constant action, and plans are short so that the test is."""
    return SafetyFilterWrapper(env, system=System.from_env(env, h, horizon=horizon), backup=lambda x: action)


def test_gym_hil_is_filtered_with_its_cameras():
    inner, h, *_ = gym_hil(has_camera=True)
    env = filtered(inner, h, np.array([0, 0, -0.3, 1]), horizon=10)
    env.reset(seed=0)
    heights = []
    for _ in range(14):
        seen = env.step(np.float32([0, 0, 1, 1]))[0]
        heights.append(inner.unwrapped.data.site("pinch").xpos[2])
    assert 0.4 < max(heights) <= 0.45
    assert seen["pixels"]["front"].any()
    np.testing.assert_array_equal(seen["pixels"]["front"], inner.unwrapped.render()[0])


def test_aloha_is_filtered_with_its_cameras():
    inner, h, agent, _ = aloha()
    inner.action_space.seed(0)
    pose = np.clip(agent(None), -1, 1)
    pose[0] = 0
    env = filtered(inner, h, pose, horizon=15)
    env.reset(seed=0)
    physics = inner.unwrapped._env.physics
    angles = []
    for _ in range(14):
        seen = env.step(np.float32([0.3, *pose[1:]]))[0]
        angles.append(physics.data.qpos[0])
    assert 0.1 < max(angles) <= 0.2
    assert seen["top"].any()
    np.testing.assert_array_equal(seen["top"], physics.render(480, 640, "top"))


def filtered_lift(inner):
    from robosuite.wrappers import GymWrapper

    env = GymWrapper(inner, flatten_obs=False)
    return filtered(env, above_the_table, np.zeros(7), horizon=4)


def test_robosuite_is_filtered_with_its_cameras():
    inner = lift(has_camera=True)
    env = filtered_lift(inner)
    env.reset(seed=0)
    for _ in range(3):
        seen = env.step(np.full(7, 0.1))[0]["agentview_image"]
    assert seen.any()
    np.testing.assert_array_equal(seen, inner._get_observations(force_update=True)["agentview_image"])


def test_robosuites_recorder_leaves_one_demonstration_for_one_episode(tmp_path):
    from robosuite.wrappers import DataCollectionWrapper

    recorder = DataCollectionWrapper(lift(), str(tmp_path), flush_freq=4)
    env = filtered_lift(recorder)
    env.reset(seed=0)
    for _ in range(6):
        env.step(np.full(7, 0.1))
    recorder.close()
    (episode,) = tmp_path.iterdir()
    assert sum(len(np.load(path)["states"]) for path in episode.glob("*.npz")) == 7
