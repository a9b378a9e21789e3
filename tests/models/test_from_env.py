"""`System.from_env` on real simulators and on envs as users write them."""

import pickle
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

from pncbf_gym import InputError, ModelError, PncbfWarning, System, compare_model
from pncbf_gym.models.known import VELOCITY_IDS
from pncbf_gym.models.reframing import for_training


class Boat(gym.Env):
    """It keeps its state in attributes of its own, and takes three discrete actions that start at -1."""

    action_space = gym.spaces.Discrete(3, start=-1)
    observation_space = gym.spaces.Box(-9, 9, (2,))

    def __init__(self, current=0.0, gusts=0.0):
        self.strength, self.gusts = current, gusts

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.speed = self.np_random.uniform(-0.3, 0.3, 2)
        self.current, self.strokes = self.strength * self.np_random.normal(), 0
        return np.float32([self.place, self.speed]), {}

    def step(self, action):
        self.strokes += action != 0
        self.speed += 0.1 * (action + self.current + (self.gusts and self.gusts * self.np_random.normal()))
        self.place += 0.1 * self.speed
        return np.float32([self.place, self.speed]), 0.0, False, False, {"wake": self.speed**2}


def save(env):
    return {"motion": (env.place, env.speed), "strokes": int(env.strokes)}


def restore(env, state):
    (env.place, env.speed), env.strokes = state["motion"], state["strokes"]


def banks(x):
    return x[0] - 1, -x[0] - 1


CASES = {
    "CartPole-v1": (None, "traced"),
    "Pendulum-v1": (lambda x: abs(x[1]) - 5, "traced"),
    "Acrobot-v1": (lambda x: abs(x[2]) - 2, "Python"),
    "InvertedDoublePendulum-v5": (None, "MuJoCo"),
    "Hopper-v5": (None, "MuJoCo"),
    VELOCITY_IDS["HalfCheetah"]: (None, "MuJoCo"),
    "Swimmer-v5": (lambda x, info: info["distance_from_origin"] - 1, "Python"),
}


def form_of(model):
    if model.functions.in_python:
        return "Python"
    return "traced" if model._step.traced and model.mujoco_model is None else "MuJoCo"


@pytest.mark.parametrize("env_id", CASES)
def test_the_system_repeats_the_env_in_its_fastest_form_and_leaves_it_alone(env_id):
    (h, form), env, twin = CASES[env_id], gym.make(env_id), gym.make(env_id)
    env.reset(seed=3)
    twin.reset(seed=3)
    system = System.from_env(env, h)
    system.step(system.sample_start(np.random.default_rng(0), 3), np.tile(system.control_low, (3, 1)))
    assert form_of(system.model) == form
    action = env.action_space.sample()
    np.testing.assert_array_equal(env.step(action)[0], twin.step(action)[0])
    np.testing.assert_array_equal(env.reset()[0], twin.reset()[0])
    comparison = compare_model(env, system, steps=150)
    assert comparison.matches
    assert (comparison.max_error < 1e-4 * system.state_scale).all()


@pytest.mark.parametrize("env_id", ["CartPole-v1", "InvertedPendulum-v5", "InvertedDoublePendulum-v5", "Hopper-v5"])
def test_h_is_the_envs_own_termination_rule(env_id):
    env, system = gym.make(env_id), System.from_env(gym.make(env_id))
    env.action_space.seed(0)
    env.reset(seed=0)
    verdicts = []
    for _ in range(400):
        terminated = env.step(env.action_space.sample())[2]
        verdicts.append((terminated, system.h(system.model.layout.access.save(env)).max() > 0))
        if terminated:
            env.reset()
    assert {*verdicts} == {(True, True), (False, False)}


def test_the_cheetah_costs_one_over_its_speed_limit():
    env = gym.make(VELOCITY_IDS["HalfCheetah"])
    env.reset(seed=0)
    for speed, cost in ((2.0, 0.0), (4.0, 1.0)):
        env.unwrapped.set_state(env.unwrapped.init_qpos + 0.5 * (np.arange(9) == 1), speed * (np.arange(9) == 0))
        assert env.step(np.zeros(6, np.float32))[4]["cost"] == cost
    assert env.unwrapped.speed_limit == 3.2096


def test_changes_by_hand_reach_the_copies_and_their_pickles(rng):
    env = gym.make("InvertedPendulum-v5")
    env.unwrapped.model.opt.gravity[2] = -3
    system = pickle.loads(pickle.dumps(System.from_env(env)))
    assert compare_model(env, system, steps=30).matches
    assert not compare_model(gym.make("InvertedPendulum-v5"), system, steps=30).matches


@pytest.mark.parametrize("env_id", ["Hopper-v5", "Swimmer-v5"])
def test_threads_share_no_simulation(rng, env_id):
    system = System.from_env(gym.make(env_id), CASES[env_id][0])
    x, u = system.sample(rng, 120), rng.uniform(-1, 1, (120, system.n_u))
    expected = np.array([system.step(*row) for row in zip(x, u, strict=True)])
    with ThreadPoolExecutor(6) as pool:
        for found in pool.map(lambda _: system.step(x, u), range(6)):
            np.testing.assert_array_equal(found, expected)


def test_f_and_g_are_the_step_linearised_in_the_action(rng):
    system = System.from_env(gym.make("Pendulum-v1"), lambda x: abs(x[1]) - 5)
    x, u = system.sample(rng, 20), rng.uniform(-2, 2, (20, 1))
    np.testing.assert_allclose(x + 0.05 * (system.f(x) + system.g(x)[..., 0] * u), system.step(x, u), atol=1e-6)
    np.testing.assert_allclose(system.g(x[0]), [[0.15], [3]], atol=1e-5)


def test_features_leave_out_only_what_plays_no_part():
    hopper, pendulum = (for_training(System.from_env(gym.make(name))) for name in ("Hopper-v5", "InvertedPendulum-v5"))
    x = hopper.sample(np.random.default_rng(0), 1)[0]
    np.testing.assert_array_equal(hopper.features(x), hopper.features(x + 50 * (np.arange(12) == 0)))
    # The cart's rail ends far beyond where random episodes get.
    assert not np.allclose(pendulum.features([0, 0, 0, 0]), pendulum.features([0.9, 0, 0, 0]))
    swing = for_training(System.from_env(gym.make("Pendulum-v1"), lambda x: abs(x[1]) - 5))
    np.testing.assert_allclose(swing.features([1, 2]), swing.features([1 + 2 * np.pi, 2]), atol=1e-9)


def test_a_state_of_the_users_own_with_a_report_and_given_options():
    options = {"horizon": 33, "dt": 0.1, "name": "Ferry", "h_scale": 0.25}
    system = System.from_env(
        Boat(), lambda x, info: (*banks(x), info["wake"] - 2), get_state=save, set_state=restore, **options
    )
    assert (system.name, system.horizon, system.dt, system.state_names[-1]) == ("Ferry", 33, 0.1, "wake")
    np.testing.assert_array_equal(system.h_scale, [0.25] * 3)
    np.testing.assert_allclose(system.step([0, 1, 5, 0], [-1]), [0.09, 0.9, 6, 0.81])
    boxed = System.from_env(Boat(), banks, get_state=save, set_state=restore, state_box=([-1, -2, 0], [1, 2, 0]))
    assert abs(boxed.sample(np.random.default_rng(0), 200)[:, 1]).max() > 1.9


def test_the_envs_own_methods_act_on_the_copy():
    class Saving(Boat):
        get_state, set_state = save, restore

    env = Saving()
    env.reset(seed=0)
    before = save(env)
    for given in ({}, {"get_state": "get_state", "set_state": "set_state"}):
        assert System.from_env(env, banks, **given).n_x == 3
    assert save(env) == before


def threaded():
    env = Boat()
    env.pilot = threading.Thread()
    return env


class Untamed(Boat):
    def step(self, action):
        self.speed += 0.1 * random.SystemRandom().random()
        return super().step(action)


OWN = {"get_state": save, "set_state": restore}


@pytest.mark.parametrize(
    ("env", "h", "options", "message"),
    [
        (Boat, banks, {}, "no attribute `state`. Pass get_state"),
        (Boat, banks, {"get_state": save}, "Pass both"),
        (Untamed, banks, OWN, r"does not repeat it.*from_observations"),
        (Boat, banks, OWN | {"get_state": lambda env: (0.0, 0.0)}, "does not change"),
        (Boat, banks, OWN | {"set_state": lambda state: None}, "set_state must take"),
        (Boat, lambda x, info: info["speed"], OWN, "no number that the env's step reports. It has 'wake'"),
        (Boat, lambda x: -1.0, OWN, "h is the same at every state"),
        (Boat, lambda x: x[7], OWN, r"h raised IndexError.*shape \(3,\)"),
        (Boat, None, OWN, "Pass h"),
        (Boat, banks, OWN | {"control_limits": (0, 1)}, "no option 'control_limits'"),
        (threaded, banks, OWN, "cannot be copied, because of its attribute 'pilot'.*from_observations"),
        (lambda: "Hopper-v5", banks, {}, "gym.make"),
    ],
)
def test_what_is_missing_is_named(env, h, options, message):
    with pytest.raises((InputError, ModelError), match=message):
        System.from_env(env(), h, **options)


@dataclass(slots=True)
class Hull:
    wrecked: bool = False


class Wreckable(Boat):
    """Far out it is wrecked, and then ignores all actions. It keeps that fact in one of several places."""

    get_state, set_state = save, restore

    def __init__(self, place):
        super().__init__()
        self.place_of_flag, self.parts = place, {"hull": Hull(), "log": [], "damage": np.zeros(1), "seen": set()}

    def step(self, action):
        parts, wrecked = self.parts, abs(float(str(self.place))) > 5  # It cannot be traced.
        parts["hull"].wrecked |= wrecked and self.place_of_flag == "hull"
        parts["log"] += [1] * (wrecked and self.place_of_flag == "log")
        parts["damage"] += wrecked and self.place_of_flag == "damage"
        parts["seen"] |= {1} if wrecked and self.place_of_flag == "seen" else set()
        return super().step(0 if parts["hull"].wrecked or parts["log"] or parts["damage"] or parts["seen"] else action)


@pytest.mark.parametrize("place", ["hull", "log", "damage", "seen"])
def test_no_step_of_a_copy_depends_on_an_earlier_one(place):
    system = System.from_env(Wreckable(place), banks)
    assert [system.step([start, 0, 0], [1])[1] for start in (0, 50, 0)] == [0.1, 0, 0.1]


class Buoyed(Boat):
    get_state, set_state = save, restore

    def __init__(self, wander):
        super().__init__()
        self.wander = wander

    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        self.buoy = 3 + self.wander * self.np_random.uniform(-1, 1)
        return result

    def step(self, action):
        return *super().step(action)[:4], {"dist": abs(self.place - self.buoy)}


@pytest.mark.parametrize("wander", [0.5, 0.02])
def test_reports_are_compared_on_the_scale_of_h_over_many_resets(wander):
    def h(x, info):
        return 1 - info["dist"], -x[0] - 30

    assert compare_model(Buoyed(wander), System.from_env(Buoyed(wander), h), steps=200).matches
    system = System.from_env(Buoyed(0), h)
    assert compare_model(Buoyed(0), system, steps=200).matches
    assert "does NOT match" in str(compare_model(Buoyed(wander), system, steps=200))


def test_an_entry_of_h_that_never_changes_is_warned_of():
    with pytest.warns(PncbfWarning, match="Entry 1 of h is the same at every state"):
        System.from_env(Boat(), lambda x: (x[0] - 1, -1.0), **OWN)
