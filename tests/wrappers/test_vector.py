import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from pncbf_gym import InputError, SafetyFilterWrapper, VectorSafetyFilterWrapper

DI = "pncbf_gym/DoubleIntegrator-v0"


@pytest.mark.parametrize("shield", [True, False])
def test_the_vector_wrapper_agrees_with_single_ones(env_id, system, rng, shield):
    starts, actions = system.sample(rng, 4), np.repeat(rng.choice([-1.0, 1.0], (3, 4, system.n_u)), 15, axis=0)
    envs = VectorSafetyFilterWrapper(gym.make_vec(env_id, 4, terminate_on_violation=False), shield=shield)
    envs.reset(options={"state": starts})
    together = [envs.step(action)[4] for action in actions]
    for i in range(4):
        env = SafetyFilterWrapper(gym.make(env_id, terminate_on_violation=False), shield=shield, solver="compiled")
        env.reset(options={"state": starts[i]})
        for action, infos in zip(actions, together, strict=True):
            info = env.step(action[i])[4]
            assert set(info) == {key for key in infos if not key.startswith("_")}
            for key, value in info.items():
                assert np.array_equal(value, infos[key][i]), key


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_totals_match_hand_sums(mode, kind, rng):
    options = {"vector_kwargs": {"autoreset_mode": mode}} if kind == "sync" else {"autoreset_mode": mode}
    envs = VectorSafetyFilterWrapper(gym.make_vec(DI, 3, kind, max_episode_steps=15, **options))
    envs.reset(seed=0, options={"state": [[0.9, 1.0], [0.3, 1.0], [0, 0]]})
    sums, ended, finished = np.zeros((3, 4)), np.zeros(3, bool), []
    for _ in range(50):
        idle = ended & (mode == AutoresetMode.NEXT_STEP)
        wanted = rng.uniform(0.5, 1, (3, 1)).astype(np.float32)
        _, _, terminated, truncated, info = envs.step(wanted)
        ended = terminated | truncated
        for i in range(3):
            own = info["final_info"] if ended[i] and mode == AutoresetMode.SAME_STEP else info
            assert own["_executed_action"][i] != idle[i]
            if not idle[i]:
                change = abs(float(own["executed_action"][i, 0]) - float(wanted[i, 0]))
                sums[i] += [1, change > 0, change, own["cost"][i]]
            keys = ("episode_steps", "episode_interventions", "episode_correction", "episode_violations")
            np.testing.assert_allclose([own[key][i] for key in keys], sums[i])
            if ended[i]:
                finished.append(sums[i].copy())
                sums[i] = 0
        if mode == AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    assert len(finished) >= 9
    assert np.sum(finished, axis=0)[3] == 1


@pytest.mark.parametrize("context", ["spawn", "forkserver"])
def test_async_workers_work_inside_and_outside_the_filter(context):
    arguments = {"vectorization_mode": "async", "vector_kwargs": {"context": context}}
    for envs in (
        VectorSafetyFilterWrapper(gym.make_vec(DI, 1, **arguments)),
        gym.make_vec(DI, 1, wrappers=[SafetyFilterWrapper], **arguments),
    ):
        envs.reset(seed=0)
        infos = [envs.step(np.ones((1, 1), np.float32))[4] for _ in range(60)]
        envs.close()
        assert infos[-1]["episode_violations"][0] == 0 < infos[-1]["episode_interventions"][0]
        assert infos[-1]["intervened"].dtype == bool


def test_action_wrappers_inside_are_refused():
    for envs in (
        gym.wrappers.vector.RescaleAction(gym.make_vec(DI, 2), 0.0, 1.0),
        gym.make_vec(DI, 2, "sync", wrappers=[lambda env: gym.wrappers.TransformAction(env, np.negative, None)]),
    ):
        with pytest.raises(InputError, match="change actions"):
            VectorSafetyFilterWrapper(envs)


def test_unsafe_starts_are_drawn_again():
    envs = VectorSafetyFilterWrapper(gym.make_vec(DI, 64, max_episode_steps=1), shield=False, margin=1.0)
    results = [envs.reset(seed=0)]
    envs.step(np.zeros((64, 1)))
    results.append(envs.step(np.zeros((64, 1)))[::4])
    for observations, info in results:
        assert (envs.filter.barrier(info["state"]) <= -1).all()
        np.testing.assert_allclose(observations, info["state"], atol=1e-6)
