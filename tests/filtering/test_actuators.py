"""An actuator that saturates, or has a dead zone, is filtered as a linear one is, in what it does."""

import gymnasium as gym
import numpy as np
import pytest

from pncbf_gym import Barrier, SafetyFilter, System

DT = 0.05
ACTUATORS = {
    "saturating": lambda u: np.clip(20 * u, -1, 1),
    "sharply saturating": lambda u: np.clip(1000 * u, -1, 1),
    "smoothly saturating": lambda u: np.tanh(5 * u) / np.tanh(5),
    "dead zone": lambda u: 2 * (u - np.clip(u, -0.5, 0.5)),
    "one-sided": lambda u: 2 * np.clip(u, 0, 1) - 1,
}


def mover(actuator):
    """The first control goes through the actuator, and the second is linear and weaker."""
    return System(
        "Mover",
        lambda x: [0],
        lambda x: [[1, 0.3]],
        lambda x: x - 1,
        control_limits=([-1, -1], [1, 1]),
        state_box=(-1, 1),
        dt=DT,
        step=lambda x, u: x + DT * (actuator(u[0]) + 0.3 * u[1]),
    )


class Wall(Barrier):
    alpha = 2.0

    def evaluate(self, x):
        return x - 1


class Cart(gym.Env):
    action_space, observation_space = gym.spaces.Box(-1, 1, (2,)), gym.spaces.Box(-9, 9, (1,))

    def __init__(self, actuator):
        self.actuator = actuator

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-1, 0.9, 1)
        return np.float32(self.state), {}

    def step(self, action):
        self.state = self.state + DT * (self.actuator(float(action[0])) + 0.3 * float(action[1]))
        return np.float32(self.state), 0.0, False, False, {}


@pytest.mark.parametrize("name", ACTUATORS)
@pytest.mark.parametrize(("kind", "condition"), [("step", "discrete"), ("env", "discrete"), ("env", "continuous")])
def test_the_qp_finds_the_effect_that_it_would_for_a_linear_actuator(name, kind, condition, rng):
    actuator = ACTUATORS[name]
    system = mover(actuator) if kind == "step" else System.from_env(Cart(actuator), lambda x: x - 1, dt=DT)
    x, wanted = rng.uniform(0.8, 1.0, (400, 1)), rng.uniform(-1, 1, (400, 2))
    action, info = SafetyFilter(Wall(system), shield=False, condition=condition)(x, wanted)
    effects = np.column_stack([actuator(wanted[:, 0]), wanted[:, 1]])
    expected, plain = SafetyFilter(Wall(mover(lambda u: u)), shield=False, condition=condition)(x, effects)
    assert plain["intervened"].mean() > 0.1
    np.testing.assert_allclose(np.column_stack([actuator(action[:, 0]), action[:, 1]]), expected, atol=0.03)
    assert set(info["filter_status"]) == {"passed", "corrected"}
    assert np.mean(info["intervened"] != plain["intervened"]) < 0.03


def test_a_disturbance_counts_for_what_it_does_through_the_actuator(rng):
    system, x = mover(ACTUATORS["saturating"]), rng.uniform(0.7, 1.0, (100, 1))
    action = SafetyFilter(Wall(system), shield=False, disturbance=0.01)(x, np.ones((100, 2)))[0]
    assert (system.step(x, action + 0.01) - 1 <= np.exp(-2 * DT) * (x - 1) + 1e-3).all()


@pytest.mark.parametrize("env_id", ["Hopper-v5", "Ant-v5"])
def test_contacts_and_joint_stops_are_not_taken_for_an_actuators_doing(env_id):
    assert not System.from_env(gym.make(env_id)).model.response.commands.size
