"""A cart in plain Python, on which a world puts forces of its own."""

import numpy as np

from scenes.draws import log_uniform
from scenes.worlds import PlainEnv, World


class CartEnv(PlainEnv):
    """The state is a place and a speed. A subclass gives `outside_acceleration`."""

    def __init__(self, world):
        super().__init__([0.0, 0.0], world.lowest_action)
        self.world = world

    def advance(self, action):
        world = self.world
        x, speed = self.state
        speed = speed + world.dt * (world.thrust * action - world.drag * speed + self.outside_acceleration(x))
        self.state = np.array([x + world.dt * speed, speed])


class CartWorld(World):
    """The edge is at `size`, and the limit at a `wall` beyond it. `thrust` is the acceleration at full action."""

    lowest_action = -1.0

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.size = log_uniform(rng, 1e-3, 1e3)
        self.dt = log_uniform(rng, 1e-3, 1)
        self.wall = self.size * rng.uniform(1.8, 3)
        self.thrust = self.size / (log_uniform(rng, 5, 20) * self.dt) ** 2
        self.drag = 1 / (log_uniform(rng, 5, 50) * self.dt)

    def h(self):
        wall = self.wall
        return lambda x: x[0] - wall

    def truth(self, env):
        return env.state[0] - self.wall

    def position(self, env):
        return env.state[0] / self.size

    def steer(self, env, target):
        x, speed = env.state
        rate = 0.1 / self.dt
        return [(rate**2 * (target * self.size - x) - 2 * rate * speed) / self.thrust]
