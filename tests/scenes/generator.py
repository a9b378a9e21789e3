"""From a seed to a scene: a world, an agent, and the way in which the filter is told of the world."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from pncbf_gym import SafetyFilterWrapper, System
from scenes.agents import AGENTS
from scenes.draws import one_of
from scenes.families import drain, easy, lags, loose, slopes, swings, timers, tipping, weak
from scenes.worlds import World

FAMILIES = {
    "tipping": (tipping.Pole, tipping.Block, tipping.Ledge, tipping.Crest),
    "swings": (swings.Crane, swings.Springs),
    "slopes": (slopes.Ramp, slopes.Runoff),
    "lags": (lags.Oven, lags.Tank, lags.WarmMotor),
    "weak": (weak.WeakArm, weak.Barge),
    "loose": (loose.Puck, loose.Roller),
    "timers": (timers.Belt, timers.Press, timers.Train, timers.Fuse),
    "drain": (drain.Battery,),
    "easy": (easy.TorqueArm, easy.ServoArm, easy.JointRanges),
}
KINDS = [(family, kind) for family, kinds in FAMILIES.items() for kind in kinds]
WAYS = ("env", "model")
# A slow approach is what a rule for ending plans most easily takes for rest, so it is drawn most often.
AGENT_DRAWS = (*AGENTS, "crawl", "crawl", "park")


@dataclass(frozen=True)
class Scene:
    """All that decides an episode.

    Attributes:
        way: With "env", the filter is given h and finds out the rest from the env. With "model", it is given
            `System.from_mujoco`.
        agent: A key of `AGENTS`.
    """

    seed: int
    family: str
    way: str
    agent: str
    world: World

    @property
    def kind(self):
        return type(self.world).__name__

    def make_env(self):
        """Return the env with its time limit, and no filter."""
        return gym.wrappers.TimeLimit(self.world.make_env(), self.world.steps)

    def make_filtered_env(self):
        h = self.world.h()
        if self.way == "env":
            return SafetyFilterWrapper(self.make_env(), h=h)
        system = System.from_mujoco(self.world.model(), h, frames=self.world.frames)
        return SafetyFilterWrapper(self.make_env(), system=system)

    def make_agent(self):
        return AGENTS[self.agent](np.random.default_rng([self.seed, 1]), self.world)

    def truth(self, env):
        """Return a number that is positive where the limit is broken. The package has no part in it."""
        return float(self.world.truth(env.unwrapped))


def scene(seed, way=None):
    """Draw the scene of a seed. Seeds take the kinds of world in turn.

    A `way` replaces the one that the seed draws, in a world that can be run both ways.
    """
    if way not in (None, *WAYS):
        raise ValueError(f"Unknown way {way!r}. Use one of: {', '.join(WAYS)}.")
    rng = np.random.default_rng(seed)
    family, kind = KINDS[seed % len(KINDS)]
    agent = one_of(rng, AGENT_DRAWS)
    drawn_way = one_of(rng, WAYS)
    world = kind(rng, steps=int(rng.integers(300, 801)))
    if not world.declarable:
        return Scene(seed, family, "env", agent, world)
    return Scene(seed, family, way or drawn_way, agent, world)
