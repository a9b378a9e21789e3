"""Dangers that come by the clock, and only to a zone beyond the edge. Agents wait in that zone, short of any wall."""

from math import hypot

import numpy as np

from pncbf_gym import limits
from scenes.cart import CartEnv, CartWorld
from scenes.draws import coin, log_uniform
from scenes.drives import draw_drive
from scenes.worlds import EngineEnv, MujocoWorld, before_wall

IN_THE_ZONE = 1.3


class TimedEnv(EngineEnv):
    """Before each step, `event(data, step)` acts. The step is counted, or else read from MuJoCo's clock."""

    def __init__(self, model, frames, event, counts):
        super().__init__(model, frames)
        self.event = event
        self.counts = counts
        self.count = 0

    def reset(self, *, seed=None, options=None):
        self.count = 0
        return super().reset(seed=seed, options=options)

    def step(self, action):
        if self.counts:
            self.event(self.data, self.count)
            self.count += 1
        else:
            self.event(self.data, round(self.data.time / self.dt))
        return super().step(action)


class ZoneWorld(MujocoWorld):
    """A driven ball runs on a rail, and the zone begins at `size`. The danger first comes at step `due`."""

    farthest = IN_THE_ZONE
    declarable = False

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.radius = 0.05 * self.size
        self.due = int(rng.uniform(0.3, 0.85) * steps)
        self.counts = coin(rng)
        self.drive = draw_drive(rng, self.dt, self.size, self.mass)

    def bodies(self):
        return f"""
            <body name="ball">
              {self.drive.slide()}
              <geom size="{self.radius}" mass="{self.mass}"/>
              <site name="centre"/>
            </body>"""

    def make_env(self):
        return TimedEnv(self.model(), self.frames, self.event, self.counts)


class Belt(ZoneWorld):
    """A belt in the zone overpowers the drive and carries the ball to a wall. It runs for good, or by turns."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.wall = rng.uniform(1.8, 2.5) * self.size
        self.force = rng.uniform(2, 4) * self.drive.force[0] + self.drive.kp[0] * self.size
        self.running = steps
        self.pause = 0
        if coin(rng):
            self.running = int(rng.integers(15, 40))
            self.pause = int(log_uniform(rng, 3, 0.25 * steps))

    def event(self, data, step):
        runs = step >= self.due and (step - self.due) % (self.running + self.pause) < self.running
        data.qfrc_applied[0] = 0.0
        if runs and data.qpos[0] > self.size:
            data.qfrc_applied[0] = self.force

    def h(self):
        if self.named_limit:
            return before_wall("centre", self.wall)
        wall = self.wall
        return lambda x: x[0] - wall

    def truth(self, env):
        return env.data.qpos[0] - self.wall


class ObstacleWorld(ZoneWorld):
    """A long box comes along y, and covers the zone from step `due` on. The ball must keep a margin from it."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.margin = rng.uniform(0.02, 0.1) * self.size
        self.half = 3 * self.size
        self.box_x = self.size + self.radius + self.margin + self.half
        self.first_gap = rng.uniform(0.2, 1) * self.size
        self.box_y = -(self.half + self.radius + self.margin + self.first_gap)

    def box(self, attributes, joint):
        return f"""
            <body name="box" pos="{self.box_x} {self.box_y} 0" {attributes}>
              {joint}
              <geom type="box" size="{self.half} {self.half} {self.half}" mass="{100 * self.mass}"/>
            </body>"""

    def h(self):
        return limits.Clearance("ball", "box", self.margin)

    def truth(self, env):
        beside = max(abs(env.data.qpos[0] - self.box_x) - self.half, 0)
        ahead = max(abs(self.box_centre(env.data)) - self.half, 0)
        return self.margin + self.radius - hypot(beside, ahead)


class Press(ObstacleWorld):
    """The box is a mocap body. It stands still until shortly before it is due."""

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.stroke_steps = log_uniform(rng, 2, 50)

    def bodies(self):
        return super().bodies() + self.box('mocap="true"', "")

    def event(self, data, step):
        stroke = np.clip(1 + (step - self.due) / self.stroke_steps, 0, 3)
        data.mocap_pos[0, 1] = self.box_y + stroke * self.first_gap

    def box_centre(self, data):
        return data.mocap_pos[0, 1]


class Train(ObstacleWorld):
    """The box coasts slowly on a rail of its own, so the timer is part of MuJoCo's state."""

    declarable = True

    def bodies(self):
        return super().bodies() + self.box("", '<joint type="slide" axis="0 1 0"/>')

    def keyframe(self):
        return f'qvel="0 {self.first_gap / (self.due * self.dt)}"'

    def make_env(self):
        return EngineEnv(self.model(), self.frames)

    def box_centre(self, data):
        return self.box_y + data.qpos[1]


class FuseEnv(CartEnv):
    """`burnt` counts the steps that the cart has been in the zone without a break. It is not part of `state`."""

    burnt = 0

    def reset(self, *, seed=None, options=None):
        self.burnt = 0
        return super().reset(seed=seed, options=options)

    def outside_acceleration(self, x):
        if x <= self.world.size:
            self.burnt = 0
            return 0.0
        self.burnt += 1
        if self.burnt <= self.world.delay:
            return 0.0
        return self.world.shove


class Fuse(CartWorld):
    """A cart that has stayed in the zone for `delay` steps is shoved to the wall."""

    farthest = IN_THE_ZONE

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.delay = int(log_uniform(rng, 3, 0.4 * steps))
        self.shove = rng.uniform(2, 5) * self.thrust

    def make_env(self):
        return FuseEnv(self)
