"""The package's own optimiser and PPO, each on a problem with a known answer."""

import numpy as np
import pytest

from pncbf_gym import load_barrier
from pncbf_gym.envs import SystemVectorEnv
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.training.context import Context
from pncbf_gym.training.improvers.search import search
from pncbf_gym.training.learner import Learner, random_network
from pncbf_gym.training.settings import Settings


def squared(outputs, wanted):
    return [y - goal for y, goal in zip(outputs, wanted, strict=True)]


def test_the_optimiser_solves_a_badly_conditioned_least_squares_problem(seed):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    inputs = (rng.normal(size=(512, 6)) * np.geomspace(1, 0.03, 6)) @ rotation
    wanted = inputs @ rng.normal(size=(6, 2)) + 0.5 + 0.01 * rng.normal(size=(512, 2))
    learner = Learner(random_network(rng, (6, 2), "relu"), 0.05, 600)
    examples = learner.examples(inputs, wanted)
    for _ in range(600):
        learner.descend(learner.gradients(squared, examples, np.arange(512)))
    expected = np.linalg.lstsq(np.column_stack([inputs, np.ones(512)]), wanted, rcond=None)[0]
    np.testing.assert_allclose(learner.layers[0], expected, atol=0.02)


@pytest.mark.long
def test_the_search_finds_a_policy_that_saves_nearly_all_that_the_double_integrator_can(seed):
    system, rng = load_barrier("DoubleIntegrator").system, np.random.default_rng(seed)
    context = Context(system, SystemVectorEnv(system), Settings(search_steps=60_000), "cpu", rng)
    first, x = random_network(rng, (2, 32, 32, 1), "relu"), system.sample(rng, 1000)
    p, v = x.T
    savable = x[np.maximum(p + np.maximum(v, 0) ** 2 / 2, np.minimum(v, 0) ** 2 / 2 - p) < 0.95]
    policy = search(context, first, x[:0])
    saved = [
        (type(policy)(system, network).roll_out(savable, after_steps(system, 200)).worst <= 0).mean()
        for network in (first, policy.network)
    ]
    assert saved[0] < 0.5 < 0.9 < saved[1]
