"""A copy's renderers give blank images, and the agent's images are those of the real env."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from carts import Cart, brake, wall
from mujoco import Renderer

from pncbf_gym import SafetyFilterWrapper
from pncbf_gym.simulation.snapshot import Copy, Snapshot

needs_opengl = pytest.mark.simulators  # `make test-simulators` renders with EGL or OSMesa.
LIGHT = '<light pos="0 0 3"/><camera name="side" pos="0 -1 1" xyaxes="1 0 0 0 0 1"/>'


class Filmed(Cart):
    """It makes a new renderer at each reset, and observes colour and depth."""

    observation_space = gym.spaces.Dict(
        colour=gym.spaces.Box(0, 255, (12, 16, 3), np.uint8), depth=gym.spaces.Box(0, np.inf, (12, 16))
    )

    def __init__(self):
        super().__init__(world=LIGHT)
        self.renderer = Renderer(self.model, 12, 16)

    def reset(self, **options):
        self.renderer.close()
        self.renderer = Renderer(self.model, height=12, width=16)
        return super().reset(**options)

    def observe(self):
        self.renderer.update_scene(self.data, "side")
        self.renderer.enable_depth_rendering()
        depth = self.renderer.render()
        self.renderer.disable_depth_rendering()
        return {"colour": self.renderer.render(), "depth": depth}


class Drawn(Cart):
    """It calls MuJoCo's functions for rendering itself."""

    observation_space = gym.spaces.Dict(colour=Filmed.observation_space["colour"])

    def __init__(self):
        super().__init__(world=LIGHT)
        self.gl = mujoco.GLContext(16, 12)
        self.gl.make_current()
        self.context = mujoco.MjrContext(self.model, 100)
        self.scene = mujoco.MjvScene(self.model, 9)
        self.camera = mujoco.MjvCamera()
        mujoco.mjv_defaultFreeCamera(self.model, self.camera)

    def observe(self):
        image = np.empty((12, 16, 3), np.uint8)
        area = mujoco.MjrRect(0, 0, 16, 12)
        self.gl.make_current()
        mujoco.mjv_updateScene(self.model, self.data, mujoco.MjvOption(), None, self.camera, 7, self.scene)
        mujoco.mjr_render(area, self.scene, self.context)
        mujoco.mjr_readPixels(image, None, area, self.context)
        return {"colour": image}


def from_pixels(env_id, **options):
    env = gym.make(env_id, render_mode="rgb_array", **options)
    return gym.wrappers.AddRenderObservation(env, render_only=False, render_key="colour")


def small_pendulum():
    return from_pixels("InvertedPendulum-v5", width=16, height=12)


@needs_opengl
@pytest.mark.parametrize("make", [Filmed, Drawn, small_pendulum])
def test_a_copy_sees_nothing_and_leaves_the_real_camera_working(make):
    env = make()
    first = env.reset(seed=0)[0]["colour"]
    snapshot = Snapshot(env)
    with Copy(snapshot) as copy:
        seen = [copy.step(np.ones(1))[0], copy.reset(seed=0)[0]]
        copy.close()
    assert all(each in env.observation_space and not each["colour"].any() for each in seen)
    assert Snapshot(env, snapshot.scope).fingerprint == snapshot.fingerprint
    assert first.any()
    np.testing.assert_array_equal(env.reset(seed=0)[0]["colour"], first)


@needs_opengl
def test_an_env_with_a_camera_is_filtered_from_its_state():
    env = SafetyFilterWrapper(Filmed(), h=wall, backup=brake)
    env.reset(seed=0)
    for _ in range(20):
        seen = env.step([1.0])[0]["colour"]
        assert env.unwrapped.data.qpos[0] <= 0.3
        assert seen.any()
        np.testing.assert_array_equal(seen, env.unwrapped.observe()["colour"])
    assert env.unwrapped.data.qpos[0] > 0.25


def test_a_copy_draws_with_pygame_on_a_surface_of_its_own():
    env = from_pixels("CartPole-v1")
    env.reset(seed=0)
    before = env.render()
    with Copy(Snapshot(env)) as copy:
        seen = [copy.step(1)[0] for _ in range(5)]
        copy.close()
    assert seen[-1] in env.observation_space
    np.testing.assert_array_equal(env.render(), before)
