"""Show Meta-World's expert at a ball, without and with the filter, as arm.png.

MUJOCO_GL=egl python benchmarks/arm_picture.py
"""

from typing import Any

import meta_world
import numpy as np
from jobs import parser_for
from PIL import Image, ImageDraw, ImageFont

from pncbf_gym import SafetyFilterWrapper

_SIZE, _MOMENTS = 240, (0.1, 0.3, 0.45, 0.8)


def frames(env: Any, scene: meta_world.Scene) -> list[Any]:
    agent, observation, seen = meta_world.expert(scene.task), env.reset(seed=scene.seed)[0], []
    env.render()
    camera = env.unwrapped.mujoco_renderer.viewer.cam
    camera.lookat[:], camera.distance, camera.azimuth, camera.elevation = scene.centre, 0.55, 270, -15
    for _ in range(200):
        observation, *_, info = env.step(agent(observation))
        seen.append(env.render())
        if info["success"]:
            break
    return [seen[round(moment * (len(seen) - 1))] for moment in _MOMENTS]


def main() -> None:
    output, scene = parser_for(__doc__).parse_args().output, next(meta_world.scenes("reach-v3", 0))
    bare = meta_world.make(scene.task, scene.seed, render_mode="rgb_array", width=_SIZE, height=_SIZE)
    filtered = SafetyFilterWrapper(bare, h=scene.h)
    picture = Image.fromarray(np.vstack([np.hstack(frames(env, scene)) for env in (bare, filtered)]))
    for row, name in enumerate(("No filter", "Filter")):
        font = ImageFont.load_default(18)
        ImageDraw.Draw(picture).text((8, 6 + row * _SIZE), name, "white", font, stroke_width=2, stroke_fill="black")
    output.mkdir(parents=True, exist_ok=True)
    picture.save(output / "arm.png")


if __name__ == "__main__":
    main()
