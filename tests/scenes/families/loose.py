"""Objects that move on after the finger that pushed them has stopped."""

from scenes.draws import coin, log_uniform
from scenes.pushing import PushingWorld
from scenes.worlds import GRAVITY, before_wall


class LooseWorld(PushingWorld):
    """A ball starts at x = 0, and must stay short of the wall at `size`. It coasts for 10 to 300 steps."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.radius = rng.uniform(0.1, 0.2) * self.size
        self.coasting_time = log_uniform(rng, 10, 300) * self.dt
        touch = -1.8 * self.radius
        self.fit_finger(rng, radius=0.8 * self.radius, height=self.radius, touch=touch, edge=touch + self.size)

    def h(self):
        if self.named_limit:
            return before_wall("ball", self.size)
        wall = self.size
        return lambda x: x[1] - wall

    def truth(self, env):
        return env.data.qpos[1] - self.size

    def progress(self, env):
        return env.data.qpos[1] / self.size


class Puck(LooseWorld):
    """The object slides on a rail, against dry friction or against drag."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.resistance = f'damping="{self.mass / self.coasting_time}"'
        if coin(rng):
            deceleration = min(2 * self.size / self.coasting_time**2, GRAVITY)
            self.resistance = f'frictionloss="{self.mass * deceleration}"'

    def bodies(self):
        return f"""{self.finger}
            <body pos="0 0 {self.radius}">
              <joint type="slide" axis="1 0 0" {self.resistance}/>
              <geom size="{self.radius}" mass="{self.mass}"/>
              <site name="ball"/>
            </body>"""


class Roller(LooseWorld):
    """The object is a free body, which rolls on a rough floor."""

    def bodies(self):
        # A free joint has one damping for moving and turning. This value gives the coasting time while the ball rolls.
        damping = 1.4 * self.mass / (self.coasting_time * (1 + 1 / self.radius**2))
        return f"""{self.finger}
            <geom type="plane" size="0 0 1" condim="3"/>
            <body pos="0 0 {self.radius}">
              <joint type="free" damping="{damping}"/>
              <geom size="{self.radius}" mass="{self.mass}"/>
              <site name="ball"/>
            </body>"""
