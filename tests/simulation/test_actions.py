"""Action wrappers inside the filter, and action spaces that it does not take."""

import gymnasium as gym
import numpy as np
import pytest
from carts import Cart, wall
from gymnasium.spaces import Box
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import ClipAction, RescaleAction, StickyAction, TransformAction
from simulation.helpers import assert_all_stop_at_the_wall, assert_stops_at_the_wall, pasted

from pncbf_gym import InputError, SafetyFilterWrapper, System, VectorSafetyFilterWrapper

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")


class Scaled(gym.ActionWrapper):
    """It takes a small range of its own, and adds a control that the agent never sees."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space = Box(-0.025, 0.025, (1,))

    def action(self, action):
        return np.append(40 * np.clip(action, -0.025, 0.025), 0.0)


class WithGripper(Cart):
    action_space = Box(-1, 1, (2,))

    def drive(self, action):
        super().drive(action[:1])


class Smoothed(gym.ActionWrapper):
    def reset(self, **options):
        self.last = np.zeros(1)
        return self.env.reset(**options)

    def action(self, action):
        self.last = 0.6 * self.last + 0.4 * np.asarray(action)
        return self.last


class Delayed(Smoothed):
    def action(self, action):
        earlier = self.last
        self.last = np.array(action)
        return earlier


WRAPPED = {
    "rescaled": lambda: RescaleAction(Cart(), np.float32(0), np.float32(10)),
    "weakened": lambda: TransformAction(Cart(), lambda u: 0.5 * np.asarray(u), Box(-1, 1, (1,))),
    "scaled, with a gripper": lambda: Scaled(WithGripper()),
    "smoothed": lambda: Smoothed(Cart()),
    "delayed": lambda: Delayed(Cart()),
    "sticky": lambda: StickyAction(Cart(), 0.25),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_the_filter_works_in_the_actions_of_a_wrapper_inside_it(name):
    env = SafetyFilterWrapper(WRAPPED[name](), h=wall)
    space = env.action_space
    np.testing.assert_array_equal(
        [env.filter.system.control_low, env.filter.system.control_high], [space.low, space.high]
    )
    assert_stops_at_the_wall(env, space.high, steps=30)
    env.reset(seed=1)
    assert all(space.contains(env.step(50 * space.high)[4]["executed_action"]) for _ in range(15))


def test_it_keeps_to_a_range_that_is_narrower_than_the_envs():
    """With half of the force, it must brake sooner."""
    env = SafetyFilterWrapper(TransformAction(Cart(), lambda u: u, Box(-0.3, 1, (1,))), h=wall)
    env.reset(seed=0)
    for _ in range(25):
        place, _ = env.step([1.0])[0]
        assert place <= 0.3
        assert env.unwrapped.data.ctrl[0] >= np.float32(-0.3)
    assert place > 0.25


def test_a_clip_leaves_the_range_of_the_env():
    env = SafetyFilterWrapper(ClipAction(Cart()), h=wall)
    assert env.filter.system.control_high == 1
    assert_stops_at_the_wall(env, [7.0])


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_each_sub_env_has_the_memory_of_its_own_wrapper(kind):
    envs = VectorSafetyFilterWrapper(kind([WRAPPED["smoothed"]] * 2), h=wall)
    assert_all_stop_at_the_wall(envs)
    envs.close()


def test_a_wrapper_that_the_system_was_made_without_is_refused_with_the_order_that_works():
    system = System.from_env(Cart(), wall)
    with pytest.raises(InputError, match=r"Smoothed\(SafetyFilterWrapper\(env\), \.\.\.\)"):
        SafetyFilterWrapper(Smoothed(Cart()), system=system)
    assert_stops_at_the_wall(Smoothed(SafetyFilterWrapper(Cart(), system=system)))


class ByName(Cart):
    action_space = gym.spaces.Dict(drive=Box(-1, 1, (1,)), lamp=Box(0, 1, (1,)))

    def drive(self, action):
        super().drive(action["drive"])


def test_the_remedy_for_dict_actions_works_when_pasted():
    with pytest.raises(InputError, match="Flatten it") as refusal:
        SafetyFilterWrapper(ByName(), h=wall)
    env = pasted(refusal.value, env=ByName())["env"]
    assert_stops_at_the_wall(SafetyFilterWrapper(env, h=wall), [1.0, 0.5])


@pytest.mark.parametrize("space", [Box(0, 0, (1,)), Box(-np.inf, np.inf, (1,))], ids=["no range", "no bounds"])
def test_a_box_with_no_range_is_refused_with_a_remedy_that_works(space):
    env = gym.wrappers.TimeLimit(Cart(), 100)
    env.unwrapped.action_space = space
    with pytest.raises(InputError, match="range that the agent may use: ") as refusal:
        SafetyFilterWrapper(env, h=wall)
    remedy = str(refusal.value).rpartition(": ")[2].removesuffix(".")
    pasted(f"    {remedy}", env=env, low=np.float32([-1]), high=np.float32([1]))
    assert_stops_at_the_wall(SafetyFilterWrapper(env, h=wall))
