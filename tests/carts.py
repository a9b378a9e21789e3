"""A MuJoCo env with one slide joint, which tests vary, and agents that drive it at its limits."""

import gymnasium as gym
import mujoco
import numpy as np

XML = """<mujoco><option timestep="0.01" gravity="0 0 {gravity}">{flags}</option><worldbody>
  <body name="cart" pos="0 0 1"><joint name="x" type="slide" axis="1 0 0" damping="2" range="-9 9"/>
    <geom name="hull" size="0.05" mass="1"/><site name="tip" pos="0.05 0 0"/></body>{world}</worldbody>
  <actuator><motor joint="x" gear="4" ctrlrange="-1 1" {motor}/></actuator></mujoco>"""


def model_of(world="", flags="", motor="", gravity=0):
    return mujoco.MjModel.from_xml_string(XML.format(world=world, flags=flags, motor=motor, gravity=gravity))


class Cart(gym.Env):
    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), float)

    def __init__(self, frames=5, **parts):
        self.frames, self.dt, self.model = frames, 0.01 * frames, model_of(**parts)
        self.data = mujoco.MjData(self.model)

    def observe(self):
        return np.array([self.data.qpos[0], self.data.qvel[0]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos[0] = self.np_random.uniform(-0.05, 0.05)
        mujoco.mj_forward(self.model, self.data)
        return self.observe(), {}

    def drive(self, action):
        self.data.ctrl[:] = action

    def step(self, action):
        self.drive(action)
        mujoco.mj_step(self.model, self.data, self.frames)
        return self.observe(), 0.0, False, False, {}


class Pushing(gym.Wrapper):
    def __init__(self, env, every, push=0.7):
        super().__init__(env)
        self.every, self.push, self.count = every, push, 0

    def step(self, action):
        self.count += 1
        self.unwrapped.data.qvel[0] += self.push * (self.count % self.every == 0)
        return self.env.step(action)


def wall(x):
    return {"right": x[0] - 0.3, "left": -x[0] - 0.3}


def brake(x):
    return np.clip(-2 * x[-1:], -1, 1)


def drive(env, steps=40, action=1.0, seed=0):
    """The cart's place, and the info, after each step of an action."""
    env.reset(seed=seed)
    results = [env.step([action]) for _ in range(steps)]
    return np.array([result[0][0] for result in results]), [result[-1] for result in results]
