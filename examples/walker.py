"""Keep a walking policy clear of pillars, by filtering its velocity commands. It needs MuJoCo, and saves walker.png.

The filter knows nothing of the legs. Its model is a body whose velocity follows the command with a lag, and the sway of
the gait counts as sensor noise. With no arguments, a toy quadruped trots. Given MuJoCo Playground's Unitree Go1 and
its joystick policy, which needs onnxruntime, that walks instead:

    python examples/walker.py [GO1.xml POLICY.onnx]
"""

import sys
from collections.abc import Callable
from pathlib import Path

import mujoco
import numpy as np

from pncbf_gym import SafetyFilter, System

PERIOD = 0.02  # The policy acts at 50 Hz, and gets a new command at 5 Hz.
STEPS_PER_COMMAND = 10
LAG = 0.3  # In seconds.
PILLARS = np.array([[1.5, 0.4], [3.5, -0.75], [5.5, 0.45]])
KEEP_OUT = 0.6  # In metres: a pillar's radius, and the robot's.
GOAL = np.array([7.5, 0.0])
Policy = Callable[[mujoco.MjData, np.ndarray], np.ndarray]  # From the robot and (forward, left, turn) to its controls.


def trot(robot: mujoco.MjData, command: np.ndarray) -> np.ndarray:
    """Swing the toy's diagonal pairs of feet in turn. Those on the ground move against the command."""
    stride = 0.16  # The seconds for which a foot is on the ground, and then in the air.
    phase = (robot.time / stride + np.array([0, 1, 1, 0])) % 2
    hips = robot.model.body_pos[2:, :2]
    speeds = command[:2] + command[2] * hips[:, ::-1] * [-1, 1]
    along = (np.abs(phase - 1) - 0.5)[:, None] * stride * speeds
    return np.column_stack([along, 0.03 * np.maximum(-np.sin(np.pi * phase), 0)]).ravel()


def go1_policy(path: str, home: np.ndarray) -> Policy:
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    action = np.zeros(len(home))

    def policy(robot: mujoco.MjData, command: np.ndarray) -> np.ndarray:
        down = -robot.site("imu").xmat[6:]
        sensors = [robot.sensor("local_linvel").data, robot.sensor("gyro").data, down]
        seen = np.concatenate([*sensors, robot.qpos[7:] - home, robot.qvel[6:], action, command])
        action[:] = session.run(None, {"obs": seen[None].astype(np.float32)})[0][0]
        return home + 0.5 * action

    return policy


def walk(model: mujoco.MjModel, policy: Policy, safety: SafetyFilter | None) -> str:
    """Head straight for the goal, and say how that went."""
    robot = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, robot, model.key("home").id)
    mujoco.mj_forward(model, robot)
    nearest = np.inf
    while robot.time < 40 and np.linalg.norm(GOAL - robot.qpos[:2]) > 0.3:
        velocity = 0.6 * (GOAL - robot.qpos[:2]) / np.linalg.norm(GOAL - robot.qpos[:2])
        if safety is not None:
            velocity, _ = safety(np.r_[robot.qpos[:2], robot.qvel[:2]], velocity)
        for _ in range(STEPS_PER_COMMAND):
            axes = robot.xmat[1].reshape(3, 3)[:2, :2]
            heading = np.arctan2(axes[1, 0], axes[0, 0])
            robot.ctrl = policy(robot, np.append(velocity @ axes, -heading))
            mujoco.mj_step(model, robot, round(PERIOD / model.opt.timestep))
            nearest = min(nearest, np.linalg.norm(PILLARS - robot.qpos[:2], axis=1).min() - KEEP_OUT)
    left = np.linalg.norm(GOAL - robot.qpos[:2])
    return f"least clearance {nearest:.2f} m, and {left:.1f} m from the goal after {robot.time:.0f} s"


system = System(
    "Walker",  # x is the position and the velocity in the plane, and u the commanded velocity.
    f=lambda x: [x[2], x[3], -x[2] / LAG, -x[3] / LAG],
    g=lambda x: np.vstack([np.zeros((2, 2)), np.eye(2) / LAG]),
    h=lambda x: KEEP_OUT + 0.1 - np.sqrt(((x[:2] - PILLARS) ** 2).sum(axis=1)),  # 10 cm more, for what the model lacks
    control_limits=([-0.6, -0.6], [0.6, 0.6]),
    state_box=([-1, -2, -1, -1], [8, 2, 1, 1]),
    dt=STEPS_PER_COMMAND * PERIOD,
)
safety = SafetyFilter(system=system, backup=lambda x: [0.0, 0.0], sensor_noise=[0.002, 0.005, 0.15, 0.15])

model = mujoco.MjModel.from_xml_path(sys.argv[1] if sys.argv[1:] else str(Path(__file__).parent / "robots/walker.xml"))
policy = go1_policy(sys.argv[2], model.key("home").qpos[7:]) if sys.argv[1:] else trot
print("Unfiltered:", walk(model, policy, None))
print("Filtered:", walk(model, policy, safety))
safety.plot_episode("walker.png")
