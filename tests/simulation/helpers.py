"""What the tests of simulation share."""

import re
import textwrap

import gymnasium as gym
import numpy as np
from carts import model_of, wall

import pncbf_gym
from pncbf_gym import System

ENGINE = "by MuJoCo alone"
COPY = "by the env's own step, on a copy"


def declared(h=wall, **options):
    """Return the system that declares a `Cart`."""
    return System.from_mujoco(model_of(), h, **{"frames": 5, "episode_steps": 40} | options)


def pasted(message, **names):
    """Run the indented lines that end a message as a user would, and return the names that they leave."""
    code = re.search(r"(^    .*\n?)*\Z", str(message), re.MULTILINE).group()
    assert code, message
    names |= {"gym": gym, "np": np} | {name: getattr(pncbf_gym, name) for name in pncbf_gym.__all__}
    exec(textwrap.dedent(code), names)
    return names


def assert_stops_at_the_wall(env, action=(1.0,), steps=25, seed=0):
    """Push a filtered cart at its right wall. Its true place, which is observed, must come near and not pass."""
    env.reset(seed=seed)
    results = [env.step(action) for _ in range(steps)]
    assert 0.25 < max(result[0][0] for result in results) <= 0.3
    assert "best effort" not in {result[-1]["filter_status"] for result in results}
    assert results[-1][-1]["episode_violations"] == 0


def assert_all_stop_at_the_wall(envs, steps=25):
    """Do the same with a vector env."""
    envs.reset(seed=0)
    places = np.array([envs.step(np.ones((envs.num_envs, 1)))[0][:, 0] for _ in range(steps)])
    assert (places.max(axis=0) > 0.25).all()
    assert places.max() <= 0.3
