"""Strong arms that can stop anywhere. A filter has no reason to keep these far from their limits."""

import numpy as np
from scipy.optimize import brentq

from pncbf_gym import limits
from scenes.arms import ArmWorld
from scenes.draws import coin
from scenes.drives import SERVOS, Motor, draw_drive


class HangingArm(ArmWorld):
    """An arm that starts straight down, with or without gravity."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        if coin(rng):
            self.gravity = 0.0
        self.pose = rng.uniform(-0.3, 0.5, self.links)
        self.pose[0] = rng.uniform(0.8, 1.4)

    def progress(self, env):
        return 1 - self.truth(env) / self.excess(np.zeros(self.links))

    def truth(self, env):
        return self.excess(env.data.qpos)


class TorqueArm(HangingArm):
    """Motors swing the arm towards a ball that lies in the way of its last link."""

    drives = (Motor,)

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.centre = self.points(self.pose)[-2:].mean(axis=0)
        self.ball_radius = rng.uniform(0.08, 0.2) * self.size
        self.margin = rng.uniform(0, 0.04) * self.size
        first_touch = brentq(lambda share: self.excess(share * self.pose), 0, 1)
        self.drive = draw_drive(rng, self.dt, first_touch * self.pose, self.inertia, self.weight, self.drives)

    def h(self):
        x, z = self.centre
        return limits.Clearance("link0", limits.Sphere([x, 0, z], self.ball_radius), self.margin)

    def excess(self, angles):
        """Return the truth at these joint angles."""
        points = self.points(angles)
        links = np.diff(points, axis=0)
        to_centre = self.centre - points[:-1]
        along = np.clip((to_centre * links).sum(axis=1) / self.length**2, 0, 1)
        distance = np.linalg.norm(to_centre - along[:, None] * links, axis=1).min()
        return self.margin + self.radius + self.ball_radius - distance


class ServoArm(TorqueArm):
    """Servos move the arm towards the same ball."""

    drives = SERVOS


class JointRanges(HangingArm):
    """The arm must keep a margin from the ends of its joints' ranges, and its shoulder is driven to one."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.margin = rng.uniform(0.05, 0.3)
        self.allowed = self.pose[0]
        self.drive = draw_drive(rng, self.dt, self.pose, self.inertia, self.weight)

    def joint_range(self, i):
        end = self.allowed + self.margin
        return f'range="{-end} {end}"'

    def h(self):
        return limits.Joints(self.margin)

    def excess(self, angles):
        """Return the truth at these joint angles."""
        return np.abs(angles).max() - self.allowed
