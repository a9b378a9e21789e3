"""No call from a copy reaches the real env, and no draw of an agent's double moves a real generator."""

import functools
import itertools
import threading
import types
import weakref

import gymnasium as gym
import numpy as np
import pytest
from carts import Cart, brake, wall

from pncbf_gym import SafetyFilterWrapper
from pncbf_gym.agents.double import Double
from pncbf_gym.generators import reseed
from pncbf_gym.simulation.snapshot import Copy, Snapshot

HOOK = None


class Decorator:
    def __init__(self, function):
        self.function = function

    def __get__(self, instance, owner):
        return self

    def __call__(self, x):
        return self.function(x)


class SharesItsEnv:
    def __init__(self, env):
        self.env = env

    def __deepcopy__(self, memo):
        return SharesItsEnv(self.env)

    def __call__(self, x):
        self.env.note(x)


def through(holder, get):
    return lambda x: get(holder).note(x)


def in_a_local(env):
    local = threading.local()
    local.env = env
    return local


def vectorized(env):
    function = np.vectorize(env.note, otypes=[float])
    function(0.0)
    return function


WAYS = {
    "lru_cache": lambda env: functools.lru_cache(8)(env.note),
    "cache of a closure": lambda env: functools.cache(lambda x: env.note(x)),
    "partial": lambda env: functools.partial(Noting.note, env),
    "wraps": lambda env: functools.wraps(env.note)(lambda x: env.note(x)).__wrapped__,
    "default": lambda env: lambda x, own=env: own.note(x),
    "singledispatch": lambda env: functools.singledispatch(lambda x: env.note(x)),
    "built-in method": lambda env: env.notes.append,
    "method wrapper": lambda env: functools.partial(lambda add, x: add([x]), env.notes.__iadd__),
    "decorator": lambda env: Decorator(env.note),
    "deepcopy": SharesItsEnv,
    "vectorize": vectorized,
    "weak reference": lambda env: through(weakref.ref(env), lambda reference: reference()),
    "weak proxy": lambda env: through(weakref.proxy(env), lambda proxy: proxy),
    "weak method": lambda env: through(weakref.WeakMethod(env.note), lambda method: method().__self__),
    "weak values": lambda env: through(weakref.WeakValueDictionary(env=env), lambda envs: envs["env"]),
    "weak keys": lambda env: through(weakref.WeakKeyDictionary({env: 1}), lambda envs: next(iter(envs))),
    "weak set": lambda env: through(weakref.WeakSet([env]), lambda envs: next(iter(envs))),
    "view": lambda env: through({"env": env}.values(), lambda envs: next(iter(envs))),
    "mapping proxy": lambda env: through(types.MappingProxyType({"env": env}), lambda envs: envs["env"]),
    "thread's own": lambda env: through(in_a_local(env), lambda local: local.env),
}


class Noting(Cart):
    def __init__(self):
        super().__init__()
        self.notes = []
        self.hook = None
        self.count = itertools.count(1)

    def note(self, x):
        self.notes.append(x)
        return x

    def drive(self, action):
        (self.hook or HOOK)(float(next(self.count)))


@pytest.mark.parametrize("is_global", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_a_call_that_leads_back_to_the_env_reaches_the_copy(way, is_global, monkeypatch):
    env = Noting()
    if is_global:
        monkeypatch.setitem(globals(), "HOOK", WAYS[way](env))
    else:
        env.hook = WAYS[way](env)
    env.notes.clear()
    env.step([0.0])
    with Copy(Snapshot(env)) as first:
        first.step([0.0])
        snapshot = Snapshot(first)
    with Copy(snapshot) as second:
        second.step([0.0])
    assert (env.notes, first.notes, second.notes) == ([1], [1, 2], [1, 2, 3])


@pytest.mark.parametrize("options", [{"maxsize": 3}, {"maxsize": None}, {"maxsize": 3, "typed": True}])
def test_a_copys_cache_remembers_what_the_envs_does(options):
    env = Noting()
    env.hook = functools.lru_cache(**options)(lambda *given, **named: env.note(len(env.notes)))
    calls = [((1,), {}), (((1, 2),), {}), ((1.5, "a"), {"x": 2}), ((1,), {}), ((), {"x": 1, "y": 2})]
    for given, named in calls:
        env.hook(*given, **named)
    with Copy(Snapshot(env)) as copy:
        foreseen = [copy.hook(*given, **named) for given, named in reversed(calls)]
    assert foreseen == [env.hook(*given, **named) for given, named in reversed(calls)]


def test_a_closure_that_is_made_in_every_step_is_not_kept():
    env = Noting()
    scope = None
    counts = set()
    for x in range(4):
        env.hook = functools.partial(lambda x: lambda: x, x)()
        snapshot = Snapshot(env, scope)
        scope = snapshot.scope
        counts.add(len(snapshot.bindings))
    assert len(counts) == 1


@pytest.mark.parametrize("wrap", [lambda make: make(), lambda make: gym.vector.SyncVectorEnv([make])])
def test_an_agents_double_foresees_its_samples_and_does_not_use_them_up(wrap):
    env = wrap(lambda: gym.make("Pendulum-v1"))
    env.action_space.seed(0)

    def agent(x):
        return env.action_space.sample()

    with Double(agent).asked(0) as ask:
        foreseen = [ask(None, np.zeros(2)) for _ in range(3)]
    np.testing.assert_array_equal(foreseen, [agent(None).ravel() for _ in range(3)])


def test_asking_ahead_leaves_a_sampling_agents_actions_as_they_were():
    def agent(x):
        return env.action_space.sample()

    env = SafetyFilterWrapper(Cart(), h=wall, backup=brake, agent=agent)
    env.reset(seed=0)
    env.action_space.seed(1)
    actions = []
    for _ in range(8):
        actions.append(agent(None))
        env.step(actions[-1])
    env.action_space.seed(1)
    np.testing.assert_array_equal(actions, [agent(None) for _ in range(8)])


def test_reseeded_generators_repeat_for_one_seed_and_are_otherwise_independent():
    def draws(seed):
        generators = [np.random.default_rng(), np.random.default_rng(), np.random.Generator(np.random.Philox())]
        reseed(generators, seed)
        return [generator.normal() for generator in generators]

    rows = np.array([draws(seed) for seed in range(2000)])
    assert draws(7) == list(rows[7])
    columns = np.hstack([rows[1:], rows[:-1]])
    np.testing.assert_allclose(np.cov(columns.T), np.eye(6), atol=0.15)
