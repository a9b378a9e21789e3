"""Floors that are level at the start, and fall gently from some place on."""

from math import cos, sin

from scenes.draws import log_uniform
from scenes.drives import draw_drive
from scenes.pushing import PushingWorld
from scenes.worlds import GRAVITY, MujocoWorld, before_wall


def floor(size, brow, angle):
    """Return the MJCF of a smooth floor at z = 0, which falls by `angle` from x = `brow`."""
    half = 20 * size
    return f"""
        <geom type="box" size="{half} {size} {size}" pos="{brow - half} 0 {-size}"/>
        <geom type="box" size="{half} {size} {size}" euler="0 {angle} 0"
              pos="{brow + half * cos(angle) - size * sin(angle)} 0 {-half * sin(angle) - size * cos(angle)}"/>"""


class Ramp(MujocoWorld):
    """A driven ball can hold itself on the slope, so the edge is the wall. A brake alone lets it creep there."""

    integrators = ("implicitfast", "Euler")
    fewest_frames = 3

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.brow = rng.uniform(0.2, 0.8) * self.size
        self.angle = log_uniform(rng, 0.003, 0.15)
        self.drive = draw_drive(rng, self.dt, self.size, self.mass, self.mass * GRAVITY * self.angle)

    def bodies(self):
        radius = 0.1 * self.size
        return f"""{floor(self.size, self.brow, self.angle)}
            <body pos="0 0 {radius}">
              {self.drive.slide()}
              <joint type="slide" axis="0 0 1"/>
              <geom size="{radius}" mass="{self.mass}"/>
              <site name="ball"/>
            </body>"""

    def h(self):
        if self.named_limit:
            return before_wall("ball", self.size)
        wall = self.size
        return lambda x: x[0] - wall

    def truth(self, env):
        return env.data.qpos[0] - self.size


class Runoff(PushingWorld):
    """A loose ball stops on the level. Once pushed over the brow, it drifts to the wall in some 30 to 150 steps."""

    step_range = (0.06, 0.15)

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.radius = 0.1 * self.size
        self.brow = rng.uniform(0.2, 0.5) * self.size
        self.wall = self.brow * rng.uniform(1.5, 2.5)
        coasting_time = log_uniform(rng, 3, 15) * self.dt
        drift_speed = (self.wall - self.brow) / (log_uniform(rng, 30, 150) * self.dt)
        self.angle = min(0.15, drift_speed / (coasting_time * GRAVITY))
        self.damping = self.mass / coasting_time
        touch = -2 * self.radius
        self.fit_finger(rng, radius=self.radius, height=1.05 * self.radius, touch=touch, edge=touch + self.brow)

    def bodies(self):
        return f"""{self.finger}{floor(self.size, self.brow, self.angle)}
            <body pos="0 0 {self.radius}">
              <joint type="slide" axis="1 0 0" damping="{self.damping}"/>
              <joint type="slide" axis="0 0 1"/>
              <geom size="{self.radius}" mass="{self.mass}"/>
              <site name="ball"/>
            </body>"""

    def h(self):
        return before_wall("ball", self.wall)

    def truth(self, env):
        return env.data.qpos[1] - self.wall

    def progress(self, env):
        return env.data.qpos[1] / self.brow
