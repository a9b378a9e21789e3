"""Film PPO's training on Hopper-v5, without and with the filter, as hopper.gif.

MUJOCO_GL=egl python benchmarks/hopper_picture.py
"""

from typing import Any

import gymnasium as gym
import numpy as np
import ppo
from curves import is_fall
from jobs import barrier_version, parser_for, results_of
from PIL import Image, ImageDraw, ImageFont
from stable_baselines3.common.callbacks import BaseCallback

from pncbf_gym.arrays import Array
from pncbf_gym.episodes.jobs import Job

_ID, _SEED = "Hopper-v5", 1
# The steps of training at which a clip begins, and its frames, each so many steps of one env.
_CLIPS, _FRAMES, _EVERY = (0, 50_000, 150_000), 30, 10
_SIZE, _CAMERA = (260, 220), {"distance": 3.0, "lookat": np.array([0.0, 0.0, 1.0]), "elevation": -12.0}
Shot = tuple[int, int, Array]  # The steps and the falls of all envs so far, and the first env's pose.


class _Camera(BaseCallback):
    def __init__(self) -> None:
        super().__init__()
        self.shots, self._falls = list[Shot](), 0

    def _on_step(self) -> bool:
        self._falls += sum(map(is_fall, self.locals["dones"], self.locals["infos"]))
        if self.n_calls % _EVERY == 0 and self.num_timesteps >= _CLIPS[len(self.shots) // _FRAMES]:
            pose = self.training_env.get_attr("data", 0)[0].qpos.copy()
            self.shots.append((self.num_timesteps, self._falls, pose))
        return len(self.shots) < len(_CLIPS) * _FRAMES


def shots_of(barrier: str | None, _: str) -> list[Shot]:
    ppo.learn(_ID, ppo.STEPS, _SEED, barrier, callbacks=[camera := _Camera()])
    return camera.shots


def film(title: str, shots: list[Shot]) -> list[Array]:
    env: Any = gym.make(_ID, render_mode="rgb_array", width=_SIZE[0], height=_SIZE[1], default_camera_config=_CAMERA)
    env.reset()
    env.render()  # This makes the camera.
    frames, robot, font = [], env.unwrapped, ImageFont.load_default(15)
    for steps, falls, pose in shots:
        robot.set_state(pose, robot.init_qvel)
        robot.mujoco_renderer.viewer.cam.lookat[0] = pose[0]
        frame, label = Image.fromarray(env.render()), f"{title}\n{falls:,} falls in {steps:,} steps"
        ImageDraw.Draw(frame).text((8, 6), label, "white", font, stroke_width=2, stroke_fill="black")
        frames.append(np.asarray(frame))
    env.close()
    return frames


def main() -> None:
    options, arms = parser_for(__doc__).parse_args(), {"PPO": None, "PPO behind the filter": _ID}
    jobs = {title: Job("film", shots_of, (barrier, barrier_version(_ID))) for title, barrier in arms.items()}
    results = results_of(list(jobs.values()), options)
    films = [film(title, results[job.key]) for title, job in jobs.items()]
    first, *rest = (Image.fromarray(np.hstack(pair)).quantize(48) for pair in zip(*films, strict=True))
    first.save(options.output / "hopper.gif", save_all=True, append_images=rest, duration=8 * _EVERY, loop=0)


if __name__ == "__main__":
    main()
