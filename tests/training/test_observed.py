"""Envs that can only be reset and stepped, and random errors."""

import json
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Tuple

from pncbf_gym import (
    InputError,
    ModelError,
    PncbfWarning,
    SafetyFilter,
    SafetyFilterWrapper,
    System,
    VectorSafetyFilterWrapper,
    evaluate,
    load_barrier,
    train,
    verify,
)
from pncbf_gym.barriers.network import Network
from pncbf_gym.barriers.neural import revised
from pncbf_gym.cli import main
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.training.identification import identified, unobserved
from pncbf_gym.training.steps import Steps

SMALL = {"env_steps": 6000, "search_steps": 60_000, "value_steps": 60_000, "final_updates": 300, "batch_size": 256}
SMALL |= {"hostile_episodes": 8, "episodes": 64, "final_passes": 1, "polish_rounds": 1, "progress": False}


class Machine(gym.Env):
    """A slider with friction, whose motor scatters, has a dead zone and saturates. It counts what is done to it."""

    action_space = Box(-2, 2, (1,))
    observation_space = Dict(place=Box(-9, 9, (1,)), rest=Tuple([Box(-9, 9, (1,)), Discrete(2)]))
    dt, steps, violations = 0.1, 0, 0

    def __init__(self, gain=1.0):
        self.gain = gain

    def __deepcopy__(self, memo):
        raise TypeError("there is only one")

    def seen(self):
        return {"place": np.float32([self.place]), "rest": (np.float32([self.speed]), 0)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.speed = self.np_random.uniform(-0.3, 0.3, 2)
        return self.seen(), {}

    def step(self, action):
        force = np.clip(action[0], -1, 1) * (abs(action[0]) > 0.3) * self.np_random.uniform(0.8, 1.2)
        self.speed += 0.1 * (self.gain * force - self.speed)
        self.place += 0.1 * self.speed
        self.steps, self.violations = self.steps + 1, self.violations + (abs(self.place) > 1)
        return self.seen(), 0.0, False, False, {}


def ends(x):
    return x[0] - 1, -x[0] - 1


def machines(count, **options):
    return gym.vector.SyncVectorEnv([lambda: gym.wrappers.TimeLimit(Machine(), 100)] * count, **options)


@pytest.fixture(scope="module")
def trained(seed, tmp_path_factory):
    envs, path = machines(4), tmp_path_factory.mktemp("observed") / "machine.safetensors"
    system = System.from_observations(envs, ends, episode_steps=100, horizon=30)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*not enough to predict")
        barrier = train(system, output=path, seed=seed, **SMALL)
    return barrier, path, np.sum([(env.unwrapped.steps, env.unwrapped.violations) for env in envs.envs], axis=0)


@pytest.mark.long
def test_training_says_what_it_cost_and_soon_stops_breaking_limits(trained):
    barrier, _, (steps, violations) = trained
    report = barrier.report["env"]
    assert (report["steps"], report["violations"]) == (steps, pytest.approx(violations, abs=1))
    assert steps < 1.4 * SMALL["env_steps"]
    assert violations < 30


@pytest.mark.long
def test_the_model_has_the_dead_zone_the_saturation_and_the_scatter(trained):
    system, x = trained[0].system, np.tile([0.0, 0.0, 1.0, 0.0], (5, 1))
    speeds = system.step(x, np.array([[-2], [-1.2], [0], [1.2], [2]]))[:, 1]
    np.testing.assert_allclose(speeds, [-0.1, -0.1, 0, 0.1, 0.1], atol=0.02)
    sampled = system.model.sampled_steps(x[:1].repeat(500, 0), np.full((500, 1), 2.0), np.arange(500.0))
    assert 0.5 < sampled[:, 1].std() / (0.02 / 3**0.5) < 2
    assert not any(trained[0].record.residual.drift)


@pytest.mark.long
def test_the_file_carries_the_model_and_the_filter_holds_on_every_kind_of_env(trained):
    barrier, path, _ = trained
    system = System.from_observations(Machine(), ends)
    loaded, x = load_barrier(path, system), barrier.system.sample(np.random.default_rng(0), 20)
    np.testing.assert_array_equal(loaded.system.step(x, x[:, :1]), barrier.system.step(x, x[:, :1]))
    env = SafetyFilterWrapper(Machine(), path, system=system)
    env.reset(seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        places = [env.step([2.0 if step // 60 % 2 else -2.0])[0]["place"][0] for step in range(240)]
    assert min(max(places), -min(places)) > 0.6 and np.abs(places).max() <= 1
    for mode in ("NextStep", "SameStep"):
        envs = VectorSafetyFilterWrapper(machines(2, autoreset_mode=mode), barrier)
        envs.reset(seed=0)
        infos = [envs.step(np.array([[2.0], [-2.0]]))[4] for _ in range(130)]
        assert -0.4 < max(info["constraint_values"].max() for info in infos) <= 0


@pytest.mark.long
def test_where_the_model_has_had_no_data_the_filter_does_not_go(trained):
    safety = SafetyFilter(trained[0])
    assert safety.in_safe_set([0, 0, 1, 0])
    assert not safety.in_safe_set([0.9, -1.6, 1, 0])  # It is leaving the limit, faster than the motor ever drove it.


@pytest.mark.long
def test_an_episode_that_leaves_the_models_data_ends_with_no_verdict(trained):
    system = trained[0].system
    starts = np.array([[0, 1e3, 1, 0], [0, 0, 1, 0]])
    outcome = run_episodes(system, None, lambda x, step: np.zeros((len(x), 1)), starts, steps=5)
    assert (outcome.steps.tolist(), outcome.violated.any()) == ([1, 5], False)


@pytest.mark.long
def test_another_machine_is_noticed(trained):
    env = SafetyFilterWrapper(Machine(gain=0.4), trained[0])
    env.reset(seed=0)
    with pytest.warns(PncbfWarning, match="The env departs"):
        for step in range(100):
            env.step([2.0 if step // 5 % 2 else -2.0])


@pytest.mark.long
def test_evaluate_and_verify_run_on_the_env(trained):
    barrier, envs = trained[0], machines(4)
    system = System.from_observations(envs, ends)
    results = evaluate(system, barrier, agent=lambda x: 2 * np.sign(x[..., 1:2]), episodes=4)
    assert [row["unsafe_fraction"] for row in results.values()] == [1, 0]
    assert envs.envs[0].unwrapped.steps > 100
    bound = verify(system, barrier, episodes=4, samples=50, generations=1, progress=False)["bound"]
    assert bound["failures"] == 0 and "the env itself" in bound["covers"]


@pytest.mark.long
def test_what_cannot_work_is_said(trained):
    pixels = gym.wrappers.AddRenderObservation(gym.make("CartPole-v1", render_mode="rgb_array"))
    system = System.from_observations(Machine(), ends)
    for call, message in (
        (lambda: System.from_observations(pixels, ends), "has an image"),
        (lambda: System.from_observations(Machine(), lambda x: 1 - x[0]), "none of 100 resets"),
        (lambda: system.step([0, 0, 1, 0], [0]), r"no model of its own. train\(system\)"),
        (lambda: SafetyFilterWrapper(gym.wrappers.FlattenObservation(Machine()), trained[0]), "changes the obs"),
        (lambda: SafetyFilterWrapper(Machine(), trained[0], read_state="place"), "Leave read_state out"),
    ):
        with pytest.raises((InputError, ModelError), match=message):
            call()


def explored(env, system, rng, read_state=None):
    real = RealEnv(env, system, read_state)
    return Steps(system, [real.run(lambda x, step: rng.uniform(-1, 1, (len(x), 1)), 0, budget=3000, record=True)], 0)


@pytest.mark.parametrize("shown", [[0], [0, 1]])
@pytest.mark.long
def test_an_observation_without_the_speed_is_not_enough(rng, seed, shown):
    env = gym.wrappers.FlattenObservation(gym.wrappers.TimeLimit(Machine(), 100))
    env = gym.wrappers.TransformObservation(env, lambda x: x[shown], Box(-9, 9, (len(shown),)))
    steps = explored(env, system := System.from_observations(env, ends), rng)
    assert unobserved(identified(system, steps, 1, 0, rng).applied_to(system), steps) == ["x0"] * (shown == [0])


def test_only_states_that_bear_on_the_limits_are_fenced(rng):
    class Tracking(Machine):
        observation_space, target = Box(-9, 9, (3,)), 0.0

        def seen(self):
            self.target = np.clip(self.target + 0.1 * self.np_random.normal(), -0.5, 0.5)
            return np.float32([self.place, self.speed, self.target])

    env = gym.wrappers.TimeLimit(Tracking(), 100)
    steps = explored(env, system := System.from_observations(env, ends), rng)
    assert np.isfinite(identified(system, steps, 1, 0, rng).experience.fence).tolist() == [[True, True, False]] * 2


def test_a_small_effect_is_learned_beside_large_scatter(rng, seed):
    class Gusty(Machine):
        def step(self, action):
            gust = 0.1 * self.np_random.normal() * (action[0] > -0.4)
            self.place, self.speed = 0.9 * self.place, 0.5 * self.speed + gust + 0.004 * np.cos(8 * action[0])
            return self.seen(), 0.0, False, False, {}

    env = gym.wrappers.TimeLimit(Gusty(), 100)
    steps = explored(env, system := System.from_observations(env, ends), rng)
    residual = identified(system, steps, 1, 0, rng)
    assert abs(residual.errors[:, 1].mean()) < 0.4 and residual.errors[:, 1].std() < 1.5


@pytest.mark.long
def test_no_error_is_replayed_larger_than_the_env_has_shown(rng, seed):
    env = gym.wrappers.TimeLimit(Machine(), 100)
    steps = explored(env, system := System.from_observations(env, ends), rng)
    residual = identified(system, steps, 1, 0, rng)
    linear, network = residual.networks
    *layers, (weight, bias) = network.layers
    wild = Network([*layers, (weight, bias + np.repeat([0, 20], system.n_x))], network.activation, network.bounds)
    system = replace(residual, networks=(linear, wild)).applied_to(system)
    drawn = system.model.sampled_steps(steps.x, steps.u, np.arange(len(steps.x), dtype=float))
    largest = np.abs(drawn - system.step_rows(steps.x, steps.u)).max(axis=0)
    np.testing.assert_allclose(largest[:2], np.abs(steps.errors(system)).max(axis=0)[:2], rtol=1e-3)


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.long
def test_a_rough_models_scatter_is_sampled_and_its_drift_is_bounded(rng, seed, steady):
    class Windy(Machine):
        def reset(self, **options):
            result, self.wind = super().reset(**options), self.np_random.choice([-0.02, 0.02])
            return result

        def step(self, action):
            wind = self.wind if steady else self.np_random.choice([-0.02, 0.02])
            self.place, self.speed = self.place + 0.1 * self.speed, 0.9 * self.speed + 0.1 * action[0] + wind
            return self.seen(), 0.0, False, False, {}

    options = {"control_limits": (-1, 1), "state_box": ([-1, -1], [1, 1]), "dt": 0.1, "episode_steps": 20}
    rough = System("Slider", lambda x: (x[1], -x[1]), lambda x: (0, 1), ends, horizon=60, **options)
    steps = explored(Windy(), rough, rng, lambda env: (env.place, env.speed))
    residual = identified(rough, steps, 0.99, 0, rng)
    assert (residual.drift[1] > 0.01, residual.errors is not None and residual.errors[:, 1].any()) == (
        steady,
        not steady,
    )


@pytest.mark.parametrize("env_id", ["LunarLander-v3", "LunarLanderContinuous-v3"])
def test_one_line_keeps_the_lander_from_crashing_and_lets_it_land(env_id):
    from gymnasium.envs.box2d.lunar_lander import heuristic

    env, rewards = SafetyFilterWrapper(gym.make(env_id)), {}
    for name, agent in {
        "idle": lambda x: 0 * env.action_space.sample(),
        "pilot": lambda x: heuristic(env.unwrapped, x),
    }.items():
        for episode in range(4):
            x, ended = env.reset(seed=episode)[0], False
            while not ended:
                x, rewards[name, episode], *flags, _ = env.step(agent(x))
                ended = any(flags)
    assert sum(reward == -100 for reward in rewards.values()) <= 1  # Its steps are random, so it promises a rate.
    assert sum(rewards["pilot", episode] == 100 for episode in range(4)) >= 2


@pytest.mark.parametrize(("spin", "engine"), [(-0.6, 1), (0.6, 3)])
def test_where_a_random_models_backup_policy_fails_the_best_other_action_is_taken(spin, engine):
    barrier = load_barrier("LunarLander-v3")
    backup = barrier.record.backup
    idle = Network([(0 * weight, 0 * bias) for weight, bias in backup.layers], backup.activation, backup.bounds)
    action, info = SafetyFilter(revised(barrier, backup=idle))([0, 1.4, 0, 0.2, 1.5 * spin, spin, 0, 0], 0)
    assert (action, info["filter_status"]) == (engine, "best effort")


def test_a_lander_that_rocks_on_the_pad_cannot_crash_within_its_limits():
    from gymnasium.envs.box2d.lunar_lander import heuristic

    env, h, peaks = gym.make("LunarLander-v3"), load_barrier("LunarLander-v3").system.h, []
    for episode in range(60):
        path, ended, down = [env.reset(seed=episode)[0]], False, 0
        while not ended and down < 60:
            down += bool(down or path[-1][1] < 0.001 * episode)
            gently = np.add(path[-1], [0, 0, 0, 0.1, 0, 0, 0, 0])
            action = 1 + 2 * (down // (4 + episode % 10) % 2) if down else heuristic(env.unwrapped, gently)
            x, reward, *flags, _ = env.step(action)
            path, ended = [*path, x], any(flags)
        if reward == -100:
            peaks.append(h(np.array(path[-5:], float)).max())
    assert len(peaks) >= 10 and min(peaks) > 0


def test_the_command_line_evaluates_the_lander_and_other_gravity_is_refused(capsys):
    assert main(["evaluate", "LunarLander-v3", "--episodes", "8", "--steps", "150", "--json"]) == 0
    unfiltered, filtered = (row["unsafe_fraction"] for row in json.loads(capsys.readouterr().out).values())
    assert unfiltered > 0.8 and filtered < 0.2
    with pytest.raises(ValueError, match="gravity=-10, not -5"):
        SafetyFilterWrapper(gym.make("LunarLander-v3", gravity=-5.0))
