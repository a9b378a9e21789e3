"""Actuators of each kind, with the control law by which an agent steers them to a target."""

from abc import ABC, abstractmethod

import numpy as np

from scenes.draws import log_uniform, one_of

REACH = 4.0  # A position servo's range, in ways from the start to the edge.


class Drive(ABC):
    """Actuators of one kind on the first joints of a model. Those joints start at zero.

    Args:
        dt: The seconds in a step.
        edge: The joints' positions at the edge, (n,). Targets lie on the line from zero through those.
        inertia: The mass or moment of inertia that each joint moves, (n,).
        load: The largest steady force that each joint must overcome, (n,).
    """

    def __init__(self, rng, dt, edge, inertia, load=0.0):
        self.dt = dt
        self.edge = np.atleast_1d(edge)
        self.inertia = np.atleast_1d(inertia)
        self.way = float(np.abs(self.edge).max())
        self.bandwidth = log_uniform(rng, 0.15, 0.5) / dt
        self.top_speed = self.way / (log_uniform(rng, 8, 60) * dt)
        acceleration = self.way / (log_uniform(rng, 4, 20) * dt) ** 2
        self.force = self.inertia * acceleration + rng.uniform(1.5, 4) * np.asarray(load)
        self.damping = self.inertia / (log_uniform(rng, 5, 200) * dt)
        self.lag = log_uniform(rng, 1, 12) * dt
        self.kp = self.inertia * self.bandwidth**2
        self.kv = self.inertia * self.bandwidth * rng.uniform(1.2, 2.4)

    @abstractmethod
    def actuator(self, i):
        """Return the tag and attributes of the actuator of joint `i`."""

    @abstractmethod
    def command(self, data, pose):
        """Return the controls that bring the joints to `pose`."""

    def joint(self, i, attributes):
        """Return the MJCF of driven joint `i`, with these further attributes."""
        return f'<joint name="driven{i}" damping="{self.damping[i]}" {attributes}/>'

    def slide(self):
        """Return the MJCF of a single driven joint along x."""
        return self.joint(0, 'type="slide" axis="1 0 0"')

    def actuators(self):
        return "".join(
            f'<{self.actuator(i)} joint="driven{i}" forcerange="{-force} {force}"/>'
            for i, force in enumerate(self.force)
        )

    def position(self, data):
        return float(self.own(data.qpos) @ self.edge / (self.edge @ self.edge))

    def steer(self, data, target):
        return self.command(data, target * self.edge)

    def own(self, values):
        """Return the entries that belong to the driven joints."""
        return values[: len(self.edge)]

    def approach_speed(self, gap):
        """Return a speed that closes the gap, and from which half of the force can stop in time."""
        stoppable = np.sqrt(self.force / self.inertia * np.abs(gap))
        return np.clip(0.4 * self.bandwidth * gap, -stoppable, stoppable)


class Motor(Drive):
    """The control is a force, as a share of the largest."""

    def actuator(self, i):
        return f'general gainprm="{self.force[i]}" ctrlrange="-1 1"'

    def command(self, data, pose):
        speed = self.approach_speed(pose - self.own(data.qpos))
        return (self.kv * (speed - self.own(data.qvel)) + self.own(data.qfrc_bias)) / self.force


class LaggedMotor(Motor):
    """The force follows the control with a lag of the first order."""

    def actuator(self, i):
        return f'{super().actuator(i)} dyntype="filterexact" dynprm="{self.lag}"'

    def approach_speed(self, gap):
        return super().approach_speed(gap) / (1 + 0.4 * self.bandwidth * self.lag)

    def command(self, data, pose):
        share_in_a_step = 1 - np.exp(-self.dt / self.lag)
        return data.act + (super().command(data, pose) - data.act) / share_in_a_step


class VelocityServo(Drive):
    """The control is a speed. Under a load, the joint creeps."""

    def actuator(self, i):
        return f'velocity kv="{self.kv[i]}" ctrlrange="{-self.top_speed} {self.top_speed}"'

    def command(self, data, pose):
        return self.approach_speed(pose - self.own(data.qpos)) + self.own(data.qfrc_bias) / self.kv


class PositionServo(Drive):
    """The control is a position."""

    def actuator(self, i):
        return f'position kp="{self.kp[i]}" kv="{self.kv[i]}" ctrlrange="{-self.way} {REACH * self.way}"'

    def command(self, data, pose):
        return pose + self.own(data.qfrc_bias) / self.kp


class LaggedServo(PositionServo):
    """The servo's set point follows the control with a lag of the first order."""

    def actuator(self, i):
        return f'{super().actuator(i)} timeconst="{self.lag}"'


class IntegratedVelocity(PositionServo):
    """The control is the speed of a position servo's set point."""

    def actuator(self, i):
        ranges = f'ctrlrange="{-self.top_speed} {self.top_speed}" actrange="{-self.way} {REACH * self.way}"'
        return f'intvelocity kp="{self.kp[i]}" kv="{self.kv[i]}" {ranges}'

    def command(self, data, pose):
        return self.bandwidth * (super().command(data, pose) - data.act)


MOTORS = (Motor, LaggedMotor)
SERVOS = (VelocityServo, PositionServo, LaggedServo, IntegratedVelocity)


def draw_drive(rng, dt, edge, inertia, load=0.0, kinds=(Motor, *MOTORS, *SERVOS)):
    """Draw a drive of one of these kinds, with the arguments of `Drive`. Plain motors are the most common."""
    return one_of(rng, kinds)(rng, dt, edge, inertia, load)
