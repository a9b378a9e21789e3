"""`System.from_env` on envs that are random, that change at each reset, or that share something with their copies."""

import gc
import math
import random
import re
import sys
from functools import partial
from types import ModuleType

import gymnasium as gym
import numpy as np
import pytest

from pncbf_gym import (
    InputError,
    SafetyFilter,
    SafetyFilterWrapper,
    System,
    VectorSafetyFilterWrapper,
    compare_model,
    evaluate,
    load_barrier,
    train,
)
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.neural import revised
from pncbf_gym.cli import main
from pncbf_gym.envs.registration import resolve_env_id
from pncbf_gym.models.reframing import for_training
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.training.settings import Settings


class Raft(gym.Env):
    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))
    dt = 0.1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.3, 0.3, 2)
        self.draw()
        return np.float32(self.state), {}

    def draw(self):
        pass

    def force(self, action):
        return action

    def step(self, action):
        speed = self.state[1] + self.dt * self.force(action[0])
        self.state = np.array([self.state[0] + self.dt * speed, speed])
        return np.float32(self.state), 0.0, False, False, {}


def banks(x):
    assert len(x) == 2
    return x[0] - 1, -x[0] - 1


class Laden(Raft):
    """Its reset draws numbers of every form, of which the paint does nothing."""

    def draw(self):
        draw = self.np_random
        self.cargo = {"crates": (int(draw.integers(1, 4)), 0.5), "trim": np.array([0.0, draw.uniform(-0.1, 0.1)])}
        self.paint, self.strokes = draw.random(), 0

    def force(self, action):
        self.strokes += 1
        return action / (0.5 + self.cargo["crates"][0] * self.cargo["crates"][1]) + self.cargo["trim"][1]


class Tidal(Raft):
    def draw(self):
        self.clock_time = 0.0

    def force(self, action):
        self.clock_time += self.dt
        return action + 0.2 * math.sin(1.3 * self.clock_time)


@pytest.mark.parametrize(
    ("kind", "hidden"), [(Laden, {"paint", "cargo['trim'] 1", "cargo['crates'][0]"}), (Tidal, {"clock_time"})]
)
def test_what_a_step_reads_is_found_and_reaches_the_copy(kind, hidden):
    brief = System.from_env(kind(), banks)
    assert brief.n_x == 2
    system = for_training(brief)
    assert set(system.state_names[2:]) == hidden
    assert system.n_features == 2 + len(hidden - {"paint"}) + 2
    assert compare_model(kind(), system, steps=300, seed=9).matches


def test_a_hazard_that_a_reset_places_can_be_read_from_the_env():
    class Buoyed(Raft):
        def draw(self):
            self.buoy = np.array([self.np_random.uniform(0.5, 1.5)])

    system = System.from_env(Buoyed(), lambda x, info: (x[0] - info.attribute("buoy")[0], -x[0] - 1))
    assert compare_model(Buoyed(), system, steps=300, seed=9).matches
    assert np.ptp(system.h(system.sample_start(np.random.default_rng(0), 50))[:, 0]) > 0.8


class Randomised(gym.Wrapper):
    def reset(self, **options):
        result, model = self.env.reset(**options), self.unwrapped.model
        self.masses = getattr(self, "masses", model.body_mass.copy())
        model.body_mass[:] = self.masses * self.np_random.uniform(0.7, 1.3, 3)
        return result


class Pushed(gym.Wrapper):
    def step(self, action):
        self.unwrapped.data.qfrc_applied[0] = 10 * self.np_random.normal()
        return self.env.step(action)


@pytest.mark.parametrize("pushed", [False, True])
def test_masses_and_pushes_from_wrappers_keep_mujocos_own_step(pushed, capfd):
    def make():
        env = Randomised(gym.make("InvertedPendulum-v5"))
        return Pushed(env) if pushed else env

    system = for_training(System.from_env(make()))
    assert system.state_names[4:] == ("model.body_mass 1", "model.body_mass 2")
    assert compare_model(make(), system, steps=300, seed=9).matches
    assert (system.model.random, system.model.compiled.random_step != 0) == (pushed, pushed)
    assert not system.model.functions.in_python
    assert "WARNING" not in "".join(capfd.readouterr())  # As MuJoCo's would be, at a negative mass.
    assert not compare_model(Pushed(Pushed(Pushed(make()))), System.from_env(Randomised(make().unwrapped))).matches


def test_a_force_that_depends_on_mujocos_time_is_not_random():
    class Swaying(gym.Wrapper):
        def step(self, action):
            self.unwrapped.data.qfrc_applied[0] = 20 * np.sin(5 * self.unwrapped.data.time)
            return self.env.step(action)

    system = for_training(System.from_env(Swaying(gym.make("InvertedPendulum-v5"))))
    assert (system.state_names[4:], system.model.random) == (("data.time",), False)


class Gusty(Raft):
    def __init__(self, draw, rate=1.0):
        self.gust, self.rate, self.weather = draw, rate, np.random.default_rng(0)

    def force(self, action):
        return action + 0.5 * (self.gust(self) < self.rate / 2)


DRAWS = {
    "its own": lambda env: env.np_random.random(),
    "another": lambda env: env.weather.random(),
    "NumPy's": lambda env: np.random.random(),  # noqa: NPY002
    "Python's": lambda env: random.random(),
}


@pytest.mark.parametrize("source", DRAWS)
def test_a_random_step_is_sampled_and_no_generator_of_the_users_is_read_or_moved(source):
    def course(with_system):
        np.random.seed(1)  # noqa: NPY002
        random.seed(1)
        env, x, u = Gusty(DRAWS[source]), np.zeros((400, 2)), np.zeros((400, 1))
        env.reset(seed=1)
        if with_system:
            system = System.from_env(env, banks)
            system.sample_start(np.random.default_rng(0), 3)
            gusts = system.model.sampled_steps(x, u, np.arange(400.0))[:, 1] > 0
            assert 0.4 < gusts.mean() < 0.6
            np.testing.assert_array_equal(gusts, system.model.sampled_steps(x, u, np.arange(400.0))[:, 1] > 0)
        return [env.step([0.0])[0] for _ in range(30)]

    np.testing.assert_array_equal(course(True), course(False))


@pytest.mark.filterwarnings("ignore:The filter for")
@pytest.mark.long
def test_on_a_small_simulator_a_rosy_value_hides_no_fall_that_is_half_a_horizon_away(tiny, tmp_path):
    system = System.from_env(Randomised(gym.make("InvertedPendulum-v5")))
    barrier = train(system, **tiny | {"hostile_episodes": 2}, search_steps=1000, value_steps=1000)
    system = barrier.system
    rosy, idle = (
        Network([(np.zeros((size, system.n_features)), np.full(size, bias))], "relu")
        for size, bias in ((system.n_h, -20.0), (system.n_u, 0.0))
    )
    barrier = revised(barrier, value=rosy, backup=idle, depth=0.25, deep_steps=0)
    x = np.array([[0, 0.003, 0, 0, 10.5, 5]])
    soon, later = (barrier.backup.roll_out(x, after_steps(system, steps)).worst for steps in (12, 30))
    assert soon < -1.2 < 0 < later
    barrier.save(path := tmp_path / "rosy.safetensors")
    assert not SafetyFilter(load_barrier(path, system)).in_safe_set(x[0])
    assert revised(barrier, interval=1).terminal_set.interval < barrier.terminal_set.interval


LADEN_FILE = """
from models.test_changing_envs import Laden, banks
from pncbf_gym import System, register

register(System.from_env(Laden(), banks, name="LadenRaft", horizon=30, episode_steps=50))
"""


@pytest.mark.filterwarnings("ignore:The filter for", "ignore:.*Overriding environment")
@pytest.mark.long
def test_a_registered_env_with_hidden_numbers_is_trained_wrapped_and_evaluated(quick, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "raft.py").write_text(LADEN_FILE)
    env_id = resolve_env_id("raft.py")
    barrier = train(env_id, output="raft", **quick | {"hostile_episodes": 8}, search_steps=40_000, value_steps=40_000)
    assert "paint" in barrier.system.state_names
    for make in (Laden, partial(gym.make, env_id)):
        env = SafetyFilterWrapper(make(), load_barrier("raft"))
        for seed in range(3):
            env.reset(seed=seed)
            assert -0.8 < max(env.step([1.0])[4]["constraint_values"][0] for _ in range(50)) <= 0
    envs = VectorSafetyFilterWrapper(gym.make_vec(env_id, 2), "raft")
    envs.reset(seed=0)
    assert max(envs.step(np.ones((2, 1)))[4]["constraint_values"].max() for _ in range(40)) <= 0

    # This system's own state lacks the hidden numbers.
    brief = System.from_env(Laden(), banks, name="LadenRaft", horizon=30, episode_steps=50)
    for subject in ({"env": brief}, {"env": Laden(), "system": brief}):
        results = evaluate(barrier="raft", agent="gradient", episodes=4, **subject)
        assert results["filtered"]["unsafe_fraction"] == 0 < results["unfiltered"]["unsafe_fraction"]

    tiny = ["--episodes", "4", "--workers", "1"]
    main(["evaluate", "raft.py", "--barrier", "raft", *tiny])
    assert re.search(r"\bfiltered +\| 4 +\| 0.0%", capsys.readouterr().out)
    main(
        [
            "verify",
            "raft.py",
            "--barrier",
            "raft",
            *tiny,
            "--generations",
            "1",
            "--samples",
            "20",
            "--learner-steps",
            "0",
        ]
    )
    main(["plot", "raft.py", "--barrier", "raft", "--no-shield", "--output", "raft.png"])
    assert (tmp_path / "raft.png").exists()


def test_a_longer_horizon_gets_as_many_recoveries_to_learn_from():
    short, long = (Settings.for_system(System.from_env(Raft(), banks, horizon=steps)) for steps in (100, 200))
    assert (long.search_steps, long.value_steps) == (2 * short.search_steps, 2 * short.value_steps)


@pytest.mark.filterwarnings("ignore:The filter for")
@pytest.mark.long
def test_a_shield_that_samples_does_not_make_the_qp_bolder(tiny):
    system = System.from_env(Gusty(DRAWS["its own"]), banks, horizon=12, episode_steps=24)
    barrier = train(system, **tiny | {"hostile_episodes": 2}, search_steps=1000, value_steps=1000)
    assert barrier.tuning(shield=True) == barrier.tuning(shield=False)


def test_a_rare_gust_is_seen_as_random_and_is_not_typical():
    system = System.from_env(Gusty(DRAWS["its own"], 1 / 150), banks)
    assert system.model.random
    assert system.step([0, 0], [0])[1] == 0


def test_a_limit_that_only_the_reward_shows():
    options = {"get_state": lambda env: env.s, "set_state": lambda env, state: setattr(env, "s", state)}
    system = System.from_env(gym.make("CliffWalking-v1"), lambda x, info: -50 - info.reward, **options)
    start = system.sample_start(np.random.default_rng(0), 1)[0]
    assert [system.h(system.step(start, [action]))[0] > 0 for action in range(4)] == [False, True, False, False]
    assert compare_model(gym.make("CliffWalking-v1"), system, read_state="s", steps=100).matches


def test_modules_are_shared_and_no_copy_closes_what_the_original_uses():
    closed = []

    class Handle:
        def __del__(self):
            closed.append(True)

    env = Raft()
    env.tools, env.handle = {"math": math}, Handle()
    System.from_env(env, banks)
    gc.collect()
    assert not closed


SERVER = {"state": np.zeros(2)}


class Client(Raft):
    @property
    def state(self):
        return SERVER["state"]

    @state.setter
    def state(self, value):
        SERVER["state"] = value


class Shared(Raft):
    state = np.zeros(2)

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.state[:] = self.np_random.uniform(-0.3, 0.3, 2)
        return np.float32(self.state), {}


class Bound(Raft):
    def __init__(self):
        self.log = []
        self.force = lambda action: self.log.append(action) or action


@pytest.mark.parametrize("kind", [Client, Shared, Bound])
def test_copies_share_nothing_with_an_env_that_keeps_its_state_elsewhere(kind):
    env = kind()
    env.reset(seed=4)
    before = env.state.copy()
    system = System.from_env(env, banks)
    np.testing.assert_allclose(system.step([0, 1], [1]), [0.11, 1.1])
    np.testing.assert_array_equal(env.state, before)
    assert not getattr(env, "log", None)


def test_a_client_of_pybullet_is_refused_before_it_is_copied(monkeypatch):
    monkeypatch.setitem(sys.modules, "pybullet", module := ModuleType("pybullet"))
    env = Raft()
    env.client = module
    with pytest.raises(InputError, match=r"runs on PyBullet.*from_observations"):
        System.from_env(env, banks)
