"""Measure what limits cost, as ratios in one run.

python benchmarks/limits.py ROBOTS

ROBOTS is a folder that holds MuJoCo Menagerie's iiwa14.xml. With --simulators, the arms of Meta-World and robosuite
are measured too, which needs those packages and MuJoCo 3.3.
"""

import argparse
import copy
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numba
import numpy as np

from pncbf_gym import SafetyFilterWrapper, limits
from pncbf_gym.commands.reporting.tables import table
from pncbf_gym.compiled.jit import invoke
from pncbf_gym.compiled.mujoco_library import address_of
from pncbf_gym.limits.gauge import AFTER_FRAME, Gauge

_POSES = 40
_CALLS = 200
Arm = tuple[str, Any, str]  # A title, an MjData at its start, and the name of the arm's first link.


@numba.njit
def _repeat(function: int, first: int, second: int, third: int) -> None:
    for _ in range(_CALLS):
        invoke(function, (first, second, third))


def _microseconds(work: Callable[..., Any], *arguments: Any) -> float:
    began = time.process_time()
    work(*arguments)
    return 1e6 * (time.process_time() - began)


def _measuring(gauge: Gauge, data: Any) -> float:
    """Return the microseconds of one measurement from compiled code."""
    return _microseconds(_repeat, gauge.address, gauge.parameters, data._address, AFTER_FRAME) / _CALLS


def _stepping(data: Any) -> float:
    """Return the microseconds of one frame of the physics from compiled code."""
    moving = copy.copy(data)
    mujoco.mj_step(moving.model, moving)
    return _microseconds(_repeat, address_of("mj_step"), moving.model._address, moving._address, 0) / _CALLS


def _arms(robots: Path, with_simulators: bool) -> Iterator[Arm]:
    iiwa = mujoco.MjData(mujoco.MjModel.from_xml_path(str(robots / "iiwa14.xml")))
    mujoco.mj_resetDataKeyframe(iiwa.model, iiwa, 0)
    yield "iiwa", iiwa, "link1"
    env: Any
    for name, link in (("Reacher-v5", "body0"), ("Pusher-v5", "r_shoulder_pan_link")):
        env = gym.make(name)
        env.reset(seed=0)
        yield name, env.unwrapped.data, link
    if with_simulators:
        import metaworld  # noqa: F401
        import robosuite

        env = gym.make("Meta-World/MT1", env_name="reach-v3", seed=0)
        env.reset(seed=0)
        yield "Meta-World", env.unwrapped.data, "right_l0"
        for name in ("Panda", "UR5e", "Kinova3"):
            env = robosuite.make("Lift", name, has_offscreen_renderer=False, use_camera_obs=False)
            yield name, env.sim.data._data, "robot0_base"


def _shapes(centre: Any) -> dict[str, Any]:
    return {
        "sphere": limits.Sphere(centre, 0.04),
        "box": limits.Box(centre - 0.04, centre + 0.04),
        "capsule": limits.Capsule(centre - 0.04, centre + 0.04, 0.03),
    }


def one_shape(arm: Arm) -> dict[str, Any]:
    """Time a whole arm's Clearance from shapes that lie within 10 cm of it, against one frame of its physics."""
    title, data, link = arm
    model = data.model
    mujoco.mj_forward(model, data)
    rng = np.random.default_rng(0)
    geoms = limits.Clearance(link, limits.Sphere([0, 0, 0], 1)).cover(model).geoms
    times: dict[str, list[float]] = {kind: [] for kind in _shapes(np.zeros(3))}
    frames: list[float] = []
    while len(frames) < _POSES:
        centre = data.geom_xpos[rng.choice(geoms)] + rng.uniform(-0.3, 0.3, 3)
        gauges = {kind: Gauge(model, [limits.Clearance(link, shape)]) for kind, shape in _shapes(centre).items()}
        for gauge in gauges.values():
            gauge.measure(data, AFTER_FRAME)
        if all(-0.1 < gauge.values[0] < 0 for gauge in gauges.values()):
            frames.append(_stepping(data))
            for kind, gauge in gauges.items():
                times[kind].append(_measuring(gauge, data))
    frame = np.median(frames)
    row = {"arm": title, "geoms": len(geoms), "frame, µs": round(frame, 1)}
    row |= {f"{kind} / frame": round(np.median(each) / frame, 2) for kind, each in times.items()}
    row["follow_model, µs"] = round(np.median([_microseconds(gauge.follow_model) for _ in range(_CALLS)]), 1)
    limit = limits.Clearance(link, limits.Sphere(centre, 0.04))
    row["a new gauge, ms"] = round(_microseconds(Gauge, model, [limit]) / 1e3, 1)
    return row


def many(count: int) -> dict[str, Any]:
    """Time so many Clearances on Pusher: one measurement of them all, and making the filter."""
    centres = np.random.default_rng(0).uniform([-1, -1, 0.4], [1, 1, 0.8], (count, 3))
    h = [limits.Clearance("r_shoulder_pan_link", limits.Sphere(centre, 0.03)) for centre in centres]
    env: Any = gym.make("Pusher-v5")
    env.reset(seed=0)
    gauge = Gauge(env.unwrapped.model, h)
    measuring = np.median([_measuring(gauge, env.unwrapped.data) for _ in range(9)])
    making = _microseconds(lambda: SafetyFilterWrapper(env, h=h).reset(seed=0)) / 1e6
    row = {"limits": count, "a measurement, µs": round(measuring, 1), "for each limit": round(measuring / count, 2)}
    return row | {"making the filter, s": round(making, 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("robots", type=Path)
    parser.add_argument("--simulators", action="store_true")
    options = parser.parse_args()
    print(table([one_shape(arm) for arm in _arms(options.robots, options.simulators)]), flush=True)
    many(1)  # This loads or compiles the filter's kernels.
    print(table([many(count) for count in (1, 25, 50, 100, 200)]))


if __name__ == "__main__":
    main()
