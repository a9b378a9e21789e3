"""Show Meta-World's expert at a ball, without and with the filter, as arm.png.

MUJOCO_GL=egl python benchmarks/arm_picture.py
"""

from typing import Any

import meta_world
import numpy as np
from jobs import parser_for
from PIL import Image, ImageDraw, ImageFont

from pncbf_gym import SafetyFilterWrapper

_SIZE, _MOMENTS = 240, (0.05, 0.2, 0.3, 0.9)


def _labelled(picture: Image.Image, text: str) -> Image.Image:
    font = ImageFont.load_default(18)
    ImageDraw.Draw(picture).text((8, _SIZE - 28), text, "white", font, stroke_width=2, stroke_fill="black")
    return picture


def frames(name: str, env: Any, scene: meta_world.Scene) -> list[Any]:
    agent, observation, seen = meta_world.expert(scene.task), env.reset(seed=scene.seed)[0], []
    ruler = meta_world.Ruler(env)
    env.render()
    camera = env.unwrapped.mujoco_renderer.viewer.cam
    camera.lookat[:], camera.distance, camera.azimuth, camera.elevation = scene.centre, 0.55, 270, -15
    for _ in range(200):
        observation, *_, info = env.step(agent(observation))
        picture, gap = Image.fromarray(env.render()), 1e3 * ruler(ruler.pose(), scene.centre)
        seen.append(_labelled(picture, f"{name}: {abs(gap):.0f} mm {'clear' if gap > 0 else 'inside'}"))
        if info["success"]:
            break
    return [seen[round(moment * (len(seen) - 1))] for moment in _MOMENTS]


def main() -> None:
    output, scene = parser_for(__doc__).parse_args().output, next(meta_world.scenes("reach-v3", 0))
    bare = meta_world.make(scene.task, scene.seed, render_mode="rgb_array", width=_SIZE, height=_SIZE)
    envs = {"No filter": bare, "Filter": SafetyFilterWrapper(bare, h=scene.h)}
    picture = Image.fromarray(np.vstack([np.hstack(frames(name, env, scene)) for name, env in envs.items()]))
    output.mkdir(parents=True, exist_ok=True)
    picture.save(output / "arm.png")


if __name__ == "__main__":
    main()
