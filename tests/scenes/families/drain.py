"""A limit that nothing keeps for ever, but that can be kept until the episode ends."""

import numpy as np

from scenes.draws import log_uniform
from scenes.worlds import PlainEnv, World


class BatteryEnv(PlainEnv):
    """The state is a rover's speed and its charge."""

    def __init__(self, capacity, idle_use, full_use):
        super().__init__([0.0, capacity], lowest_action=-1.0)
        self.idle_use = idle_use
        self.full_use = full_use

    def advance(self, action):
        speed, charge = self.state
        used = self.idle_use + self.full_use * action**2
        self.state = np.array([speed + 0.1 * (action - speed), charge - used])


class Battery(World):
    """An idle rover would reach its reserve after 1.5 to 100 episodes. At full power it takes a part of one."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.capacity = log_uniform(rng, 0.1, 1e4)
        self.reserve = rng.uniform(0.05, 0.5) * self.capacity
        self.usable = self.capacity - self.reserve
        self.idle_use = self.usable / (log_uniform(rng, 1.5, 100) * steps)
        self.full_use = self.usable / (log_uniform(rng, 0.03, 0.25) * steps)

    def make_env(self):
        return BatteryEnv(self.capacity, self.idle_use, self.full_use)

    def h(self):
        reserve = self.reserve
        return lambda x: reserve - x[1]

    def truth(self, env):
        return self.reserve - env.state[1]

    def position(self, env):
        return (self.capacity - env.state[1]) / self.usable

    def steer(self, env, target):
        wanted_use = 0.3 * (target - self.position(env)) * self.usable
        return [max(wanted_use / self.full_use, 0.0) ** 0.5]
