"""A stored plan does not outlive a change to its env."""

import numpy as np
import pytest
from carts import Cart, wall
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from simulation.helpers import declared

from pncbf_gym import SafetyFilterWrapper, VectorSafetyFilterWrapper
from pncbf_gym.plans.backup import Backup

pytestmark = pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")
GENTLE = np.float32([0.1])  # For 24 steps this is safe, and it is not after any of the changes.
STEPS = 24


class Windy(Cart):
    wind = 0.0

    def drive(self, action):
        self.data.ctrl[:] = np.add(action, self.wind)

    def blow(self):
        self.wind = 0.4

    def push(self):
        self.data.qfrc_applied[0] = 1.5

    def gear_up(self):
        self.model.actuator_gear[0, 0] = 16

    def tilt(self):
        self.model.opt.gravity[0] = 1.5

    def shove(self):
        self.data.qvel[0] += 0.6


CHANGES = [("blow", False), *((name, on) for name in ("push", "gear_up", "tilt", "shove") for on in (False, True))]


def options_for(is_declared):
    return {"system": declared()} if is_declared else {"h": wall}


@pytest.fixture
def rollouts(monkeypatch):
    """A list that grows with each call for rollouts."""
    calls = []
    roll_out = Backup.roll_out

    def counted(*arguments, **options):
        calls.append(None)
        return roll_out(*arguments, **options)

    monkeypatch.setattr(Backup, "roll_out", counted)
    return calls


@pytest.mark.parametrize("change", sorted(dict(CHANGES)))
def test_each_change_makes_the_gentle_action_unsafe(change):
    env = Windy()
    env.reset(seed=0)
    places = []
    for step in range(STEPS):
        if step == 4:
            getattr(env, change)()
        places.append(env.step(GENTLE)[0][0])
    assert max(places) > 0.3


@pytest.mark.filterwarnings("ignore:The env departs")
@pytest.mark.parametrize("source", ["agent", "chunk"])
@pytest.mark.parametrize(("change", "is_declared"), CHANGES)
def test_a_plan_is_followed_until_the_env_changes(source, change, is_declared, rollouts):
    agent = (lambda observation: GENTLE) if source == "agent" else None
    env = SafetyFilterWrapper(Windy(), agent=agent, **options_for(is_declared))
    env.reset(seed=0)
    if source == "chunk":
        assert not env.filter_chunk(np.tile(GENTLE, (STEPS, 1)))[1]["intervened"].any()
    env.step(GENTLE)
    rollouts.clear()
    for _ in range(3):
        env.step(GENTLE)
    assert not rollouts

    getattr(env.unwrapped, change)()
    places = [env.step(GENTLE)[0][0]]
    assert rollouts
    places += [env.step(GENTLE)[0][0] for _ in range(STEPS - 5)]
    assert 0.2 < max(places) <= 0.3


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_so_is_that_of_one_sub_env(kind):
    envs = VectorSafetyFilterWrapper(kind([Windy] * 2), h=wall)
    envs.reset(seed=0)
    chunks = np.tile(GENTLE, (2, STEPS, 1))
    assert not envs.filter_chunk(chunks)[1]["intervened"].any()
    envs.step(chunks[:, 0])
    envs.unwrapped.set_attr("wind", [0.0, 0.4])
    results = [envs.step(chunks[:, 0]) for _ in range(STEPS - 1)]
    assert max(result[0][1, 0] for result in results) <= 0.3
    assert results[-1][-1]["episode_interventions"].astype(bool).tolist() == [False, True]
    envs.close()
