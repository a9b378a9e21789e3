"""Envs that keep their state in odd places. A copy must go on exactly as its original does."""

import random
from collections import deque
from dataclasses import dataclass

import mujoco
import numpy as np
import pytest
from carts import Cart, Pushing, model_of, wall
from hypothesis import given, settings
from hypothesis import strategies as st

from pncbf_gym.simulation.snapshot import Copy, Snapshot

WIND = {"force": 0.0}
BOX = '<geom type="plane" size="9 9 1"/><body pos="0 1 0.1"><freejoint/><geom type="box" size="0.1 0.1 0.1"/></body>'


class Viewing(Cart):
    def __init__(self):
        super().__init__()
        self.force, self.joint = self.data.qfrc_applied, self.data.joint("x")

    def drive(self, action):
        super().drive(action)
        self.force[0] = np.sin(9 * self.joint.qpos[0])


class RateLimited(Cart):
    def drive(self, action):
        self.data.ctrl += np.clip(action - self.data.ctrl, -0.3, 0.3)


class Queued(Cart):
    def __init__(self):
        super().__init__()
        self.queue = deque([np.zeros(1)] * 3, 3)

    def drive(self, action):
        super().drive(self.queue[0])
        self.queue.append(np.array(action))


class Global(Cart):
    def drive(self, action):
        WIND["force"] = 0.9 * WIND["force"] + 0.1 * action[0]
        super().drive(action + WIND["force"])


class OnItsClass(Cart):
    heat = 0.0

    def drive(self, action):
        type(self).heat += 0.01 * abs(action[0])
        super().drive(action / (1 + self.heat % 1))


class Closure(Cart):
    def __init__(self):
        super().__init__()
        total = 0.0

        def smoothed(action):
            nonlocal total
            total = 0.5 * (total + action[0])
            return total

        self.smoothed = smoothed

    def drive(self, action):
        super().drive(self.smoothed(action))


class Wearing(Cart):
    def drive(self, action):
        self.model.dof_damping[0] += 0.01 * abs(action[0])
        super().drive(action)


@dataclass(slots=True)
class Battery:
    charge: float = 1.0


class Slotted(Cart):
    def __init__(self):
        super().__init__()
        self.parts = {"power": (Battery(),)}

    def drive(self, action):
        self.parts["power"][0].charge *= 0.99
        super().drive(action * self.parts["power"][0].charge)


class Drawing(Cart):
    def __init__(self):
        super().__init__()
        self.own = random.Random(3)

    def drive(self, action):
        super().drive(action + 0.1 * self.np_random.normal() + 0.1 * self.own.random())


class Rebuilt(Cart):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        posts = (f'<geom size="0.1" pos="{i} 2 0"/>' for i in range(self.np_random.integers(1, 5)))
        self.model = model_of("".join(posts))
        self.data = mujoco.MjData(self.model)
        return super().reset()


ENVS = [Viewing, RateLimited, Queued, Global, OnItsClass, Closure, Wearing, Slotted, Drawing, Rebuilt]
ENVS += [lambda: Pushing(Cart(), 20, 0.5), lambda: Cart(world=BOX, gravity=-9.81)]
if hasattr(mujoco.mjtEnableBit, "mjENBL_SLEEP"):
    ENVS.append(lambda: Cart(world=BOX, gravity=-9.81, flags='<flag sleep="enable"/>'))
if hasattr(mujoco.MjModel, "actuator_delay"):
    ENVS.append(lambda: Cart(motor='delay="0.07" nsample="9"'))


@pytest.mark.parametrize("make", ENVS)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**31), age=st.integers(0, 60))
def test_a_copys_next_fifty_steps_are_the_envs(make, seed, age):
    env, rng = make(), np.random.default_rng(seed)
    env.reset(seed=seed)
    for action in rng.uniform(-1, 1, (age, 1)):
        env.step(action)
    snapshot, actions = Snapshot(env), rng.uniform(-1, 1, (50, 1))
    with Copy(snapshot) as meddler:
        for action in actions:
            meddler.step(-action)
    with Copy(snapshot) as copy:
        foreseen = [copy.step(action)[0] for action in actions]
    np.testing.assert_array_equal(foreseen, [env.step(action)[0] for action in actions])


@pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
@pytest.mark.parametrize("make", [make for make in ENVS if make is not Drawing and make is not Viewing])
def test_each_is_filtered_with_no_false_warning(make):
    from pncbf_gym import SafetyFilterWrapper

    core = (env := make()).unwrapped
    env = SafetyFilterWrapper(env, h=wall, backup=lambda x, rate=core.model.nq: np.clip([-2 * x[0] - x[rate]], -1, 1))
    env.reset(seed=0)
    places = [env.step([1.0])[0][0] for _ in range(45)]
    assert 0.2 < max(places) <= 0.3
