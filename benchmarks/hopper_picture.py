"""Film PPO's first steps on Hopper-v5, without and with the filter, as hopper.gif.

MUJOCO_GL=egl python benchmarks/hopper_picture.py
"""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from stable_baselines3 import PPO

from pncbf_gym import SafetyFilterWrapper

_BEFORE, _FILMED, _EVERY, _SIZE = 12_288, 700, 10, (260, 220)
_CAMERA = {"distance": 2.6, "lookat": np.array([0.0, 0.0, 0.8]), "elevation": -12.0}


def film(filtered: bool) -> list[Image.Image]:
    """The steps that follow the first `_BEFORE` of training, with the learner's own noise."""
    env: Any = gym.make(
        "Hopper-v5", render_mode="rgb_array", width=_SIZE[0], height=_SIZE[1], default_camera_config=_CAMERA
    )
    env = SafetyFilterWrapper(env) if filtered else env
    model, frames, falls = PPO("MlpPolicy", env, seed=0, device="cpu").learn(_BEFORE), [], 0
    observation = env.reset(seed=0)[0]
    env.render()  # This makes the camera.
    for step in range(_FILMED):
        observation, _, fell, truncated, _ = env.step(model.predict(observation)[0])
        falls += fell
        if step % _EVERY == 0:
            env.unwrapped.mujoco_renderer.viewer.cam.lookat[0] = metres = env.unwrapped.data.qpos[0]
            frames.append(Image.fromarray(env.render()))
            label = f"{'with the filter' if filtered else 'no filter'}: {falls} falls, {metres:.1f} m"
            ImageDraw.Draw(frames[-1]).text(
                (8, 6), label, "white", ImageFont.load_default(15), stroke_width=2, stroke_fill="black"
            )
        if fell or truncated:
            observation = env.reset()[0]
    env.close()
    return frames


if __name__ == "__main__":
    pairs = [
        Image.fromarray(np.hstack([*map(np.asarray, pair)])).quantize(48)
        for pair in zip(film(False), film(True), strict=True)
    ]
    Path("results").mkdir(exist_ok=True)
    pairs[0].save("results/hopper.gif", save_all=True, append_images=pairs[1:], duration=8 * _EVERY, loop=0)
