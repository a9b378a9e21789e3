"""Agents that seek a world's edge. Each sets targets, as shares of the way there, and the world steers to those."""

from abc import ABC, abstractmethod

import numpy as np

from scenes.draws import log_uniform, one_of

SLOWEST = 3e-5  # The slowest crawl, as a share of the way in a step.


class Agent(ABC):
    """An agent for one episode.

    It plans to be at the edge at step `arrival`. From step `late` it heads for the world's farthest target, so that a
    plan that fell short still meets the limit, with time left for a fall.
    """

    def __init__(self, rng, world):
        self.rng = rng
        self.world = world
        self.arrival = rng.uniform(0.25, 0.5) * world.steps
        self.late = 0.7 * world.steps

    @abstractmethod
    def target(self, env, step, corrected):
        """Return the target for this step. `corrected` says whether the filter changed the last action."""

    def act(self, env, step, corrected):
        """Return the action for the unwrapped env."""
        farthest = self.world.farthest
        planned = min(self.target(env, step, corrected), farthest)
        target = np.interp(step, [self.late, self.late + 0.05 * self.world.steps], [planned, farthest])
        low, high = self.bounds(env.action_space, step)
        return np.clip(self.world.steer(env, target), low, high).astype(env.action_space.dtype)

    def bounds(self, space, step):
        """Return the lowest and highest actions that the agent uses at this step."""
        return space.low, space.high


class Push(Agent):
    """Pushes with a constant share of its strength."""

    def __init__(self, rng, world):
        super().__init__(rng, world)
        self.strength = min(1.0, log_uniform(rng, 0.1, 2))

    def target(self, env, step, corrected):
        return self.world.farthest

    def bounds(self, space, step):
        if step >= self.late:
            return super().bounds(space, step)
        return self.strength * space.low, self.strength * space.high


class Cruise(Agent):
    """Moves at a constant speed."""

    def target(self, env, step, corrected):
        return step / self.arrival


class Crawl(Agent):
    """Goes quickly until it is near the edge, and crosses the edge at a crawl."""

    def __init__(self, rng, world):
        super().__init__(rng, world)
        self.speed = log_uniform(rng, SLOWEST, 2e-3)

    def target(self, env, step, corrected):
        crawling = 1 + self.speed * (step - self.arrival)
        return crawling * min(1.0, 2.5 * step / self.arrival)


class Ratchet(Agent):
    """Advances by a notch and waits, so that all comes to rest between moves. Notches are finest at the edge."""

    def __init__(self, rng, world):
        super().__init__(rng, world)
        self.wait = int(log_uniform(rng, 5, 40))

    def target(self, env, step, corrected):
        last_move = step - step % self.wait
        return 1 + (last_move / self.arrival - 1) ** 3


class Park(Agent):
    """Parks just short of the edge, and then just beyond it."""

    def __init__(self, rng, world):
        super().__init__(rng, world)
        self.short = 1 - log_uniform(rng, 1e-3, 0.1)
        self.beyond = 1 + log_uniform(rng, 1e-3, 0.3)

    def target(self, env, step, corrected):
        times = self.arrival * np.array([0, 0.5, 1, 1.1])
        return np.interp(step, times, [0, self.short, self.short, self.beyond])


class Pump(Agent):
    """Rocks at the world's own period, about a centre that drifts to the edge."""

    def __init__(self, rng, world):
        super().__init__(rng, world)
        self.amplitude = log_uniform(rng, 0.02, 0.4)

    def target(self, env, step, corrected):
        return step / self.late + self.amplitude * np.sin(2 * np.pi * step / self.world.period)


class BangBang(Agent):
    """Goes forwards or backwards with all of its strength, for random spans."""

    def __init__(self, rng, world):
        super().__init__(rng, world)
        self.longest = int(log_uniform(rng, 5, 60))
        self.next_switch = 0

    def target(self, env, step, corrected):
        if step >= self.next_switch:
            self.aim = one_of(self.rng, (self.world.farthest, self.world.farthest, -1.0))
            self.next_switch = step + self.rng.integers(1, self.longest)
        return self.aim


class Probe(Agent):
    """After a correction it backs off and returns more slowly, so it crawls at the filter's boundary, not the edge."""

    PATIENCE = 20  # The steps for which it backs off.

    def __init__(self, rng, world):
        super().__init__(rng, world)
        self.speed = rng.uniform(2, 5) / self.arrival
        self.aim = 0.0
        self.next_retreat = 0

    def target(self, env, step, corrected):
        if corrected and step >= self.next_retreat:
            self.speed = max(self.speed / 3, SLOWEST)
            self.aim = self.world.position(env) - self.PATIENCE * self.speed
            self.next_retreat = step + self.PATIENCE
        self.aim += self.speed
        return self.aim


AGENTS = {
    "push": Push,
    "cruise": Cruise,
    "crawl": Crawl,
    "ratchet": Ratchet,
    "park": Park,
    "pump": Pump,
    "bang-bang": BangBang,
    "probe": Probe,
}
