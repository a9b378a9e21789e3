import runpy
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from pncbf_gym import InputError, PncbfWarning, SafetyFilterWrapper, VectorSafetyFilterWrapper, compare_model, train


@pytest.fixture(scope="module")
def pendulum():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "pendulum.py"))["pendulum"]


@pytest.fixture(scope="module")
def barrier(pendulum, quick):
    return train(pendulum, **quick)


def test_a_wrong_model_is_measured_and_warned_of(pendulum, barrier):
    assert compare_model(gym.make("Pendulum-v1"), pendulum, steps=300).matches
    comparison = compare_model(gym.make("Pendulum-v1", g=11), pendulum, steps=300)
    assert "does NOT match" in str(comparison)
    assert comparison.max_error[1] == pytest.approx(1.5 * 0.05, rel=0.01)
    env = SafetyFilterWrapper(gym.make("Pendulum-v1", g=11), barrier, system=pendulum)
    env.reset(seed=0)
    with pytest.warns(PncbfWarning, match="departs"):
        env.step([0.0])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("read_state", ["state", lambda env: env.state])
def test_a_sync_vector_of_foreign_envs_stays_safe_across_resets(pendulum, barrier, mode, read_state):
    envs = gym.make_vec(
        "Pendulum-v1", 3, "sync", {"autoreset_mode": gym.vector.AutoresetMode(mode)}, max_episode_steps=30
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", PncbfWarning)
        envs = VectorSafetyFilterWrapper(envs, barrier, system=pendulum, read_state=read_state)
        envs.reset(seed=0)
        steps = [envs.step(np.full((3, 1), 2.0)) for _ in range(100)]
    angles = np.array([np.arctan2(step[0][:, 1], step[0][:, 0]) for step in steps])
    assert 0.25 < abs(angles).max() <= 0.35
    for step, angle in zip(steps, angles, strict=True):
        np.testing.assert_allclose(step[4]["constraint_values"][:, 0], angle - 0.35, atol=1e-5)


def test_an_unreadable_state_names_the_remedy(pendulum, barrier):
    with pytest.raises(InputError, match="read_state"):
        SafetyFilterWrapper(gym.make("Pendulum-v1"), barrier, system=pendulum, read_state="qpos").reset()
