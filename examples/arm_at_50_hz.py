"""Keep an arm on position servos off a wall and off itself at 50 Hz: python examples/arm_at_50_hz.py [MODEL.xml]"""

import sys
import time
from pathlib import Path

import mujoco
import numpy as np

from pncbf_gym import SafetyFilter, System, limits

spec = mujoco.MjSpec.from_file(sys.argv[1] if sys.argv[1:] else str(Path(__file__).parent / "robots/arm.xml"))
spec.worldbody.add_geom(name="wall", type=mujoco.mjtGeom.mjGEOM_BOX, size=[1, 0.1, 1], pos=[0, 0.4, 0.5])
model = spec.compile()
arm = model.body(1).name
frames = round(0.02 / model.opt.timestep)
system = System.from_mujoco(model, [limits.Clearance(arm, "wall"), limits.Clearance(arm, arm)], frames=frames)
noise = np.repeat([0.001, 0.02], [model.nq, model.nv])  # in rad and rad/s
shares = noise / system.state_scale[: len(noise)]
safety = SafetyFilter(system=system, sensor_noise=shares, action_delay=1, missed_steps=2, time_budget=0.015)

robot = mujoco.MjData(model)  # This stands in for the hardware.
mujoco.mj_resetDataKeyframe(model, robot, 0)
command = robot.ctrl.copy()
rng = np.random.default_rng(0)
contacts = 0
began = time.monotonic()
for cycle in range(250):
    mujoco.mj_step(model, robot, frames)
    robot.ctrl = command  # A command takes effect one cycle late.
    contacts += robot.ncon
    if time.monotonic() > began + 0.02 * (cycle + 1):
        safety.skip()  # The cycle is already over, so the last command stands.
        continue
    wanted = model.key_ctrl[0] + 1.5 * np.sin(cycle / 32) * (np.arange(model.nu) == 0)  # a swing through the wall
    command, info = safety(np.r_[robot.qpos, robot.qvel] + rng.uniform(-noise, noise), wanted)
    time.sleep(max(0.0, began + 0.02 * (cycle + 1) - time.monotonic()))

print(f"{contacts} contacts. The first joint ends at {robot.qpos[0]:.2f} rad, where {wanted[0]:.2f} was asked for.")
safety.plot_episode("arm_at_50_hz.png")
