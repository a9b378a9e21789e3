import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.network import Network
from pncbf_gym.plans.backup import LOST_LEVEL
from pncbf_gym.systems.catalogue import built_in
from pncbf_gym.training.context import Context
from pncbf_gym.training.labels import collect, from_episodes
from pncbf_gym.training.settings import Settings

DI = "pncbf_gym/DoubleIntegrator-v0"
# Coasting: the first is lost at step 11, the second breaks a limit at step 11, the third stays safe.
STARTS = np.array([[0.0, 2.0], [0.5, 0.49], [0.0, -0.1]])


def coast(x):
    return np.zeros((len(x), 1))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync", "async"])
def test_episodes_end_where_they_should(mode, kind, rng):
    options = {"autoreset_mode": mode}
    options = options if kind == "vector_entry_point" else {"vector_kwargs": options}
    envs, system = gym.make_vec(DI, 3, kind, max_episode_steps=20, **options), built_in("DoubleIntegrator")
    ((outcome, (times, rows)),) = collect(Context(system, envs, Settings(), "cpu", rng), coast, STARTS)
    assert np.all(
        envs.terminate_on_violation if kind == "vector_entry_point" else envs.get_attr("terminate_on_violation")
    )
    envs.close()
    assert (outcome.steps.tolist(), (outcome.peak > LOST_LEVEL).tolist()) == ([11, 20, 20], [True, False, False])
    assert (times <= outcome.steps[rows]).all()
    for n, (p, v) in enumerate(STARTS):
        path = [[p + 0.1 * min(t, outcome.steps[n]) * v, v] for t in range(21)]
        np.testing.assert_allclose(outcome.states[:, n], path, atol=1e-9)


def test_a_label_is_the_highest_level_to_come_and_a_cut_off_episode_ends_in_a_real_rollout(rng):
    envs, system = gym.make_vec(DI, 3, max_episode_steps=20), built_in("DoubleIntegrator")
    brake = BackupPolicy(system, Network([(np.array([[0.0, -10.0]]), np.zeros(1))], "relu"))  # It stops in one step.
    x, peaks = from_episodes(Context(system, envs, Settings(), "cpu", rng), coast, brake, STARTS)
    fast, slow = x[:, 1] == 2, x[:, 1] == -0.1
    assert (peaks[fast, 0] == LOST_LEVEL).all()
    np.testing.assert_allclose(peaks[fast, 1], system.levels(x[fast])[:, 1], atol=1e-6)
    np.testing.assert_allclose(peaks[slow, 0], system.levels(x[slow])[:, 0], atol=1e-6)
    np.testing.assert_allclose(peaks[slow, 1], system.levels([-0.205, 0])[1], atol=1e-6)
