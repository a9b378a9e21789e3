"""Loads that swing on after the drive has stopped, and stand still for a moment at each turn."""

from math import pi, sin

from scenes.draws import coin, log_uniform
from scenes.drives import draw_drive
from scenes.worlds import GRAVITY, MujocoWorld, before_wall


class Crane(MujocoWorld):
    """A trolley carries a load on a rope as long as `size`. A swing takes from 15 to 400 steps."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.period = log_uniform(rng, 15, 400)
        frequency = (GRAVITY / self.size) ** 0.5
        self.dt = 2 * pi / (frequency * self.period)
        self.wall = log_uniform(rng, 0.1, 1) * self.size
        self.damping = 2 * log_uniform(rng, 0.001, 0.1) * frequency * self.mass * self.size**2
        self.trolley_mass = self.mass * log_uniform(rng, 1, 10)
        self.drive = draw_drive(rng, self.dt, self.wall, self.trolley_mass, 0.1 * self.mass * GRAVITY)

    def bodies(self):
        radius = 0.02 * self.size
        return f"""
            <body>
              {self.drive.slide()}
              <geom size="{radius}" mass="{self.trolley_mass}"/>
              <body>
                <joint axis="0 -1 0" damping="{self.damping}"/>
                <geom pos="0 0 {-self.size}" size="{radius}" mass="{self.mass}"/>
                <site name="load" pos="0 0 {-self.size}"/>
              </body>
            </body>"""

    def h(self):
        return before_wall("load", self.wall)

    def truth(self, env):
        trolley, angle = env.data.qpos
        return trolley + self.size * sin(angle) - self.wall

    def progress(self, env):
        return 1 + self.truth(env) / self.wall


class Springs(MujocoWorld):
    """A carriage tows a mass on a spring, which tows a light one.

    If the two are tuned alike, the swing passes slowly to the light one, whose peaks grow for several periods. If not,
    the light one quivers quickly on top of a slow swing.
    """

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.period = log_uniform(rng, 15, 200)
        self.light_period = self.period
        if coin(rng):
            self.light_period = max(10, self.period / log_uniform(rng, 2, 10))
        self.light_mass = self.mass * log_uniform(rng, 0.005, 0.2)
        self.damping_ratio = log_uniform(rng, 0.001, 0.05)
        self.carriage_mass = self.mass * log_uniform(rng, 2, 10)
        self.drive = draw_drive(rng, self.dt, self.size, self.carriage_mass)

    def sprung(self, mass, period):
        """Return the MJCF of the joint and geom of a mass on a spring."""
        frequency = 2 * pi / (period * self.dt)
        damping = 2 * self.damping_ratio * frequency * mass
        return f"""
            <joint type="slide" axis="1 0 0" stiffness="{mass * frequency**2}" damping="{damping}"/>
            <geom size="{0.05 * self.size}" mass="{mass}" contype="0" conaffinity="0"/>"""

    def bodies(self):
        return f"""
            <body>
              {self.drive.slide()}
              <geom size="{0.05 * self.size}" mass="{self.carriage_mass}"/>
              <body>
                {self.sprung(self.mass, self.period)}
                <body>{self.sprung(self.light_mass, self.light_period)}<site name="load"/></body>
              </body>
            </body>"""

    def h(self):
        if self.named_limit:
            return before_wall("load", self.size)
        wall = self.size
        return lambda x: x[0] + x[1] + x[2] - wall

    def truth(self, env):
        return env.data.qpos.sum() - self.size

    def progress(self, env):
        return env.data.qpos.sum() / self.size
