"""The one runner, in its two worlds."""

import gymnasium as gym
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pncbf_gym import SafetyFilter
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.systems.catalogue import built_in

DI = built_in("DoubleIntegrator")


def away(x, step):
    return np.sign(x[:, :1])


@settings(max_examples=20)
@given(st.integers(1, 4), st.integers(1, 9), st.booleans())
def test_episodes_on_an_env_are_those_of_its_model_from_the_same_starts(envs, episodes, filtered):
    real = RealEnv(gym.make_vec("pncbf_gym/DoubleIntegrator-v0", envs, "sync"), DI, None)
    on_env = real.run(away, 0, real.filtered(None) if filtered else None, episodes=episodes, steps=14, record=True)
    safety = SafetyFilter("DoubleIntegrator") if filtered else None
    on_model = run_episodes(DI, safety, away, on_env.states[0], steps=14, record=True, explains=True)
    assert len(np.unique(on_env.states[0], axis=0)) == episodes
    for name in ("peak", "steps", "interventions", "correction", "states", "actions", "sent", "statuses"):
        np.testing.assert_array_equal(getattr(on_env, name), getattr(on_model, name), name)


def test_a_budget_cuts_the_last_episodes_short():
    real = RealEnv(gym.make_vec("pncbf_gym/DoubleIntegrator-v0", 3, "sync"), DI, None)
    outcome = real.run(away, 0, budget=150)
    assert outcome.steps.sum() == real.steps == 150
    assert len(outcome.steps) - 3 <= outcome.violated.sum() == real.violations > 3
