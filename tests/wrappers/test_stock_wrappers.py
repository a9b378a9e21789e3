"""Each of Gymnasium's wrappers, inside and outside the filter, gives the right result or a clear refusal."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from pncbf_gym import InputError, SafetyFilterWrapper, VectorSafetyFilterWrapper

DI, STEPS, LENGTH = "pncbf_gym/DoubleIntegrator-v0", 45, 20
# Half of the plain resets are outside this filter's set, so starts are drawn again all the time.
OPTIONS = {"shield": False, "margin": 1.0, "solver": "compiled"}
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.filterwarnings("error::pncbf_gym.PncbfWarning")]


def as_image(observation):
    return np.full((12, 12, 3), 128 + 12 * observation[0], np.uint8)


def as_dict(observation):
    return {"a": observation, "b": observation}


def same(value):
    return value


IMAGE, BOX = spaces.Box(0, 255, (12, 12, 3), np.uint8), spaces.Box(-10, 10, (2,))
PREPARED = {
    **dict.fromkeys(["GrayscaleObservation", "ResizeObservation", "AddWhiteNoise", "ObstructView"], (as_image, IMAGE)),
    "FilterObservation": (as_dict, spaces.Dict(a=BOX, b=BOX)),
}
ARGUMENTS = {
    **dict.fromkeys(["TransformReward", "VectorizeTransformReward"], (same,)),
    **dict.fromkeys(["TransformObservation", "TransformAction"], (same, None)),
    **dict.fromkeys(["DelayObservation", "FrameStackObservation", "RepeatAction", "MaxAndSkipObservation"], (2,)),
    **dict.fromkeys(["DiscretizeObservation", "DiscretizeAction"], (4,)),
    **dict.fromkeys(["RescaleObservation", "RescaleAction", "ClipReward"], (np.float32(0), np.float32(0.5))),
    "DtypeObservation": (np.float64,),
    "FilterObservation": (["a"],),
    "ResizeObservation": ((6, 6),),
    "ReshapeObservation": ((2, 1),),
    "StickyAction": (0.5,),
    "TimeLimit": (15,),
    "AddWhiteNoise": (0.1,),
    "ObstructView": (0.1, 2),
    "ArrayConversion": (np, torch),
    "VectorizeTransformObservation": (gym.wrappers.FlattenObservation,),
    "VectorizeTransformAction": (gym.wrappers.ClipAction,),
}
RENDERING = {"AddRenderObservation", "RenderCollection", "HumanRendering", "RecordVideo"}
REFUSED_INSIDE = {
    *("DiscretizeAction", "TransformAction", "RescaleAction", "StickyAction", "VectorizeTransformAction"),
    *("RepeatAction", "MaxAndSkipObservation", "ArrayConversion", "NumpyToTorch", "DictInfoToList"),
}
# These take only Atari games or envs written in JAX, which no filter can sit on.
FOR_OTHER_ENVS = {"vector", "AtariPreprocessing", "JaxToNumpy", "JaxToTorch"}
CASES = [
    (kind, name)
    for kind, module in (("single", gym.wrappers), ("native", gym.wrappers.vector), ("sync", gym.wrappers.vector))
    for name in module.__all__
    if name not in FOR_OTHER_ENVS
]


def make(kind, name):
    options = {"max_episode_steps": LENGTH, "render_mode": "rgb_array" if name in RENDERING else None}
    if kind == "single":
        env = gym.make(DI, **options)
        return gym.wrappers.TransformObservation(env, *PREPARED[name]) if name in PREPARED else env
    envs = gym.make_vec(DI, 3, "sync" if kind == "sync" else None, **options)
    if name in PREPARED:
        func, space = PREPARED[name]
        envs = gym.wrappers.vector.VectorizeTransformObservation(
            envs, gym.wrappers.TransformObservation, func=func, observation_space=space
        )
    return envs


def wrap(env, name, folder):
    module = gym.wrappers if isinstance(env, gym.Env) else gym.wrappers.vector
    if name == "VectorizeTransformReward":
        return module.VectorizeTransformReward(env, gym.wrappers.TransformReward, func=same)
    if name == "RecordVideo":
        return module.RecordVideo(env, str(folder), step_trigger=lambda step: step == 3, video_length=2)
    return getattr(module, name)(env, *ARGUMENTS.get(name, ()))


def play(env, name):
    """Push right, and return the physical states, the observations and the last info."""
    single, tensors = isinstance(env, gym.Env), name in ("ArrayConversion", "NumpyToTorch")
    space, states, seen = env.action_space, [], [env.reset(seed=0)[0]]
    action = 3 if name == "DiscretizeAction" else np.minimum(space.high, 1).astype(np.float32)
    for _ in range(STEPS):
        observation, _, terminated, truncated, info = env.step(torch.tensor(action) if tensors else action)
        core = env.unwrapped
        states.append(np.array(core.get_attr("state") if hasattr(core, "envs") else core.state))
        seen.append(observation)
        if single and (terminated or truncated) and name != "Autoreset":
            env.reset()
    env.close()
    return np.array(states), seen, info


@cache
def states_with_no_wrapper(filtered, kind):
    return play(filtered(make(kind, ""), **OPTIONS), "")[0]


@pytest.mark.parametrize(("kind", "name"), CASES)
@pytest.mark.parametrize("place", ["inside", "outside"])
def test_a_stock_wrapper(kind, name, place, tmp_path):
    filtered = SafetyFilterWrapper if kind == "single" else VectorSafetyFilterWrapper
    if place == "inside" and name in REFUSED_INSIDE:
        with pytest.raises(InputError, match=f"{name}.*outside"):
            filtered(wrap(make(kind, name), name, tmp_path), **OPTIONS)
        return
    env = make(kind, name)
    env = (
        filtered(wrap(env, name, tmp_path), **OPTIONS)
        if place == "inside"
        else wrap(filtered(env, **OPTIONS), name, tmp_path)
    )
    states, seen, info = play(env, name)
    assert states[..., 0].max() < 0.45  # The margin ends at 0.41.
    assert "filter_status" in (info[0] if isinstance(info, list) else info)
    if name not in (
        "RepeatAction",
        "MaxAndSkipObservation",
        "DiscretizeAction",
        "StickyAction",
        "TimeLimit",
        "Autoreset",
    ):
        np.testing.assert_allclose(states, states_with_no_wrapper(filtered, kind), atol=1e-6)
    if place == "inside" and kind != "single" and name not in RENDERING:  # It must never have seen a rejected start.
        for ours, theirs in zip(
            seen, play(wrap(filtered(make(kind, name), **OPTIONS), name, tmp_path), name)[1], strict=True
        ):
            np.testing.assert_equal(ours, theirs)
