"""An arm at 50 Hz behind the filter, behind mink's collision-avoiding inverse kinematics, and behind joint clamps.

    python benchmarks/arm_loop.py IIWA14.XML [rivals] [timing] [--episodes N] [--seed N] --workers 1

The model is MuJoCo Menagerie's iiwa 14. It takes about ten minutes of one core, which should have nothing else to do.
Writes arm_loop_PART.md. Repeat the command to resume.
"""

import ctypes
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import mujoco
import numpy as np
from arm_cell import FRAMES, JOINTS, NOISE, OBSTACLES, PERIOD, Episode, Guard, run, scene
from jobs import parse_parts, parser_for, write_tables

from pncbf_gym import SafetyFilter, System, limits
from pncbf_gym.arrays import Array
from pncbf_gym.episodes.jobs import Job
from pncbf_gym.filtering.shield import budget

Row = dict[str, Any]
BUDGET = 0.018
# In half-ranges. Links that are 15% heavier sag by up to 0.004 rad, as they would under such an error of the command.
DISTURBANCE = 0.002
_TUNING_SEEDS = range(18)  # Every method was tuned on seeds below 100.


def system_of(model: mujoco.MjModel) -> System:
    h = [limits.Clearance("link1", name, name=name) for name in OBSTACLES]
    return System.from_mujoco(model, [*h, limits.Clearance("base", "base", name="self")], frames=FRAMES)


def filter_for(model: mujoco.MjModel) -> SafetyFilter:
    system = system_of(model)
    noise = NOISE / system.state_scale[: len(NOISE)]
    return SafetyFilter(system=system, sensor_noise=noise, disturbance=DISTURBANCE, action_delay=1, time_budget=BUDGET)


def clamps(model: mujoco.MjModel, reach: float, speed: float) -> Guard:
    """Keep each command within `reach` of the home pose, and its change below a `speed`."""
    home = model.key_qpos[0]
    command = home.copy()

    def guard(reading: Array, target: Array) -> Array:
        command[:] += np.clip(np.clip(target, home - reach, home + reach) - command, -speed * PERIOD, speed * PERIOD)
        return command.copy()

    return guard


def _mink_step(model: mujoco.MjModel, distance: float, speed: float, seconds: float, gain: float) -> Guard:
    """Return mink's step from a pose toward a target. It closes at most the share `gain` of a gap beyond `distance`."""
    import mink

    configuration = mink.Configuration(model)
    task = mink.PostureTask(model, cost=1.0)
    bounds = [
        mink.ConfigurationLimit(model),
        mink.VelocityLimit(model, {model.joint(joint).name: speed for joint in range(JOINTS)}),
        mink.CollisionAvoidanceLimit(
            model,
            _pairs(model, mink.get_subtree_geom_ids(model, model.body("base").id)),
            gain=gain * seconds,  # mink divides this by the time step, though it bounds a displacement.
            minimum_distance_from_collisions=distance,
            collision_detection_distance=distance + min(1.5 * speed * seconds, 0.3),
        ),
    ]

    def step(pose: Array, target: Array) -> Array:
        configuration.update(pose)
        task.set_target(target)
        try:
            velocity = mink.solve_ik(configuration, [task], seconds, "daqp", damping=1e-6, limits=bounds)
        except mink.NoSolutionFound:
            return pose
        return np.asarray(pose + seconds * velocity)

    return step


def mink_on_commands(model: mujoco.MjModel, distance: float, speed: float) -> Guard:
    """Keep the commanded pose clear, as mink's examples do. The real arm lags behind it, and cuts corners."""
    step = _mink_step(model, distance, speed, PERIOD, gain=0.85)
    command = model.key_qpos[0].copy()

    def guard(reading: Array, target: Array) -> Array:
        command[:] = step(command, target)
        return command.copy()

    return guard


def mink_on_readings(model: mujoco.MjModel, distance: float, speed: float) -> Guard:
    """Keep the measured pose clear. The command leads it by the servos' time constant, and makes up for their sag."""
    stiffness, damping = -model.actuator_biasprm[0, 1:3]
    step = _mink_step(model, distance, speed, damping / stiffness, gain=0.5)
    data = mujoco.MjData(model)

    def guard(reading: Array, target: Array) -> Array:
        data.qpos = reading[:JOINTS]
        mujoco.mj_forward(model, data)
        return np.asarray(step(reading[:JOINTS], target) + data.qfrc_bias / stiffness)

    return guard


def _pairs(model: mujoco.MjModel, arm: list[int]) -> list[tuple[list[int], list[int]]]:
    """Return the groups of geoms to keep apart. mink does not read the bodies that the model excludes."""
    pairs = [(arm, [model.geom(name).id for name in OBSTACLES])]
    for first, second in itertools.combinations(range(1, model.nbody), 2):
        if (first << 16) + second not in model.exclude_signature:
            groups = [np.flatnonzero(model.geom_bodyid == body).tolist() for body in (first, second)]
            pairs.append((groups[0], groups[1]))
    return pairs


# Each rival has a grid of settings: a distance or a reach, and a speed in rad/s.
RIVALS: dict[str, tuple[Callable[..., Guard], list[tuple[float, float]]]] = {
    "mink on commands": (mink_on_commands, list(itertools.product((0.02, 0.04, 0.055), (1.0, 2.0, 4.0)))),
    "mink on readings": (mink_on_readings, list(itertools.product((0.01, 0.02, 0.04), (2.0, 4.0, 8.0)))),
    "joint clamps": (clamps, list(itertools.product((0.1, 0.15, 0.2, 0.3, 0.4), (2.0, 8.0)))),
    "nothing": (clamps, [(np.inf, np.inf)]),
}


def _contacts(episodes: list[Episode]) -> int:
    return sum(min(each.obstacle_gap, each.own_gap) <= 0 for each in episodes)


def _error(episodes: list[Episode], smooth: bool) -> float:
    """Return the hand's mean distance from where the smooth agents, or else the hostile ones, want it, in mm."""
    return round(1e3 * float(np.mean([each.tracking_error for each in episodes if (each.agent == "smooth") == smooth])))


def _row(method: str, episodes: list[Episode]) -> Row:
    wall, processor = np.concatenate([each.seconds for each in episodes]).T
    gaps = np.array([each.obstacle_gap for each in episodes])
    return {
        "method": method,
        "episodes with contact": f"{_contacts(episodes)} of {len(episodes)}",
        "nearest obstacle, mm": round(1e3 * gaps.min(), 1),
        "nearest self, mm": round(1e3 * min(each.own_gap for each in episodes), 1),
        "episodes within 3 cm": int((gaps < 0.03).sum()),
        "error, smooth, mm": _error(episodes, smooth=True),
        "error, hostile, mm": _error(episodes, smooth=False),
        "median call, ms": round(1e3 * np.median(wall), 2),
        "first call, ms": round(1e3 * wall[0], 2),
        "longest, ms": round(1e3 * wall.max(), 1),
        "late": f"{(wall > PERIOD).mean():.3%}",
        "late by processor time": f"{(processor > PERIOD).mean():.3%}",
        "load": round(os.getloadavg()[0], 1),
    }


def rival(path: str, name: str, seeds: range) -> Row:
    """Run a rival with the setting that had the fewest contacts on the tuning seeds, and then tracked best."""
    model = scene(path)
    make, grid = RIVALS[name]

    def score(setting: tuple[float, float]) -> tuple[int, float]:
        episodes = [run(model, make(model, *setting), seed) for seed in _TUNING_SEEDS]
        return _contacts(episodes), float(np.mean([each.tracking_error for each in episodes]))

    best = min(grid, key=score)
    row = _row(name, [run(model, make(model, *best), seed) for seed in seeds])
    return row | {"notes": "" if len(grid) == 1 else f"{best[0]:g}, {best[1]:g} rad/s"}


def _filtered(
    safety: SafetyFilter, model: mujoco.MjModel, seeds: range, is_exact: bool
) -> tuple[list[Episode], list[Row]]:
    """Return the episodes, and the info of each call."""
    infos = []

    def guard(reading: Array, target: Array) -> Array:
        command, info = safety(reading, target)
        infos.append(info)
        return command

    episodes = []
    for seed in seeds:
        safety.reset(pending=None if is_exact else [model.key_ctrl[0]])
        episodes.append(run(model, guard, seed, is_exact))
    return episodes, infos


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))
def _processor_clock(result: Any) -> int:
    """Give kernels the processor time, in the way of the function at `clock_address`."""
    result[0] = time.process_time_ns()
    return int(result[0])


def filtered(path: str, seeds: range, own_core: bool) -> Row:
    """With `own_core`, the budget counts processor time, as if no other program ever took the core away."""
    model = scene(path)
    safety = filter_for(model)
    address = ctypes.cast(_processor_clock, ctypes.c_void_p).value
    clock = patch.multiple(budget, perf_counter=time.process_time, clock_address=lambda: address)
    with clock if own_core else nullcontext():
        episodes, infos = _filtered(safety, model, seeds, is_exact=False)
    if own_core:
        episodes = [each._replace(seconds=each.seconds[:, [1, 1]]) for each in episodes]
    out_of_time = np.mean([info["out_of_time"] for info in infos])
    efforts = sum(info["filter_status"] == "best effort" for info in infos)
    row = _row("pncbf_gym, by processor time" if own_core else "pncbf_gym", episodes)
    return row | {"notes": f"{out_of_time:.1%} out of time, {efforts} best efforts"}


def readiness(path: str) -> Row:
    """Time a new process from its start to its first action, with an empty cache and then with a full one."""
    code = (
        f"import arm_loop as a; m = a.scene({path!r}); a.filter_for(m)([*m.key_qpos[0], *m.key_qvel[0]], m.key_ctrl[0])"
    )
    row = {}
    with tempfile.TemporaryDirectory() as folder:
        for cache in ("empty", "full"):
            began = os.times()
            variables = os.environ | {"NUMBA_CACHE_DIR": folder}
            subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent, env=variables, check=True)
            _, _, user, system, wall = np.subtract(os.times(), began)
            row[f"ready, {cache} cache: s (processor)"] = f"{wall:.1f} ({user + system:.1f})"
    return row


def timing(path: str, seeds: range) -> Row:
    """On the exact model, compare the median call with bare `mj_step` for as many steps as the median plan has."""
    model = scene(path)
    safety = SafetyFilter(system=system_of(model))
    data = mujoco.MjData(model)
    steps = []
    frame_seconds = []

    def guard(reading: Array, target: Array) -> Array:
        command = safety(reading, target)[0]
        steps.append(safety._loop.last.plan.steps[0])  # type: ignore[union-attr]
        return command

    episodes = []
    for seed in seeds:
        safety.reset()
        episodes.append(run(model, guard, seed, is_exact=True))
        mujoco.mj_resetDataKeyframe(model, data, 0)
        data.ctrl += 0.1
        began = time.process_time()
        mujoco.mj_step(model, data, 1000)
        frame_seconds.append((time.process_time() - began) / 1000)
    call = np.median([each.seconds[:, 1] for each in episodes])
    rollout = np.median(steps) * FRAMES * np.median(frame_seconds)
    return readiness(path) | {
        "exact model: episodes with contact": f"{_contacts(episodes)} of {len(episodes)}",
        "median call, ms": round(1e3 * call, 2),
        "steps of the median plan": np.median(steps),
        "those in bare mj_step, ms": round(1e3 * rollout, 2),
        "ratio": round(call / rollout, 2),
        "load": round(os.getloadavg()[0], 1),
    }


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("model", type=Path, help="the path of iiwa14.xml")
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000, help="that of the first episode")
    options = parse_parts(parser, ["rivals", "timing"])
    path = str(options.model.resolve())
    seeds = range(options.seed, options.seed + options.episodes)
    parts = {
        "rivals": [
            *(Job(f"filter {own_core}", filtered, (path, seeds, own_core)) for own_core in (True, False)),
            *(Job(name, rival, (path, name, seeds)) for name in RIVALS),
        ],
        "timing": [Job("timing", timing, (path, seeds[:12]))],
    }
    write_tables("arm_loop", {part: parts[part] for part in options.parts}, options)


if __name__ == "__main__":
    main()
