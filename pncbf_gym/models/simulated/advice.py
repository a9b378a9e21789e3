"""Advice to declare an env as a MuJoCo model, in a form that can be pasted."""

import sys

from pncbf_gym.compiled.tracing.reads import Path, follow, name_of
from pncbf_gym.models.constraints import needs_simulator
from pncbf_gym.simulation.layers import Env, core_of
from pncbf_gym.simulation.snapshot import LEARN_INSTEAD, Uncopyable


def declaration(data_path: Path, frames: int) -> list[str]:
    """Return the lines that declare `env`, whose MjData is at this path, and put a filter for `h` on it."""
    return [
        "    env.reset()",
        f"    data = env.unwrapped.{name_of(data_path)}",
        "    start = [*data.qpos, *data.qvel, *data.act]",
        f"    system = System.from_mujoco(data.model, h, frames={frames}, action_space=env.action_space, start=start)",
        "    env = SafetyFilterWrapper(env, system=system)",
    ]


def _stated_frames(env: Env, data_path: Path) -> int:
    """Return the frames in a step by the env's own word, or 1. An env that cannot be copied must not be tried."""
    core = core_of(env)
    dt = getattr(core, "dt", None)
    if isinstance(dt, float):
        return max(1, round(float(dt / follow(core, data_path).model.opt.timestep)))
    return getattr(core, "frame_skip", 1)


def _other_way(env: Env) -> str:
    """Say how to filter an env that cannot be copied, under an h that reads more than the state."""
    if "mujoco" in sys.modules:
        from pncbf_gym.simulation.physics import find_data

        path = find_data(env, move=lambda: None)
        if path is not None:
            lines = "\n".join(declaration(path, _stated_frames(env, path)))
            return (
                "Declare the env's MuJoCo model, which needs no copy. frames is the calls of mj_step in one step. "
                f"Add control= unless the action is ctrl.\n{lines}"
            )
    return f"Write h as a function of the observation alone. {LEARN_INSTEAD}."


def suited_to(h: object, env: Env, error: Uncopyable) -> Uncopyable:
    """Return the refusal with a remedy that suits h. A model that is learned from observations has no info to give."""
    if not needs_simulator(h):
        return error
    return Uncopyable.advising(error.cause, error.repair, _other_way(env))
