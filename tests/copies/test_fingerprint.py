"""A fingerprint changes with all that a step could read, and with nothing else."""

import functools

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from carts import Cart

from pncbf_gym.simulation.snapshot import Copy, Snapshot
from pncbf_gym.simulation.snapshot.structs import parameters_of

WIND = {"force": 0.0}


def gust():
    return WIND["force"]


class Tuned:
    gain = 1.0

    def __deepcopy__(self, memo):
        other = Tuned()
        vars(other).update(vars(self))
        return other


class Busy(Cart):
    limit = 1.0

    def __init__(self):
        super().__init__()
        self.action_space = gym.spaces.Box(-1, 1, (1,))
        self.observation_space = gym.spaces.Dict(x=gym.spaces.Box(-1, 1, (2,)))
        self.table = np.zeros((4, 2))
        self.column = self.table[:, 1]
        self.nested = {"rows": [np.float64(1), "on"]}
        self.tuned = Tuned()
        self.cached = functools.cache(self.observe)
        level = 0.0

        def shift(by):
            nonlocal level
            level += by

        self.shift = shift

    def drive(self, action):
        super().drive(action + gust())


CHANGES = [
    "env.frames = 6",
    "env.new = None",
    "env.table[3, 0] = 1e-300",
    "env.table = env.table.reshape(2, 4)",
    "env.column = env.table[:, 0]",
    "env.nested['rows'][0] = np.float64(2)",
    "env.tuned.gain = 2.0",
    "env.cached()",
    "env.shift(1)",
    "env.shift = lambda by: None",
    "env.np_random.random()",
    "env.action_space.high[0] = 2",
    "env.data.qvel[0] = 1",
    "env.data.time = 1",
    "env.data.xfrc_applied[1, 0] = 1",
    "env.data.qacc_warmstart[0] = 1",
    "env.data.xpos[1, 0] = 1",
    "env.model.body_mass[1] = 2",
    "env.model.opt.gravity[2] = -1",
    "env.model.opt.disableflags = 1",
    "env.model.stat.meaninertia = 9",
    "patch.setitem(WIND, 'force', 1.0)",
    "patch.setattr(Busy, 'limit', 2.0)",
    "patch.setattr(Cart, 'drive', lambda self, action: None)",
    "patch.setitem(gust.__globals__, 'gust', lambda: 1.0)",
    "mujoco.set_mjcb_passive(lambda model, data: None)",
]
NO_CHANGES = [
    "env.action_space.sample(), env.observation_space.sample()",
    "env.action_space.seed(3)",
    "env.table = env.table.copy(); env.column = env.table[:, 1]",
    "env.nested['rows'][0] = np.float64(1)",
    "env.model.vis.global_.offwidth = 9; env.model.vis.rgba.fog[0] = 0.3; env.model.geom_rgba[0] = 0.1",
    "np.random.random()",
    "with Copy(Snapshot(env)) as copy: copy.step(np.ones(1)), copy.shift(1), copy.cached()",
]


@pytest.mark.parametrize("statement", CHANGES + NO_CHANGES)
def test_it_changes_only_with_what_a_step_could_read(statement, monkeypatch):
    env = Busy()
    env.reset(seed=0)
    before = Snapshot(env)
    assert Snapshot(env).fingerprint == before.fingerprint
    try:
        exec(statement, globals() | {"env": env, "patch": monkeypatch, "Copy": Copy})
        after = Snapshot(env, before.scope)
    finally:
        mujoco.set_mjcb_passive(None)
    assert (after.fingerprint != before.fingerprint) == (statement in CHANGES)


def test_a_spares_structs_are_reused_and_brought_up_to_date():
    env = Cart()
    spare = Copy(Snapshot(env))
    env.model.body_mass[1] = env.model.geom_rgba[0, 0] = env.data.qpos[0] = 0.25
    copy = Copy(Snapshot(env), spare).env
    assert copy.model is spare.env.model
    assert copy.data is spare.env.data
    assert copy.model.body_mass[1] == copy.model.geom_rgba[0, 0] == copy.data.qpos[0] == 0.25


def test_every_option_of_a_model_is_among_its_parameters():
    model = Cart().model
    for name in (name for name in dir(model.opt) if not name.startswith("_")):
        before = b"".join(parameters_of(model))
        setattr(model.opt, name, getattr(model.opt, name) + 1)
        assert b"".join(parameters_of(model)) != before, name
