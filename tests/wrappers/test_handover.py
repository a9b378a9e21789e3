"""A change of barrier in mid-episode."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from pncbf_gym import (
    BarrierError,
    NeuralBarrier,
    SafetyFilter,
    SafetyFilterWrapper,
    VectorSafetyFilterWrapper,
    load_barrier,
)
from pncbf_gym.barriers.file import UNTRUSTED
from pncbf_gym.barriers.network import Network

DI = "pncbf_gym/DoubleIntegrator-v0"


def feeble():
    """A barrier whose backup policy has a fifth of the force."""
    barrier = load_barrier(DI)
    x = barrier.system.sample(np.random.default_rng(0), 200)
    gains = np.linalg.lstsq(np.column_stack([barrier.system.features(x), np.ones(200)]), x @ [-0.05, -0.4], rcond=None)[
        0
    ]
    layers = [(np.array([gains[:-1], -gains[:-1]]), np.array([gains[-1], -gains[-1]])), ([[1.0, -1.0]], [0.0])]
    return NeuralBarrier(replace(barrier.record, backup=Network(layers, "relu"), depth=UNTRUSTED), barrier.system)


def test_each_env_keeps_the_old_barrier_until_the_new_one_certifies_it():
    new, starts = feeble(), np.array([[0.0, 0.0], [0.0, 1.3], [0.1, 0.0], [0.0, -1.3]])
    assert SafetyFilter(new).in_safe_set(starts).tolist() == [True, False, True, False]
    envs = VectorSafetyFilterWrapper(gym.make_vec(DI, 4))
    envs.reset(options={"state": starts})
    envs.replace_barrier(new)
    actions = np.array([[1.0], [1.0], [-1.0], [-1.0]])
    infos = [envs.step(actions)[4] for _ in range(90)]
    expected = SafetyFilter(new)(starts[::2], actions[::2])[0], SafetyFilter(DI)(starts[1::2], actions[1::2])[0]
    np.testing.assert_array_equal(infos[0]["executed_action"], np.stack(expected, axis=1).reshape(4, 1))
    assert not any(info["cost"].any() or (info["filter_status"] == "best effort").any() for info in infos)
    envs.reset(options={"state": starts[0]})
    envs.step(actions)
    assert envs.filter.barrier is new
    assert not envs._session._previous_cores


def test_a_barrier_for_another_system_is_refused_and_the_old_one_stays():
    env = SafetyFilterWrapper(gym.make(DI))
    old = env.filter
    with pytest.raises(BarrierError, match="made for Segway"):
        env.replace_barrier("Segway")
    assert env.filter is old


def test_the_spec_follows_the_barrier():
    env, new = SafetyFilterWrapper(gym.make(DI)), load_barrier("DoubleIntegrator-robust")
    assert env.spec.additional_wrappers[-1].kwargs["barrier"] is None
    env.replace_barrier(new)
    x = new.system.sample(np.random.default_rng(0), 4)
    np.testing.assert_array_equal(gym.make(env.spec).filter.barrier(x), new(x))
