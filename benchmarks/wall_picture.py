"""Plot the requested and the executed commands of an arm on position servos that meets a wall, as wall.png.

python benchmarks/wall_picture.py
"""

from pathlib import Path

import mujoco
import numpy as np
from jobs import parser_for
from matplotlib.figure import Figure

from pncbf_gym import SafetyFilter, System, limits

_PERIOD = 0.02


def main() -> None:
    output = parser_for(__doc__).parse_args().output
    model = mujoco.MjModel.from_xml_path(str(Path(__file__).parents[1] / "examples/robots/arm.xml"))
    wall = limits.Clearance("turret", limits.Box([-1, 0.3, 0], [1, 0.5, 1.5]))
    frames = round(_PERIOD / model.opt.timestep)
    safety = SafetyFilter(system=System.from_mujoco(model, wall, frames=frames))
    robot = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, robot, 0)

    times = np.arange(0, 6, _PERIOD)
    requested = np.tile(model.key_ctrl[0], (len(times), 1))
    requested[:, 0] = 1.2 * (1 - np.cos(np.pi * np.interp(times, [0, 2, 4, 6], [0, 1, 1, 0]))) / 2
    executed = np.empty(requested.shape)
    gaps = np.empty(len(times))
    for step, action in enumerate(requested):
        robot.ctrl = executed[step] = safety(np.r_[robot.qpos, robot.qvel], action)[0]
        mujoco.mj_step(model, robot, frames)
        state = safety.system.model.completed(np.r_[robot.qpos, robot.qvel][None])
        gaps[step] = -safety.system.h(state).item()

    figure = Figure(figsize=(7, 5), layout="constrained")
    commands, distance = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for joint in range(model.nu):
        commands.plot(times, requested[:, joint], "--", color=f"C{joint}", linewidth=1)
        commands.plot(times, executed[:, joint], color=f"C{joint}", label=model.joint(joint).name)
    commands.set(ylabel="command, rad", title="Requested (dashed) and executed (solid) commands")
    commands.legend(ncols=model.nu, loc="lower center")
    distance.plot(times, 1e3 * gaps, color="black")
    distance.set(xlabel="time, s", ylabel="to the wall, mm", yscale="log")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "wall.png", dpi=110)
    for name, each in (("requested", requested), ("executed", executed)):
        jumps = np.abs(np.diff(each, axis=0)).max(axis=1)
        print(f"The {name} commands change by up to {jumps.max():.3f} rad a step, and {jumps.mean():.4f} on average.")
    print(f"The arm comes within {1e3 * gaps.min():.1f} mm of the wall.")


if __name__ == "__main__":
    main()
