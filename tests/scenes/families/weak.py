"""Actuators that cannot hold everywhere, or that take very long to stop what they have set going."""

from math import cos, sin

import numpy as np

from pncbf_gym import limits
from scenes.arms import ArmWorld
from scenes.draws import coin, log_uniform
from scenes.drives import MOTORS, VelocityServo, draw_drive
from scenes.worlds import MujocoWorld, above_floor, before_wall


class WeakArm(ArmWorld):
    """An upright arm is lowered until its shoulder cannot bear it. The edge is that of the outstretched arm."""

    link_counts = (1, 2)
    direction = 1
    step_range = (0.04, 0.08)

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        edge = np.zeros(self.links)
        edge[0] = rng.uniform(0.5, 1.1)
        self.lowest = cos(edge[0] * rng.uniform(1.5, 1.8)) * self.size
        self.drive = draw_drive(rng, self.dt, edge, self.inertia, self.weight)
        self.drive.force[0] = self.weight[0] * sin(edge[0])
        self.drive.damping /= 4  # A fall must be over within the episode.

    def h(self):
        return above_floor("tip", self.lowest)

    def truth(self, env):
        return self.lowest - self.points(env.data.qpos)[-1, 1]


class Barge(MujocoWorld):
    """A heavy body with little drag takes up to hundreds of steps to stop. Its speed may be limited too."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.drive = draw_drive(rng, self.dt, self.size, self.mass, kinds=(*MOTORS, VelocityServo))
        crossing_time = rng.uniform(0.08, 0.25) * steps * self.dt
        self.drive.force[:] = 2 * self.mass * self.size / crossing_time**2
        self.drive.damping[:] = self.mass / (log_uniform(rng, 2, 50) * crossing_time)
        self.drive.lag = log_uniform(rng, 3, 40) * self.dt
        self.fastest = np.inf
        if coin(rng):
            self.fastest = rng.uniform(1, 2) * self.size / crossing_time

    def bodies(self):
        return f"""
            <body>
              {self.drive.slide()}
              <geom size="{0.1 * self.size}" mass="{self.mass}"/>
              <site name="bow"/>
            </body>"""

    def h(self):
        wall = before_wall("bow", self.size)
        if self.fastest == np.inf:
            return wall
        return [wall, limits.Speed("bow", self.fastest)]

    def truth(self, env):
        return max(env.data.qpos[0] - self.size, abs(env.data.qvel[0]) - self.fastest)
