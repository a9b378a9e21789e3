"""Envs work with the specs, sessions and shapes that they hold. What is refused has a remedy that works."""

import ctypes
import functools
import pickle
import re

import cloudpickle
import gymnasium as gym
import mujoco
import numpy as np
import onnx
import onnxruntime
import pygame
import pytest
from carts import XML, Cart
from matplotlib.patches import Circle
from matplotlib.path import Path as Polygon

from pncbf_gym.simulation.snapshot import Copy, Snapshot, Uncopyable

TEXT = XML.format(world="", flags="", motor="", gravity=0)


class Pushed(Cart):
    """`force(env)` is added to the action."""

    def __init__(self, held, force):
        super().__init__()
        self.held = held
        self.force = force

    def drive(self, action):
        super().drive(action + self.force(self))


def with_session():
    graph = '<ir_version: 8, opset_import: ["": 17]> policy (float[1] x) => (float[1] y) { y = Sin(x) }'
    session = onnxruntime.InferenceSession(onnx.parser.parse_model(graph).SerializeToString())
    return Pushed(session, lambda env: env.held.run(None, {"x": np.float32(env.data.qpos)})[0])


def with_polygon():
    polygon = Polygon([(0.1, -1), (2, -1), (2, 1), (0.1, 1)])
    return Pushed(polygon, lambda env: -env.held.contains_point((env.data.qpos[0], 0)))


def with_circle():
    return Pushed(Circle((1, 0), 0.9), lambda env: -env.held.contains_point((env.data.qpos[0], 0)))


def with_map():
    surface = pygame.Surface((8, 1))
    surface.set_at((1, 0), (255, 0, 0))
    return Pushed(surface, lambda env: -env.held.get_at((int(9 * env.data.qpos[0]) % 8, 0)).r / 255)


def with_table(folder):
    import h5py

    with h5py.File(folder / "wind.h5", "w") as file:
        file["wind"] = np.linspace(-1, 0, 50)
    return Pushed(h5py.File(folder / "wind.h5")["wind"], lambda env: env.held[int(20 * env.data.time)])


class PointViewer:
    """Its name is no reason to leave it out."""

    drag = 0.5


def with_viewer():
    return Pushed(PointViewer(), lambda env: -env.held.drag * env.data.qvel)


def with_spec():
    return Pushed(mujoco.MjSpec.from_string(TEXT), lambda env: -env.held.body("cart").pos[2] / 2)


def with_element():
    env = Pushed(mujoco.MjSpec.from_string(TEXT), lambda env: -env.data.bind(env.body).xpos[0])
    env.body = env.held.body("cart")
    env.model = env.held.compile()
    env.data = mujoco.MjData(env.model)
    return env


HOLDERS = [with_session, with_polygon, with_circle, with_map, with_viewer, with_spec, with_element]


@pytest.mark.parametrize("make", [*HOLDERS, pytest.param(with_table, marks=pytest.mark.simulators)])
def test_a_copy_repeats_an_env_that_uses_it_also_after_pickling(make, tmp_path):
    env = make(tmp_path) if make is with_table else make()
    env.reset(seed=0)
    snapshot = Snapshot(env)
    assert Snapshot(env, snapshot.scope).fingerprint == snapshot.fingerprint
    # A pickled MjModel no longer knows its spec, so that `bind` fails on it.
    unpickled = snapshot if make is with_element else pickle.loads(cloudpickle.dumps(snapshot))
    paths = []
    for each in (snapshot, unpickled):
        with Copy(each) as copy:
            paths.append([copy.step(np.ones(1))[0] for _ in range(20)])
    np.testing.assert_array_equal(paths, [[env.step(np.ones(1))[0] for _ in range(20)]] * 2)


@pytest.mark.parametrize("make", [with_spec, with_element])
def test_a_copy_edits_its_own_spec(make):
    env = make()
    with Copy(Snapshot(env)) as copy:
        body = copy.body if make is with_element else copy.held.body("cart")
        body.pos[2] = 3
        snapshot = Snapshot(copy)
    with Copy(snapshot) as copy:
        assert copy.held.compile().body("cart").pos[2] == 3
    assert env.held.body("cart").pos[2] == 1


def refusal_of(env):
    with pytest.raises(Uncopyable) as refusal:
        Snapshot(env)
    return refusal.value


def test_the_remedy_for_something_that_never_changes_works_when_pasted():
    pointer = ctypes.pointer(ctypes.c_double(-0.5))
    env = gym.wrappers.TimeLimit(Pushed(pointer, lambda env: env.held[0]), 9)
    env.reset(seed=0)
    error = refusal_of(env)
    assert "attribute 'held'" in error.cause
    exec(re.search(r"env\.unwrapped.*\]", error.repair)[0])
    with Copy(Snapshot(env)) as copy:
        foreseen = copy.step(np.ones(1))[0]
    np.testing.assert_array_equal(foreseen, env.step(np.ones(1))[0])


def test_what_is_bound_to_the_env_is_never_shared():
    env = Cart()
    env.callback = ctypes.CFUNCTYPE(None, ctypes.c_double)(functools.partial(env.drive))
    assert "shared_with_copies" not in str(refusal_of(env))
    env.shared_with_copies = ["callback"]
    assert "refers to the env" in str(refusal_of(env))


def test_a_refusal_offers_only_what_can_work():
    env = Pushed((gust for gust in range(9)), None)
    assert "shared_with_copies" not in str(refusal_of(env))
    assert "from_observations" in str(refusal_of(env))
    env.observation_space = gym.spaces.Dict(image=gym.spaces.Box(0, 255, (4, 4, 3), np.uint8))
    assert "from_observations" not in str(refusal_of(env))
    wrapper = gym.Wrapper(Cart())
    wrapper.gusts = env.held
    assert "Wrapper(SafetyFilterWrapper(env, ...))" in str(refusal_of(wrapper))
