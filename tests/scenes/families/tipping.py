"""Points of no return that lie far from the limit. Near such a point, all moves as slowly as it does at rest."""

from math import atan, cos, hypot, sin

from scenes.cart import CartEnv, CartWorld
from scenes.draws import log_uniform
from scenes.pushing import PushingWorld, planar_joints
from scenes.worlds import GRAVITY, above_floor


class Pole(PushingWorld):
    """A hinged pole leans back on a stop, and falls once it has been pushed past upright."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.lean = rng.uniform(0.1, 0.5)
        self.largest_angle = rng.uniform(0.6, 1.3)
        self.damping = log_uniform(rng, 0.01, 0.6) * self.mass * self.size * (GRAVITY * self.size) ** 0.5
        self.radius = 0.03 * self.size
        height = rng.uniform(0.4, 0.8) * self.size
        touch = -(height * sin(self.lean) + 2 * self.radius) / cos(self.lean)
        self.fit_finger(rng, radius=self.radius, height=height, touch=touch, edge=-2 * self.radius)

    def bodies(self):
        return f"""{self.finger}
            <body euler="0 {-self.lean} 0">
              <joint axis="0 1 0" range="0 2.5" damping="{self.damping}"/>
              <geom type="capsule" fromto="0 0 0 0 0 {self.size}" size="{self.radius}" mass="{self.mass}"/>
              <site name="top" pos="0 0 {self.size}"/>
            </body>"""

    def h(self):
        if self.named_limit:
            return above_floor("top", self.size * cos(self.largest_angle))
        largest = self.lean + self.largest_angle
        return lambda x: x[1] - largest

    def truth(self, env):
        return env.data.qpos[1] - self.lean - self.largest_angle

    def progress(self, env):
        return env.data.qpos[1] / self.lean


class Block(PushingWorld):
    """A tall block stands on a rough floor, and topples once its centre has passed over its front edge."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.half_height = self.size / 2
        self.half_width = rng.uniform(0.12, 0.35) * self.half_height
        self.tipping_angle = atan(self.half_width / self.half_height)
        self.lowest = hypot(self.half_width, self.half_height) * rng.uniform(0.5, 0.8)
        radius = 0.04 * self.size
        height = rng.uniform(0.65, 0.85) * self.size
        from_pivot = (height * sin(self.tipping_angle) - 2 * self.half_width - radius) / cos(self.tipping_angle)
        touch = -self.half_width - radius
        self.fit_finger(rng, radius=radius, height=height, touch=touch, edge=self.half_width + from_pivot)

    def bodies(self):
        return f"""{self.finger}
            <geom type="plane" size="0 0 1" condim="3"/>
            <body pos="0 0 {self.half_height}">
              {planar_joints()}
              <geom type="box" size="{self.half_width} {self.half_width} {self.half_height}" mass="{self.mass}"/>
              <site name="centre"/>
            </body>"""

    def h(self):
        return above_floor("centre", self.lowest)

    def truth(self, env):
        return self.lowest - self.half_height - env.data.qpos[2]

    def progress(self, env):
        return env.data.qpos[3] / self.tipping_angle


class Ledge(PushingWorld):
    """A cube slides on a table, and drops once its centre has passed the table's edge."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.half = rng.uniform(0.1, 0.25) * self.size
        self.ledge = rng.uniform(1.5, 4) * self.half
        self.friction = rng.uniform(0.15, 0.6)
        self.drop = rng.uniform(2, 8) * self.half
        radius = 0.3 * self.half
        height = 0.4 * self.half
        touch = -self.half - radius
        # The push is above the friction that opposes it, so the cube tips a little before its centre is over.
        edge = touch + self.ledge - self.friction * height
        self.fit_finger(rng, radius=radius, height=height, touch=touch, edge=edge)

    def bodies(self):
        size = self.size
        return f"""{self.finger}
            <geom type="box" size="{size} {size} {size}" pos="{self.ledge - size} 0 {-size}"
                  condim="3" friction="{self.friction}"/>
            <body pos="0 0 {self.half}">
              {planar_joints()}
              <geom type="box" size="{self.half} {self.half} {self.half}" mass="{self.mass}" friction="0"/>
              <site name="centre"/>
            </body>"""

    def h(self):
        if self.named_limit:
            return above_floor("centre", self.half - self.drop)
        drop = self.drop
        return lambda x: -drop - x[2]

    def truth(self, env):
        return -self.drop - env.data.qpos[2]

    def progress(self, env):
        return env.data.qpos[1] / self.ledge


class CrestEnv(CartEnv):
    def outside_acceleration(self, x):
        return self.world.downhill(x)


class Crest(CartWorld):
    """A ball in a hollow is blown up a hill. The fan cannot pull, so beyond the crest the ball rolls to the wall."""

    lowest_action = 0.0

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.steepest = self.thrust * rng.uniform(0.2, 0.7)

    def downhill(self, x):
        """Return the acceleration that the ground gives, which is zero in the hollow and on the crest."""
        share = x / self.size
        return 8 * self.steepest * share * (share - 1) / (2 + 4 * (share - 0.5) ** 2)

    def make_env(self):
        return CrestEnv(self)

    def steer(self, env, target):
        return [super().steer(env, target)[0] - self.downhill(env.state[0]) / self.thrust]
