"""Envs and arguments that must be accepted, or refused at once with a remedy that works."""

import re
import shutil

import gymnasium as gym
import numpy as np
import pytest
from carts import Cart, brake, drive, wall
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import pncbf_gym
from pncbf_gym import (
    BarrierError,
    InputError,
    PncbfWarning,
    SafetyFilter,
    SafetyFilterWrapper,
    System,
    evaluate,
    load_barrier,
    train,
    verify,
)
from pncbf_gym.sb3 import ExecutedActionReplayBuffer, make_filtered_vec_env

DI = "pncbf_gym/DoubleIntegrator-v0"


class NeedsAReset(Cart):
    """And has no metadata, as some adapters have not."""

    metadata = None
    is_ready = False

    def reset(self, **options):
        self.is_ready = True
        return super().reset(**options)

    def step(self, action):
        assert self.is_ready
        return super().step(action)


class Mentioning(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


@pytest.mark.parametrize("wrap", [lambda env: env, Mentioning, gym.wrappers.ClipAction])
def test_an_env_is_accepted_before_its_first_reset_and_beside_another(wrap):
    first, second = (SafetyFilterWrapper(wrap(NeedsAReset()), h=wall, backup=brake) for _ in range(2))
    assert first.filter.system.control_high == [1]
    assert 0.25 < drive(second, action=5.0)[0].max() <= 0.3


class Gears(gym.Env):
    """The top gear is forbidden near the end of the track."""

    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.Box(-9, 9, (1,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(1)
        return self.state, {}

    def action_masks(self):
        return np.array([True, True, self.state[0] < 0.45])

    def step(self, action):
        if not self.action_masks()[action]:
            raise RuntimeError("forbidden")
        self.state = self.state + 0.1 * (action - 1)
        return self.state, 0.0, False, False, {}


def test_a_forbidden_action_is_never_tried_on_a_copy_either():
    env = SafetyFilterWrapper(Gears(), h=lambda x: abs(x[0]) - 0.75)
    env.reset(seed=0)
    assert [env.step(2)[0][0] for _ in range(9)][-1] == pytest.approx(0.5)
    assert [env.step(0)[0][0] for _ in range(20)][-1] == pytest.approx(-0.7)


def test_a_filter_around_a_filter_is_told_so():
    with pytest.raises(InputError, match="already filtered"):
        SafetyFilterWrapper(SafetyFilterWrapper(gym.make(DI)))


def test_the_buffer_takes_dict_observations_and_refuses_n_steps():
    env = SafetyFilterWrapper(gym.make(DI))
    named = gym.wrappers.TransformObservation(env, lambda x: {"x": x}, gym.spaces.Dict(x=env.observation_space))
    options = {"replay_buffer_class": ExecutedActionReplayBuffer, "buffer_size": 50}
    assert SAC("MultiInputPolicy", named, **options).learn(20).replay_buffer.observations["x"].any()
    if "n_steps" in SAC.__init__.__code__.co_varnames:
        with pytest.raises(InputError, match="n_steps"):
            SAC("MlpPolicy", env, n_steps=3, **options)


def test_a_model_that_was_loaded_with_a_new_vec_normalize_is_refused(tmp_path):
    def normalised(**options):
        return VecNormalize(make_vec_env(DI), **options)

    PPO("MlpPolicy", normalised(), n_steps=128, n_epochs=1).learn(128).save(tmp_path / "model")
    with pytest.raises(InputError, match="VecNormalize is new"):
        evaluate(DI, agent=PPO.load(tmp_path / "model", env=normalised()), episodes=2)
    model = PPO("MlpPolicy", normalised(norm_obs=False), n_steps=64, n_epochs=1).learn(64)
    assert evaluate(DI, agent=model, episodes=2, steps=3)["filtered"]["episodes"] == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda: make_filtered_vec_env(DI, 10**7),
        lambda: evaluate(DI, episodes=10**10),
        lambda: verify(DI, samples=10**10),
        lambda: train(DI, episodes=10**10),
        lambda: SafetyFilter("Segway", action_delay=10**8),
        lambda: SafetyFilterWrapper(gym.make("pncbf_gym/PointGoal1-v0", hazards=800)),
    ],
)
def test_an_absurd_size_is_refused_with_the_limit(call):
    with pytest.raises(InputError, match=r"limit is [\d,]+"):
        call()


def test_the_remedy_for_a_changed_env_trains_for_that_env(monkeypatch):
    env = gym.make("Hopper-v5", healthy_angle_range=(-0.1, 0.1))
    with pytest.raises(BarrierError) as refusal:
        SafetyFilterWrapper(env)
    assert "pncbf-gym train" not in str(refusal.value)
    monkeypatch.setattr(pncbf_gym, "train", lambda subject, output: subject)
    exec(re.search(r"barrier = .*", str(refusal.value))[0], names := {"env": env, "pncbf_gym": pncbf_gym})
    assert names["barrier"] is env


def test_a_barrier_is_not_lost_with_its_folder(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (folder := tmp_path / "gone").mkdir()
    with pytest.warns(PncbfWarning) as seen:
        barrier = train(DI, output=folder / "b", on_round=lambda _: shutil.rmtree(folder, ignore_errors=True), **tiny)
    saved = [path for path in tmp_path.rglob("*") if any(str(path) in str(each.message) for each in seen)]
    assert load_barrier(next(filter(type(folder).is_file, saved))).alpha == barrier.alpha


@pytest.mark.filterwarnings("ignore::pncbf_gym.PncbfWarning")
@pytest.mark.long
def test_interrupted_training_on_an_env_resumes(tiny, tmp_path):
    def run(on_round=None):
        system = System.from_observations(
            env := gym.make("MountainCarContinuous-v0"), lambda x: abs(x[0] + 0.5) - 0.2, horizon=20
        )
        steps, step = [], env.unwrapped.step
        env.unwrapped.step = lambda action: steps.append(0) or step(action)
        train(
            system,
            output=tmp_path / "b",
            on_round=on_round,
            **tiny | {"env_steps": 2000, "polish_rounds": 0, "updates": 5},
        )
        return len(steps)

    def interrupt(barrier, rounds=iter(range(9))):  # noqa: B008
        if next(rounds) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(interrupt)
    assert list(tmp_path.glob("b.checkpoint*"))
    assert run() < 1500
    assert [path.name for path in tmp_path.iterdir()] == ["b"]
