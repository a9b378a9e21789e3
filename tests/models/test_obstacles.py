"""Obstacles that are alike, in any number, on each kind of system."""

import math
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pncbf_gym import (
    BarrierError,
    InputError,
    ModelError,
    Obstacles,
    SafetyFilterWrapper,
    System,
    VectorSafetyFilterWrapper,
    evaluate,
    load_barrier,
    register,
    train,
)

pytestmark = pytest.mark.filterwarnings("ignore:The filter for")
DT = 0.1
BOXES = {"control_limits": ([-1, -1], [1, 1]), "state_box": ([-5, -5, -1, -1], [5, 5, 1, 1]), "dt": DT}
F, G = lambda x: [x[2], x[3], -2 * x[2], -2 * x[3]], lambda x: [[0, 0], [0, 0], [2, 0], [0, 2]]
ROVER = System("Rover", F, G, (), features=lambda x: x[2:], horizon=15, episode_steps=60, **BOXES)


def gap(x, o):
    distance = math.hypot(o[0] - x[0], o[1] - x[1])
    return distance - 0.3 if distance < 2 else 1.7 + (distance - 2) / 2  # A branch for each of fifty would be too many.


POSTS = Obstacles(
    lambda x, o: -gap(x, o), lambda x, o: (2 * (o[0] - x[0]), 2 * (o[1] - x[1]), 3 * gap(x, o)), ([-5, -5], [5, 5])
)
AMONG = {count: ROVER.among(POSTS, count) for count in (1, 2, 5, 50)}


@given(st.integers(0, 2**31), st.sampled_from(list(AMONG)))
def test_the_limit_is_the_nearests_and_the_features_are_the_nearest_threes_in_any_order(seed, count):
    rng, system = np.random.default_rng(seed), AMONG[count]
    x = system.sample_start(rng, 1)[0]
    posts = sorted(x[4:].reshape(-1, 2), key=lambda o: gap(x, o))
    seen = [POSTS.features(x, o) for o in (posts + posts[-1:] * 2)[:3]]
    for same in (x, np.append(x[:4], rng.permutation(posts))):
        np.testing.assert_allclose(system.h(same), [-gap(x, posts[0])])
        np.testing.assert_allclose(
            system.features(same), [*x[2:4], *2 * np.arcsinh(np.ravel(seen).clip(-8, 8) / 2)], atol=1e-12
        )
    if count <= 5:
        repeated = np.append(x[:4], np.resize(posts, (50, 2)))
        np.testing.assert_allclose(AMONG[50].features(repeated), system.features(x), atol=1e-12)


def test_obstacles_step_beside_the_robot_and_its_own_limits_come_first(rng):
    walled = System("Walled", F, G, lambda x: (x[0] - 4, x[1] - 4), constraint_names=["wall", "no limit"], **BOXES)
    system = walled.among(replace(POSTS, step=lambda x, o: o + 0.1 * (x[:2] - o)), 3)
    x, u = system.sample(rng, 10), rng.uniform(-1, 1, (10, 2))
    chased = 0.9 * x[:, 4:] + 0.1 * np.tile(x[:, :2], 3)
    np.testing.assert_allclose(system.step(x, u), np.hstack([walled.step(x[:, :4], u), chased]))
    np.testing.assert_allclose(system.f(x), np.hstack([walled.f(x[:, :4]), (chased - x[:, 4:]) / DT]))
    assert system.constraint_names == ("wall", "no limit", "obstacles")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(system)).step(x, u), system.step(x, u))


@pytest.mark.long
def test_a_barrier_from_among_five_holds_among_one_and_fifty_and_refuses_other_obstacles(quick, tmp_path):
    train(AMONG[5], output=tmp_path / "barrier", **quick | {"hidden": (32, 32), "backup_hidden": (32,)})
    for count in (1, 50):
        result = evaluate(register(AMONG[count]), tmp_path / "barrier", agent="bang-bang", episodes=200, starts="reset")
        assert result["filtered"]["unsafe_fraction"] == 0
    assert result["unfiltered"]["unsafe_fraction"] > 0.3
    assert result["filtered"]["intervention_rate"] < 0.6
    with pytest.raises(BarrierError, match="other limits"):
        load_barrier(tmp_path / "barrier", ROVER.among(replace(POSTS, h=lambda x, o: 0.1 - gap(x, o)), 5))
    small = {"polish_rounds": 0, "final_updates": 5, "final_passes": 1, "hostile_episodes": 4}
    assert train(AMONG[2], initial=tmp_path / "barrier", **quick | small).system.n_x == 8


class Field(gym.Env):
    """A slider among posts, of which each reset has up to `most`."""

    action_space, observation_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Box(-99, 99, (2,))

    def __init__(self, most=3):
        self.most, self.posts = most, np.full((most, 1), 9.0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        count, self.state = self.np_random.integers(self.most // 2, self.most) + 1, self.np_random.uniform(-0.1, 0.1, 2)
        self.posts = self.np_random.uniform(1, 3, (count, 1)) * self.np_random.choice([-1, 1], (count, 1))
        return np.float32(self.state), {}

    def step(self, action):
        self.state = self.state + DT * np.array([self.state[1], 2 * (float(action[0]) - self.state[1])])
        return np.float32(self.state), 0.0, bool(abs(self.posts - self.state[0]).min() < 0.3), False, {}


ON_A_LINE = Obstacles(
    lambda x, o: 0.3 - abs(o[0] - x[0]), lambda x, o: 2 * (o - x[0]), (-4, 4), attribute="posts", most=6, h_scale=0.2
)


def slider(kind):
    options = {"features": lambda x: 2 * x[1:2], "horizon": 15, "state_box": ([-3, -1], [3, 1]), "episode_steps": 60}
    if kind == "rough":
        return System(
            "Field", lambda x: [x[1], -x[1]], lambda x: [0, 1.5], (), control_limits=(-1, 1), dt=DT, **options
        )
    return (System.from_env if kind == "copied" else System.from_observations)(Field(), (), dt=DT, **options)


@pytest.mark.parametrize("kind", ["copied", "observed", "rough"])
@pytest.mark.long
def test_the_obstacles_of_anothers_env_are_read_from_it_on_every_kind_of_system(kind, quick, tmp_path):
    small = {"hidden": (32, 32), "backup_hidden": (32,), "search_steps": 30_000, "value_steps": 30_000}
    system, small = slider(kind).among(ON_A_LINE, 3), quick | small | {"env_steps": 3000, "hostile_episodes": 12}
    barrier = train(Field(), system=system, **small) if kind == "rough" else train(system, **small)
    barrier.save(tmp_path / "barrier")
    fields = gym.vector.SyncVectorEnv([lambda: gym.wrappers.TimeLimit(Field(20), 40)] * 8, autoreset_mode="SameStep")
    envs = VectorSafetyFilterWrapper(fields, tmp_path / "barrier", system=slider(kind).among(ON_A_LINE, 20))
    envs.reset(seed=0)
    results = [envs.step(np.float32([[-1], [1]] * 4)) for _ in range(79)]
    assert not any(result[2].any() for result in results)
    assert results[-1][4]["episode_interventions"].min() > 0
    assert np.median(abs(results[-1][0][:, 0])) > 0.3
    if kind != "rough":
        assert SafetyFilterWrapper(Field(7), barrier).filter.system.n_x == 9
    with pytest.raises(InputError, match="has room for 3"):
        SafetyFilterWrapper(Field(20), barrier, system=system).reset()


def test_obstacles_are_counted_in_a_simulator_that_has_them():
    assert System.from_env(gym.make("pncbf_gym/PointGoal1-v0", hazards=5)).n_x == 12 + 2 * 5


@pytest.mark.parametrize(
    ("changes", "count", "error", "message"),
    [
        ({"h": gap}, 4, ModelError, "Check the sign of their h"),
        ({"h": gap, "h_scale": 0.5}, 4, ModelError, "Check the sign of their h"),
        ({"h": lambda x, o: o}, 4, ModelError, r"obstacles: h returns shape \(2,\)"),
        ({"step": lambda x, o: x}, 4, ModelError, r"obstacles: step returns shape \(4,\)"),
        ({"features": lambda x, o: o[2]}, 4, ModelError, "obstacles: features raised IndexError"),
        ({"box": (1, 0)}, 4, ModelError, "box runs from"),
        ({}, 0, InputError, "count"),
        ({}, None, InputError, "Pass count"),
    ],
)
def test_a_wrong_description_is_named(changes, count, error, message):
    with pytest.raises(error, match=message):
        ROVER.among(replace(POSTS, **changes), count)
