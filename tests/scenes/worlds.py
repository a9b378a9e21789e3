"""What every world offers, and the parts that those in plain Python and on MuJoCo each share."""

from abc import ABC, abstractmethod

import gymnasium as gym
import mujoco
import numpy as np

from pncbf_gym import limits
from scenes.draws import coin, log_uniform, one_of

GRAVITY = 9.81


class World(ABC):
    """An env with drawn parameters, its limit, and what an agent needs to know to seek that limit.

    The *edge* is the farthest place from which the limit can still be kept. That may be the limit itself, or a point of
    no return long before it. Positions and targets are shares of the way from the start (0) to the edge (1).

    Attributes:
        steps: The length of an episode.
        period: The number of steps in a swing, for an agent that pumps.
        farthest: The highest target that an agent sets.
        rest: The action that does nothing, which keeps the limit from the start for a whole episode.
        declarable: Whether the env only sets `ctrl` and steps, so that `System.from_mujoco` describes it.
    """

    farthest = 2.0
    declarable = False
    rest = (0.0,)

    def __init__(self, rng, steps):
        self.steps = steps
        self.period = log_uniform(rng, 6, 120)

    @abstractmethod
    def make_env(self):
        """Return a new env, with no wrapper."""

    @abstractmethod
    def h(self):
        """Return the limit in the form that the filter is given."""

    @abstractmethod
    def truth(self, env):
        """Return a number that is positive where the limit is broken, without use of the package."""

    @abstractmethod
    def position(self, env):
        """Return the position of what the agent steers."""

    @abstractmethod
    def steer(self, env, target):
        """Return an action that brings `position` towards `target`. It may lie outside the action space."""

    def progress(self, env):
        """Return the position of what is in danger, which may be an object that the agent has only pushed."""
        return self.position(env)


def unbounded(size):
    return gym.spaces.Box(-np.inf, np.inf, (size,), np.float64)


class PlainEnv(gym.Env):
    """An env in plain Python with one control, up to 1. A subclass changes `state` in `advance`."""

    def __init__(self, start, lowest_action):
        self.start = np.array(start, float)
        self.state = self.start.copy()
        self.action_space = gym.spaces.Box(lowest_action, 1.0, (1,), np.float32)
        self.observation_space = unbounded(len(start))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.start.copy()
        return self.state.copy(), self.info()

    def step(self, action):
        self.advance(action[0])
        return self.state.copy(), 0.0, False, False, self.info()

    def info(self):
        return {}


class EngineEnv(gym.Env):
    """An env that starts at its model's keyframe, and whose step sets `ctrl` and runs MuJoCo for some frames."""

    def __init__(self, model, frames):
        self.model = model
        self.data = mujoco.MjData(model)
        self.frames = frames
        self.dt = frames * model.opt.timestep
        low, high = model.actuator_ctrlrange.T.astype(np.float32)
        self.action_space = gym.spaces.Box(low, high)
        self.observation_space = unbounded(model.nq + model.nv)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        mujoco.mj_resetDataKeyframe(self.model, self.data, 0)
        mujoco.mj_forward(self.model, self.data)
        return self.observation(), {}

    def step(self, action):
        self.data.ctrl[:] = action
        mujoco.mj_step(self.model, self.data, self.frames)
        return self.observation(), 0.0, False, False, {}

    def observation(self):
        return np.concatenate([self.data.qpos, self.data.qvel])


class MujocoWorld(World):
    """A world on MuJoCo. A subclass sets `drive`, whose joints come first in the model, and gives `bodies`.

    Attributes:
        size: The unit of length, in metres.
        mass: The unit of mass, in kilograms.
        dt: The seconds in a step. It follows the size, so that a fall takes some dozens of steps at any size.
        frames: The number of MuJoCo's steps in one of the env's.
        named_limit: Whether h is one of `pncbf_gym.limits`, where it could also be a function.
    """

    declarable = True
    gravity = GRAVITY
    integrators = ("implicitfast", "Euler", "RK4")
    fewest_frames = 1
    step_range = (0.03, 0.15)  # In units of sqrt(size / GRAVITY).

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.size = log_uniform(rng, 0.03, 10)
        self.mass = log_uniform(rng, 0.05, 200)
        self.dt = log_uniform(rng, *self.step_range) * (self.size / GRAVITY) ** 0.5
        self.frames = int(rng.integers(self.fewest_frames, 7))
        self.integrator = one_of(rng, self.integrators)
        self.named_limit = coin(rng)

    @abstractmethod
    def bodies(self):
        """Return the MJCF inside `worldbody`."""

    def keyframe(self):
        """Return the MJCF attributes of a start that is not the model's own."""
        return ""

    def model(self):
        """Return a new `MjModel`, whose only keyframe is the start."""
        timestep = self.dt / self.frames
        return mujoco.MjModel.from_xml_string(f"""
            <mujoco>
              <compiler angle="radian"/>
              <option timestep="{timestep}" integrator="{self.integrator}" gravity="0 0 {-self.gravity}"/>
              <default>
                <geom condim="1" solref="{2.5 * timestep} 1" solimp="0.95 0.99 {0.001 * self.size}"/>
                <joint solreflimit="{2.5 * timestep} 1" solreffriction="{2.5 * timestep} 1"/>
              </default>
              <worldbody>{self.bodies()}</worldbody>
              <actuator>{self.drive.actuators()}</actuator>
              <keyframe><key name="start" {self.keyframe()}/></keyframe>
            </mujoco>""")

    def make_env(self):
        return EngineEnv(self.model(), self.frames)

    @property
    def rest(self):
        return np.zeros(len(self.drive.edge))

    def position(self, env):
        return self.drive.position(env.data)

    def steer(self, env, target):
        return self.drive.steer(env.data, target)


def before_wall(site, x):
    """Return the limit that keeps a site on the near side of the plane at `x`."""
    return limits.Inside(site, [-np.inf] * 3, [x, np.inf, np.inf])


def above_floor(site, z):
    """Return the limit that keeps a site above the height `z`."""
    return limits.Inside(site, [-np.inf, -np.inf, z], [np.inf] * 3)
