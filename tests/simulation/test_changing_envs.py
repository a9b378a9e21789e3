"""Envs that replace their model or data, raise beyond their limits, or keep state in their class."""

import copy

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from carts import XML, Cart, model_of, wall
from simulation.helpers import COPY, ENGINE, assert_stops_at_the_wall, declared

from pncbf_gym import InputError, PncbfWarning, SafetyFilterWrapper, System, limits


class PicksUpALoad(Cart):
    """In the eighth step of an episode, it recompiles its spec with a heavier hull."""

    def __init__(self):
        super().__init__()
        self.spec_of_cart = mujoco.MjSpec.from_string(XML.format(world="", flags="", motor="", gravity=0))
        self.model = self.spec_of_cart.compile()
        self.data = mujoco.MjData(self.model)

    def load(self, mass):
        self.spec_of_cart.geom("hull").mass = mass
        self.model, self.data = self.spec_of_cart.recompile(self.model, self.data)

    def reset(self, **options):
        self.steps = 0
        self.load(1.0)
        return super().reset(**options)

    def drive(self, action):
        self.steps += 1
        if self.steps == 8:
            self.load(1.5)
        super().drive(action)


class RenewsItsData(Cart):
    """It goes on with another MjData after every frame."""

    def step(self, action):
        self.drive(action)
        for _ in range(self.frames):
            mujoco.mj_step(self.model, self.data)
            self.data = copy.copy(self.data)
        return self.observe(), 0.0, False, False, {}


@pytest.mark.parametrize("kind", [PicksUpALoad, RenewsItsData])
def test_a_step_may_replace_the_envs_data(kind):
    assert_stops_at_the_wall(SafetyFilterWrapper(kind(), h=wall), steps=15)


def test_the_frames_on_each_data_count():
    h = limits.Inside("cart", [-0.3, -1, 0], [0.3, 1, 2])
    frames = []
    for kind in (Cart, RenewsItsData):
        simulator = System.from_env(kind(), h).model.template.simulator()
        with simulator.start():
            frames.append(simulator.step(None, np.ones(1)).copy())
    assert len(frames[0]) > 5
    np.testing.assert_array_equal(*frames)


def rebuild(env, model):
    env.unwrapped.model = model
    env.unwrapped.data = mujoco.MjData(model)


@pytest.mark.parametrize("is_declared", [False, True])
def test_a_model_of_another_size_is_refused_with_both_sizes(is_declared):
    options = {"system": declared()} if is_declared else {"h": wall}
    env = SafetyFilterWrapper(Cart(), **options)
    rebuild(env, model_of('<body pos="0 1 0"><freejoint/><geom size="0.1"/></body>'))
    with pytest.raises(InputError, match=r"now has 15 numbers.*system has 2"):
        env.reset(seed=0)


def test_a_model_with_other_actuators_is_not_given_to_the_engine():
    env = SafetyFilterWrapper(Cart(), system=declared())
    rebuild(env, model_of(motor='/><motor joint="x" gear="4"'))
    assert_stops_at_the_wall(env)
    assert f"{COPY}, since the env's model has other actuators" in env.describe()


class Fragile(Cart):
    def __init__(self, error):
        super().__init__()
        self.error = error

    def drive(self, action):
        if abs(self.data.qpos[0]) > 0.32:
            raise self.error("The cart has left the table")
        super().drive(action)


def test_an_error_on_a_copy_says_so_and_its_remedy_works():
    with pytest.raises(RuntimeError) as raised:
        assert_stops_at_the_wall(SafetyFilterWrapper(Fragile(RuntimeError), h=wall))
    assert "raised by a copy" in raised.value.__notes__[0]
    assert "raise an ArithmeticError" in raised.value.__notes__[0]
    assert_stops_at_the_wall(SafetyFilterWrapper(Fragile(ArithmeticError), h=wall))


def test_an_index_error_that_acts_as_a_wall_is_named():
    env = SafetyFilterWrapper(Fragile(IndexError), h=lambda x: x[0] - 10)
    env.reset(seed=0)
    with pytest.warns(PncbfWarning, match=r"raised IndexError.* line \d+ of .*test_changing_envs"):
        infos = [env.step([1.0])[4] for _ in range(30)]
    assert infos[-1]["intervened"]


class Wearing(gym.Env):
    """Its motor weakens with each step, and its class keeps the count."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), float)
    steps = 0

    def reset(self, *, seed=None, options=None):
        Wearing.steps = 0
        self.state = np.zeros(1)
        return self.state, {}

    def step(self, action):
        Wearing.steps += 1
        self.state = self.state + 0.1 * action / Wearing.steps
        return self.state, 0.0, False, False, {}


def test_a_step_from_a_bare_state_does_not_depend_on_earlier_ones():
    template = System.from_env(Wearing(), wall).model.template
    reached = [template.step(np.zeros(1), np.ones(1))[0] for _ in range(3)]
    np.testing.assert_allclose(reached, 0.1, rtol=1e-6)


class Sealed(Cart):
    """It does more than a cart, and cannot be copied."""

    def __init__(self):
        super().__init__()
        self.numbers = (number for number in range(3))

    def drive(self, action):
        super().drive(0.9 * action)


def test_a_declared_env_that_does_more_and_cannot_be_copied_is_told_both():
    env = SafetyFilterWrapper(Sealed(), system=declared())
    env.reset(seed=0)
    with pytest.warns(PncbfWarning, match="does more than was declared.*frames= and control="):
        env.step([1.0])
    assert ENGINE in env.describe()
    assert "copies could not take over: Sealed cannot be copied, because of its attribute 'numbers'" in env.describe()
