"""`SB3VecEnv` against `DummyVecEnv`, over the whole `VecEnv` interface."""

import inspect

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from pncbf_gym import InputError, SafetyFilterWrapper, VectorSafetyFilterWrapper
from pncbf_gym.sb3 import SB3VecEnv, make_filtered_vec_env

DI, SAME_STEP = "pncbf_gym/DoubleIntegrator-v0", {"autoreset_mode": AutoresetMode.SAME_STEP}
STARTS = [{"state": [0.0, 0.5]}, {"state": [0.2, 0.0]}, {"state": [-0.3, 0.1]}]


def as_dict(env):
    space = gym.spaces.Dict(a=env.observation_space, b=env.observation_space)
    return gym.wrappers.TransformObservation(env, lambda seen: {"a": seen, "b": -seen}, space)


def make_pair(kind, env_id=DI, wrappers=(), filtered=True, statistics=False):
    options = {"max_episode_steps": 6, "render_mode": "rgb_array" if env_id == DI else None}

    def single():
        env = gym.make(env_id, **options)
        for wrapper in (*wrappers, *[gym.wrappers.RecordEpisodeStatistics] * statistics):
            env = wrapper(env)
        return SafetyFilterWrapper(env, solver="compiled") if filtered else env

    envs = (
        gym.make_vec(env_id, 3, **SAME_STEP, **options)
        if kind == "native"
        else gym.make_vec(env_id, 3, kind, SAME_STEP, wrappers, **options)
    )
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs) if statistics else envs
    return SB3VecEnv(VectorSafetyFilterWrapper(envs) if filtered else envs), DummyVecEnv([single] * 3)


@pytest.fixture(params=["native", "sync", "async"])
def pair(request):
    pair = make_pair(request.param)
    for env in pair:
        env.set_options(STARTS)
        env.reset()
    yield pair
    for env in pair:
        env.close()


def assert_alike(pair, call):
    ours, theirs = map(call, pair)
    np.testing.assert_equal(ours, theirs)
    return ours


def steps(env, count):
    results = [env.step(np.ones((3, 1), np.float32)) for _ in range(count)]
    for info in (info for result in results for info in result[3]):
        info.get("episode", {}).pop("t", None)
    return results


def test_this_file_knows_the_whole_interface():
    assert {name for name in dir(VecEnv) if name[0] != "_"} == {
        *("reset", "seed", "set_options", "step", "step_async", "step_wait", "close", "get_images", "render"),
        *("get_attr", "set_attr", "has_attr", "env_method", "env_is_wrapped", "unwrapped", "getattr_depth_check"),
    }


def test_steps_frames_and_infos(pair):
    assert_alike(pair, lambda env: (env.reset_infos, env.num_envs, env.observation_space, env.action_space))
    assert_alike(pair, lambda env: (steps(env, 5), env.get_images(), env.render(), env.env_method("render", indices=1)))
    assert assert_alike(pair, lambda env: steps(env, 1)[0][1:])[1].all()
    assert_alike(pair, lambda env: (env.unwrapped is env, env.getattr_depth_check("reset", False)))


def test_attributes(pair):
    for name in ("state", "render_mode", "action_space", "observation_space", "terminate_on_violation", "disturbance"):
        assert_alike(pair, lambda env, name=name: (env.get_attr(name), env.get_attr(name, -1), env.has_attr(name)))
    assert_alike(pair, lambda env: (env.has_attr("filter"), env.has_attr("missing")))
    for env in pair:
        with pytest.raises(AttributeError):
            env.get_attr("missing")
        env.set_attr("colour", ["red", "green", "blue"])
        env.set_attr("colour", "grey", indices=[0, 2])
        env.set_attr("disturbance", 0.25, indices=1)
    assert assert_alike(pair, lambda env: (env.get_attr("colour"), env.get_attr("disturbance")))[1] == [0, 0.25, 0]


@pytest.mark.parametrize("kind", ["native", "sync"])
def test_a_disturbance_that_is_set_takes_effect_on_that_env(kind):
    env = make_pair(kind, filtered=False)[0]
    env.set_options({"state": [0, 0]})
    env.reset()
    env.set_attr("disturbance", 0.25, indices=1)
    np.testing.assert_allclose(abs(env.step(np.zeros((3, 1), np.float32))[0][:, 1]), [0, 0.025, 0])


def test_methods(pair):
    assert_alike(pair, lambda env: (env.env_method("h", [0.5, 0]), env.env_method("f", x=[0, 1], indices=[2])))
    assert_alike(pair, lambda env: env.env_method("set_wrapper_attr", "state", [0.1, 0.1], indices=0) and None)
    assert_alike(pair, lambda env: env.env_method("get_wrapper_attr", "state"))
    assert_alike(pair, lambda env: (env.env_method("reset", options={"state": [0.4, 0]}, indices=[1]), steps(env, 2)))
    assert_alike(pair, lambda env: env.env_is_wrapped(gym.wrappers.ClipAction))
    with pytest.raises(InputError, match="bypass"):
        pair[0].env_method("step", [1.0])


def test_what_native_envs_share_cannot_be_set_for_some():
    env = make_pair("native")[0]
    for name, indices, message in (("terminate_on_violation", 0, "sync"), ("position_limit", None, "make_vec")):
        with pytest.raises(InputError, match=message):
            env.set_attr(name, 0, indices)


@pytest.mark.parametrize("extras", [{"wrappers": [as_dict]}, {"statistics": True}])
def test_seeded_episodes_with_dict_observations_or_statistics(extras):
    if "statistics" in extras and "SAME_STEP" not in inspect.getsource(gym.wrappers.vector.RecordEpisodeStatistics):
        pytest.skip("This Gymnasium's own vector statistics miss each first step under SAME_STEP.")
    pair = make_pair("sync", **extras)
    assert_alike(pair, lambda env: (env.seed(3), dict(seen) if isinstance(seen := env.reset(), dict) else seen))
    assert_alike(pair, lambda env: (steps(env, 14), env.reset_infos, env.env_is_wrapped(gym.wrappers.TimeLimit, [0])))


@pytest.mark.parametrize("options", [{"x_init": 0.1, "y_init": 0.2}, [{"x_init": 0.1}, {}, {"y_init": 3.0}]])
def test_pendulums_reset_options(options):
    pair = make_pair("sync", "Pendulum-v1", filtered=False)
    assert_alike(pair, lambda env: (env.seed(0), env.set_options(options), env.reset(), steps(env, 8), env.reset()))


def test_make_filtered_vec_env_names_a_foreign_envs_missing_system():
    with pytest.raises(InputError, match="pass system="):
        make_filtered_vec_env("Pendulum-v1", 2)
