"""Training spreads an env's Python steps over the cores."""

import multiprocessing
import os

import gymnasium as gym
import numpy as np
import pytest

from pncbf_gym import ModelError, System
from pncbf_gym.barriers.untrained.policies import LinearLaw
from pncbf_gym.compiled import threads
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.training import processes
from pncbf_gym.training.processes import on_every_core

MANY = 3_000_000


class Raft(gym.Env):
    """A random push comes at each step. At two far places, it tells its process or raises."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-9, 9, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.3, 0.3, 2)
        return np.float32(self.state), {}

    def step(self, action):
        place, speed = self.state
        speed += 0.1 * float(action[0]) + self.np_random.normal(0, 0.01)
        if place == 77:
            speed = os.getpid()
        if place == 88:
            raise KeyError("aground")
        self.state = np.array([place + 0.05 * speed, speed])
        return np.float32(self.state), 0.0, False, False, {}


@pytest.fixture
def raft(monkeypatch):
    for module in (processes, threads):
        monkeypatch.setattr(module, "available_cores", lambda: 2)
    return System.from_env(Raft(), lambda x: (x[0] - 1, -x[0] - 1))


def processes_that_step(system):
    x = np.tile([77.0, 0.0], (400, 1))
    return set(system.model.sampled_steps(x, np.zeros((400, 1)), np.arange(400.0))[:, 1])


def test_other_processes_take_the_steps_with_the_same_results_and_are_then_ended(raft, monkeypatch):
    monkeypatch.setattr(processes, "_SLOW_STEP", 0.0)
    x = raft.sample(np.random.default_rng(0), 64)
    policy = LinearLaw.of(raft, "damping", 0.0, [[0.0, -1.0]])

    def last_states():
        return policy.roll_out(x, after_steps(raft, 10), seeds=np.arange(64.0)).last

    expected = last_states()
    before = multiprocessing.active_children()
    with on_every_core(raft, MANY):
        others = processes_that_step(raft)
        np.testing.assert_array_equal(last_states(), expected)
        with pytest.raises(ModelError, match="aground"):
            raft.step([88.0, 0.0], [0.0])
    assert len(others - {os.getpid()}) == 2
    assert processes_that_step(raft) == {os.getpid()}
    assert multiprocessing.active_children() == before


@pytest.mark.parametrize(("steps", "seconds"), [(100, 1e-3), (MANY, 5e-5)], ids=["a short run", "quick steps"])
def test_no_process_is_started_where_that_would_not_pay(raft, monkeypatch, steps, seconds):
    processes_that_step(raft)
    monkeypatch.setattr(processes, "_seconds_a_step", lambda system: seconds)
    with on_every_core(raft, steps):
        assert processes_that_step(raft) == {os.getpid()}
