"""Filters on simulators: the shipped ones, discrete actions, and training from h alone."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from pncbf_gym import (
    BarrierError,
    InputError,
    NeuralBarrier,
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
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.cli import main
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.models.known import VELOCITY_IDS
from pncbf_gym.plans.plan import DEEP_INSIDE
from pncbf_gym.sb3 import ExecutedActionReplayBuffer, SafetyCallback, make_filtered_vec_env

FALLING = ["CartPole-v1", "InvertedPendulum-v5", "InvertedDoublePendulum-v5", "Hopper-v5"]
SMALL = {"search_steps": 30_000, "value_steps": 40_000, "final_updates": 300, "batch_size": 256, "polish_rounds": 1}
SMALL |= {"hostile_episodes": 8, "episodes": 64, "final_passes": 2, "progress": False}


class Slider(gym.Env):
    action_space = observation_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.5, 0.5, 1)
        return np.float32(self.state), {}

    def step(self, action):
        self.state = 0.9 * self.state + 0.2 * action
        return np.float32(self.state), 0.0, False, False, {}


@pytest.mark.filterwarnings("ignore:The filter for")
@pytest.mark.long
def test_a_safe_action_passes_unless_the_user_lowers_alpha(seed):
    system = System.from_env(Slider(), lambda x: (x[0] - 1, -x[0] - 1), horizon=20, episode_steps=40)
    trained = train(system, seed=seed, **SMALL)
    barrier = NeuralBarrier(replace(trained.record, shielded_alpha=0.1), system)  # As timid as at a cliff of V.
    x = np.linspace(-0.6, 0.6, 40)[:, None]
    assert not SafetyFilter(barrier)(x, np.sign(x))[1]["intervened"].any()
    assert SafetyFilter(barrier, alpha=0.09)(x, np.sign(x))[1]["intervened"].any()
    assert SafetyFilter(barrier)([0.95], [1.0])[1]["intervened"]


def held(space, step):
    """A corner of the actions, for 40 steps at a time."""
    if isinstance(space, gym.spaces.Box):
        return np.where(np.random.default_rng(step // 40).random(space.shape) < 0.5, space.low, space.high)
    return np.full(space.shape, step // 40 % 2)[()]


@pytest.mark.filterwarnings("error:The env departs")
@pytest.mark.parametrize("env_id", FALLING)
def test_one_line_keeps_an_env_up_that_falls_without_it(env_id):
    def falls(env):
        env.reset(seed=0)
        return any(env.step(held(env.action_space, step))[2] for step in range(200))

    assert falls(gym.make(env_id))
    assert not falls(SafetyFilterWrapper(gym.make(env_id)))


@pytest.mark.parametrize(
    ("env_id", "mode"),
    [
        ("CartPole-v1", None),
        ("CartPole-v1", "async"),
        ("InvertedPendulum-v5", "sync"),
        ("InvertedPendulum-v5", "async"),
    ],
)
def test_the_vector_wrapper_does_too(env_id, mode):
    envs = VectorSafetyFilterWrapper(gym.make_vec(env_id, 4, mode, max_episode_steps=50))
    envs.reset(seed=0)
    results = [envs.step(held(envs.action_space, step)) for step in range(110)]
    envs.close()
    assert not np.any([result[2] for result in results])
    assert np.sum([result[3] for result in results]) == 8
    assert results[45][4]["episode_interventions"].min() > 0


@pytest.mark.filterwarnings("error:The env departs")
@pytest.mark.parametrize("vector", [False, True])
def test_a_limit_on_a_report_holds_and_is_reported_as_the_env_has_it(vector):
    env = (
        VectorSafetyFilterWrapper(gym.make_vec(VELOCITY_IDS["HalfCheetah"], 1))
        if vector
        else SafetyFilterWrapper(gym.make(VELOCITY_IDS["HalfCheetah"]))
    )
    env.reset(seed=0)
    core, rng, speeds = (env.unwrapped.envs[0] if vector else env).unwrapped, np.random.default_rng(0), []
    for _ in range(12):  # Thrown through the air at just under the limit, a swing of the legs would pass it.
        core.set_state(core.init_qpos + 0.3 * (np.arange(9) == 1), 2.9 * (np.arange(9) == 0))
        for _ in range(3):
            info = env.step(rng.choice(np.float32([-1, 1]), env.action_space.shape))[4]
            np.testing.assert_allclose(np.ravel(info["constraint_values"]), np.ravel(info["x_velocity"]) - 3.2096)
            speeds.append(info["x_velocity"])
    assert 2.5 < np.max(speeds) <= 3.2096
    assert info["episode_interventions"] > 0


def test_a_robots_plan_ends_only_once_the_barrier_has_been_deep_for_twelve_steps():
    barrier = load_barrier("Hopper-v5")
    plans = barrier.backup.roll_out(barrier.record.visited[:200].astype(float), barrier.terminal_set, kept=512)
    deep = np.flatnonzero(plans.ending == DEEP_INSIDE)
    assert plans.steps[deep].min() == 12 < plans.steps[deep].max()
    assert barrier(plans.states[deep[:, None], plans.steps[deep, None] - [0, 4, 8, 12]]).max() <= -0.35


def test_the_shield_leaves_room_for_where_the_double_pendulums_own_rule_differs_from_h():
    env, rng = SafetyFilterWrapper(gym.make("InvertedDoublePendulum-v5")), np.random.default_rng(0)
    env.reset(seed=0)
    gaps, h = [], []
    for _ in range(600):
        h.append(env.step(rng.choice(np.float32([-1, 1]), 1))[4]["constraint_values"][0])
        gaps.append(1 - env.unwrapped.data.site("tip").xpos[2] - h[-1])
    assert max(gaps) < 0.005 < -max(h)


def test_only_an_agent_that_is_seldom_refused_gets_the_search_for_a_least_correction(monkeypatch):
    envs = VectorSafetyFilterWrapper(gym.make_vec("InvertedPendulum-v5", 2, vectorization_mode="sync"))
    searched, first_certified = set(), Planner.first_certified
    monkeypatch.setattr(
        Planner, "first_certified", lambda *given: searched.update(given[1].places) or first_certified(*given)
    )
    observations = envs.reset(seed=0)[0]
    for _ in range(200):  # The first agent pushes, and the second is the backup policy.
        observations = envs.step([[3.0], envs.filter.barrier.backup(observations[1])])[0]
    assert searched == {0}
    searched.clear()
    for _ in range(30):
        info = envs.step([[3.0], [3.0]])[4]
    assert searched == {1}
    assert not info["episode_violations"].any()


def test_the_stored_plan_is_followed_only_as_far_as_it_was_simulated(monkeypatch):
    env, furthest, roll_out = SafetyFilterWrapper(gym.make("InvertedPendulum-v5")), [], BackupPolicy.roll_out
    env.reset(seed=0)
    shield = env.filter.core._shields[True]
    del shield.candidates[:5]  # All that would let the agent act.

    def noted(*arguments, **options):
        plans = roll_out(*arguments, **options)
        furthest.extend(step + plans.steps)
        return plans

    monkeypatch.setattr(BackupPolicy, "roll_out", noted)
    for step in range(200):
        info = env.step([3.0])[4]
        assert (info["filter_status"], info["in_safe_set"]) == ("backup", True)
        assert not furthest or furthest[-1] >= step + 1 + 4  # A whole interval beyond the state that was just reached.
    assert 2 <= len(furthest) <= 50
    env.unwrapped.set_state(np.array([0, 0.19]), np.array([0, 5.0]))
    with pytest.warns(PncbfWarning, match="No safe action"):
        assert env.step([3.0])[4]["filter_status"] == "best effort"


def test_a_safe_choice_passes_and_the_masks_say_which():
    env = SafetyFilterWrapper(gym.make("CartPole-v1"))
    env.reset(seed=0)
    system, masks = env.filter.system, []
    for step in range(150):
        masks.append(env.action_masks())
        action, x = held(env.action_space, step), np.array(env.unwrapped.state)
        safe = env.filter.in_safe_set(system.step([x, x], [[0], [1]]))
        info = env.step(action)[4]
        assert env.action_space.contains(info["executed_action"])
        assert info["executed_action"] == (action if masks[-1][action] else 1 - action)
        assert (masks[-1] <= safe).all()
        assert env.filter(x, action)[0] == info["executed_action"]
    assert {mask.sum() for mask in masks} == {1, 2}
    for action in (2, 0.5, -1):
        with pytest.raises(InputError, match="whole numbers from 0 to 1"):
            env.step(action)
    with pytest.raises(InputError, match="discrete"):
        SafetyFilterWrapper(gym.make("pncbf_gym/Segway-v0")).action_masks()


@pytest.mark.parametrize("batched", [False, True])
def test_maskable_ppo_needs_no_correction(batched, seed):
    class Counting(SafetyCallback):
        changed = 0

        def _on_step(self):
            self.changed += sum(info["intervened"] for info in self.locals["infos"])
            return super()._on_step()

    env = make_filtered_vec_env("CartPole-v1", 4) if batched else SafetyFilterWrapper(gym.make("CartPole-v1"))
    MaskablePPO("MlpPolicy", env, n_steps=128, n_epochs=1, seed=seed).learn(512, callback := Counting())
    assert (callback.violations, callback.changed) == (0, 0)


def test_dqn_can_store_the_choice_that_acted():
    env, options = SafetyFilterWrapper(gym.make("CartPole-v1")), {"buffer_size": 300, "learning_starts": 300, "seed": 0}
    buffer = DQN("MlpPolicy", env, replay_buffer_class=ExecutedActionReplayBuffer, **options).learn(200).replay_buffer
    pushed_right = buffer.next_observations[:200, 0, 1] > buffer.observations[:200, 0, 1]
    np.testing.assert_array_equal(buffer.actions[:200].ravel(), pushed_right)


def as_dict(env):
    space = gym.spaces.Dict(seen=env.observation_space)
    return gym.wrappers.TransformObservation(env, lambda observation: {"seen": observation}, space)


def test_dict_observations_and_an_sb3_agent_that_needs_the_envs_own():
    envs = make_filtered_vec_env("CartPole-v1", 2, env_kwargs={"wrappers": [as_dict], "max_episode_steps": 30})
    PPO("MultiInputPolicy", envs, n_steps=64, n_epochs=1, seed=0).learn(128, callback := SafetyCallback())
    assert callback.violations == 0
    results = evaluate("CartPole-v1", agent=PPO("MlpPolicy", "CartPole-v1", seed=0), episodes=4, steps=300)
    assert results["unfiltered"]["unsafe_fraction"] > results["filtered"]["unsafe_fraction"] == 0


@pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
def test_a_barrier_brings_its_frame_and_judges_another_simulator_by_its_steps():
    barrier = load_barrier("InvertedPendulum-v5")

    def bound(gear, **options):
        env = gym.make("InvertedPendulum-v5")
        env.unwrapped.model.actuator_gear[0, 0] *= gear
        older = replace(barrier.record, identity=replace(barrier.record.identity, engine="MuJoCo 1.0"))
        return NeuralBarrier(older, None).bound_to(System.from_env(env, **options))

    x = barrier.system.sample(np.random.default_rng(0), 20)
    np.testing.assert_array_equal(bound(1.0005, horizon=11, h_scale=3.0)(x), barrier(x))
    with pytest.warns(PncbfWarning, match=r"differ from this one's by \d\.\d% \(it had MuJoCo 1.0"):
        bound(1.02)
    with pytest.raises(BarrierError, match=r"(?s)differ by.*pncbf_gym.train\(env, output=[^\n]*$"):
        bound(0.5)
    with pytest.raises(BarrierError, match=r"other limits \(h\)"):
        SafetyFilterWrapper(gym.make("Hopper-v5", healthy_angle_range=(-0.1, 0.1)))


@pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
@pytest.mark.long
def test_an_env_with_only_h_goes_through_train_the_wrapper_evaluate_and_verify(tmp_path, seed):
    def h(x):
        return x[0] - 0.2, -x[0] - 0.9

    system = System.from_env(gym.make("MountainCar-v0"), h, horizon=60)
    barrier = train(system, output=tmp_path / "car", seed=seed, **SMALL)
    assert barrier.report["trial"]["leaks"] == 0
    env = SafetyFilterWrapper(
        gym.make("MountainCar-v0"), tmp_path / "car", system=System.from_env(gym.make("MountainCar-v0"), h)
    )
    observation, places, executed = env.reset(seed=0)[0], [], set()
    for _ in range(200):  # Pushing with the motion swings the car ever higher.
        observation, *_, info = env.step(2 if observation[1] > 0 else 0)
        places.append(observation[0])
        executed.add(int(info["executed_action"]))
    assert -0.9 <= min(places) < -0.85
    assert executed == {0, 1, 2}  # The nearest safe action to a push is often none at all.

    def swinging(x):
        return 2.0 * (x[..., 1:] > 0)

    results = evaluate(system, barrier, agent=swinging, episodes=8)
    assert [row["unsafe_fraction"] for row in results.values()] == [1, 0]
    report = verify(
        gym.make("MountainCar-v0"), barrier, system=system, episodes=2, samples=50, generations=1, progress=False
    )
    assert report["bound"]["failures"] == report["adversary"]["failures"] == 0


@pytest.mark.long
def test_the_command_line_trains_and_evaluates_on_mujoco(tmp_path, capsys, monkeypatch, seed):
    monkeypatch.chdir(tmp_path)
    system = "System.from_env(gym.make('InvertedPendulum-v5'), episode_steps=20)"
    (tmp_path / "pole.py").write_text(f"import gymnasium as gym\nfrom pncbf_gym import *\nregister({system})")
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in SMALL.items() if key != "progress")
    # So short a search finds no policy on some seeds, so it goes on from one.
    onward = (
        "--initial InvertedPendulum-v5 -o Pole.safetensors --search-steps 8000 --value-steps 40000 --hostile-episodes 2"
    )
    assert main(f"train pole.py {flags} {onward} --seed {seed}".split()) == 0
    # On a simulator a barrier knows only the dangers that its training met, and 20 steps never reach the rail's end.
    for subject in ("pole.py --barrier Pole.safetensors", "InvertedPendulum-v5 --steps 100"):
        capsys.readouterr()
        assert main(f"evaluate {subject} --episodes 4 --json".split()) == 0
        assert [row["unsafe_fraction"] for row in json.loads(capsys.readouterr().out).values()] == [1, 0]
