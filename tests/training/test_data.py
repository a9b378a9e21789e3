import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from hypothesis import given
from hypothesis import strategies as st

from pncbf_gym.barriers.backup import LOST_LEVEL, BackupPolicy
from pncbf_gym.barriers.network import Network
from pncbf_gym.systems.catalogue import built_in
from pncbf_gym.training.collect import collect
from pncbf_gym.training.context import Context
from pncbf_gym.training.fitting import ValueFit
from pncbf_gym.training.rounds import episodes_with_tails
from pncbf_gym.training.settings import Settings
from pncbf_gym.training.targets import discounted_targets

DI = "pncbf_gym/DoubleIntegrator-v0"
# Coasting: the first is lost at step 11, the second breaks a limit at step 11, the third stays safe.
STARTS = np.array([[0.0, 2.0], [0.5, 0.49], [0.0, -0.1]])


def coast(x):
    return np.zeros((len(x), 1))


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=12), st.floats(0, 1), st.floats(-3, 3))
def test_the_discounted_target_agrees_with_brute_force(h, gamma, tail):
    ends = [*h[:-1], max(h[-1], tail)]
    expected = [
        max(
            sum((1 - gamma) * gamma ** (k - t) * h[k] for k in range(t, s)) + gamma ** (s - t) * ends[s]
            for s in range(t, len(h))
        )
        for t in range(len(h))
    ]
    padded, times = np.array([*h, 99.0])[None, :, None], np.arange(len(h))[None]
    found = discounted_targets(padded, np.array([len(h) - 1]), np.array([[tail]]), times, gamma)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync", "async"])
def test_episodes_end_where_they_should(mode, kind, rng):
    options = {"autoreset_mode": mode}
    options = options if kind == "vector_entry_point" else {"vector_kwargs": options}
    envs, system = gym.make_vec(DI, 3, kind, max_episode_steps=20, **options), built_in("DoubleIntegrator")
    episodes = collect(envs, system, coast, STARTS, rng)
    assert np.all(
        envs.terminate_on_violation if kind == "vector_entry_point" else envs.get_attr("terminate_on_violation")
    )
    envs.close()
    assert (episodes.lengths.tolist(), episodes.cut_off.tolist()) == ([11, 20, 20], [False, True, True])
    for n, (p, v) in enumerate(STARTS):
        path = np.array([[p + 0.1 * t * v, v] for t in range(episodes.lengths[n] + 1)])
        np.testing.assert_allclose(
            episodes.levels[n, : len(path)], np.minimum(system.levels(path), LOST_LEVEL), atol=1e-6
        )
        np.testing.assert_allclose(episodes.states[n], path[episodes.times[n]], atol=1e-9)
        np.testing.assert_allclose(episodes.last_states[n], path[-1])


def test_a_cut_off_episode_ends_in_a_real_rollout_and_not_in_the_networks_word(rng):
    envs, system = gym.make_vec(DI, 3, max_episode_steps=20), built_in("DoubleIntegrator")
    context = Context(system, envs, Settings(), None, rng)
    brake = BackupPolicy(system, Network([(np.array([[0.0, -10.0]]), np.zeros(1))], "relu"))  # It stops in one step.
    gloomy = Network([(np.zeros((2, 2)), np.full(2, 5.0))], "relu")
    examples = ValueFit(context, gloomy, 1).from_episodes(*episodes_with_tails(context, coast, brake, STARTS))
    targets = examples.facts[:, 2:].reshape(3, -1, 2)[:, 0]
    np.testing.assert_allclose(targets[0], [LOST_LEVEL, np.arcsinh(-2)], atol=1e-6)
    np.testing.assert_allclose(targets[2], [system.levels([0, 0])[0], system.levels([-0.205, 0])[1]], atol=1e-6)
