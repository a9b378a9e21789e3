"""Keep a whole robot arm out of a zone, and below a speed, with no training. It needs MuJoCo, and saves arm.png."""

import gymnasium as gym
import numpy as np

from pncbf_gym import SafetyFilterWrapper, limits

h = [
    limits.Clearance("body0", limits.Sphere([0.0, 0.16, 0.01], 0.04), name="zone"),  # body0 and all that it carries
    limits.Speed("fingertip", 1.0, name="speed"),
]
env = SafetyFilterWrapper(gym.make("Reacher-v5", max_episode_steps=100), h=h)

env.reset(seed=0)
reasons = set()
for action in np.repeat([[0.3, 0.0], [-0.3, 0.1]], 50, axis=0):  # a swing through the zone, and back
    *_, info = env.step(action)
    reasons.add(info["limit"])

print(info["episode_violations"], "violations. Actions were changed for:", *sorted(reasons - {None}))
env.plot_episode("arm.png")
