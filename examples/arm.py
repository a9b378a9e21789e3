"""Keep a robot arm's fingertip out of a zone, from h alone. It needs MuJoCo, and trains for a few minutes."""

from typing import Any

import gymnasium as gym
import numpy as np

from pncbf_gym import SafetyFilterWrapper, System, train

ZONE, RADIUS = np.array([0.0, 0.17]), 0.07


def h(x: np.ndarray, info: Any) -> float:
    return RADIUS - float(np.linalg.norm(info.body("fingertip")[:2] - ZONE))


system = System.from_env(gym.make("Reacher-v5"), h)
barrier = train(system, search_steps=300_000, value_steps=600_000)

for name in ("Unfiltered", "Filtered"):
    env: Any = gym.make("Reacher-v5", max_episode_steps=200)
    env = SafetyFilterWrapper(env, barrier, system=system) if name == "Filtered" else env
    rng, nearest = np.random.default_rng(0), np.inf
    for episode in range(10):
        env.reset(seed=episode)
        for action in rng.uniform(-1, 1, (10, 2)).repeat(20, axis=0):
            env.step(action.astype(np.float32))
            nearest = min(nearest, float(np.linalg.norm(env.unwrapped.get_body_com("fingertip")[:2] - ZONE)))
    print(f"{name}: the fingertip kept clear of the zone by {100 * (nearest - RADIUS):.2f} cm")
