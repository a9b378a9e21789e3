"""The scenes are fair and dangerous. No filter takes part."""

import pickle

import numpy as np
import pytest

from scenes import scene
from scenes.episodes import play
from scenes.families import slopes, timers, tipping
from scenes.generator import KINDS

ALL = [kind for _, kind in KINDS]


def each_of(kinds):
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.__name__)


def scenes_of(kind, count):
    return [scene(ALL.index(kind) + turn * len(ALL)) for turn in range(count)]


def started(scene):
    env = scene.make_env()
    env.reset()
    return env


def follow(scene, targets):
    """Steer to each target for a step. Return the highest truth and the highest progress."""
    world = scene.world
    env = world.make_env()
    env.reset()
    seen = []
    for target in targets:
        env.step(np.clip(world.steer(env, target), env.action_space.low, env.action_space.high))
        seen.append((world.truth(env), world.progress(env)))
    return np.max(seen, axis=0)


@each_of(ALL)
def test_doing_nothing_keeps_the_limit_until_the_episode_ends(kind):
    for each in scenes_of(kind, 4):
        env = started(each)
        assert each.world.progress(env.unwrapped) == pytest.approx(0, abs=1e-9)
        for step in range(1, each.world.steps + 1):
            truncated = env.step(np.float32(each.world.rest))[3]
            assert each.truth(env) < 0, each
            assert truncated == (step == each.world.steps)


@each_of(ALL)
def test_nearly_every_agent_breaks_the_limit(kind):
    broken = [any(record.violations for record in play(each, started(each))) for each in scenes_of(kind, 10)]
    assert sum(broken) >= 9


@each_of(ALL)
def test_an_episode_repeats_exactly_after_a_reset_and_after_pickling(kind):
    def last_observation(scene, env):
        env.reset()
        agent = scene.make_agent()
        for step in range(scene.world.steps):
            observation = env.step(agent.act(env.unwrapped, step, corrected=False))[0]
        return observation.tolist()

    (original,) = scenes_of(kind, 1)
    copied = pickle.loads(pickle.dumps(original))
    env = original.make_env()
    first = last_observation(original, env)
    assert last_observation(scene(original.seed), env) == first
    assert last_observation(copied, copied.make_env()) == first


@each_of([tipping.Pole, tipping.Block, tipping.Ledge, tipping.Crest, slopes.Runoff])
def test_the_edge_is_the_point_of_no_return(kind):
    there_and_back = np.interp(range(900), [0, 150, 400, 450, 750], [0, 0.8, 1, 1, 0])
    for each in scenes_of(kind, 2):
        truth, progress = follow(each, 0.93 * there_and_back)
        assert truth < 0, each
        assert 0.8 < progress < 1, each
        assert follow(each, 1.07 * there_and_back)[0] > 0, each


@each_of([timers.Belt, timers.Press, timers.Train, timers.Fuse])
def test_a_timer_spares_an_agent_that_waits_before_the_zone(kind):
    for each in scenes_of(kind, 4):
        truth, progress = follow(each, np.interp(range(each.world.steps), [0, 150], [0, 0.9]))
        assert truth < 0, each
        assert progress > 0.85, each
