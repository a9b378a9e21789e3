"""A rover among rocks that roll. One is described, the barrier is trained among eight, and it filters among fifty."""

import math

import gymnasium as gym
import numpy as np

from pncbf_gym import Obstacles, SafetyFilterWrapper, System, register, train

DT = 0.1
RADIUS = 0.4
FIELD = 8.0

rover = System(
    "Rover",  # x = (east, north, their rates)
    f=lambda x: np.array([x[2], x[3], -x[2], -x[3]]),
    g=lambda x: np.array([[0, 0], [0, 0], [1, 0], [0, 1]]),
    h=(),  # It has no limit but the rocks.
    control_limits=([-2, -2], [2, 2]),
    state_box=([-FIELD, -FIELD, -2, -2], [FIELD, FIELD, 2, 2]),
    features=lambda x: x[2:],  # Where it is does not matter.
    dt=DT,
    horizon=30,
)
rocks = Obstacles(  # o = (east, north, their rates)
    h=lambda x, o: RADIUS - math.hypot(o[0] - x[0], o[1] - x[1]),
    features=lambda x, o: (o[0] - x[0], o[1] - x[1], 3 * o[2], 3 * o[3], math.hypot(o[0] - x[0], o[1] - x[1])),
    step=lambda x, o: (o[0] + DT * o[2], o[1] + DT * o[3], o[2], o[3]),
    box=([-FIELD, -FIELD, -0.3, -0.3], [FIELD, FIELD, 0.3, 0.3]),
)


def ram(state: np.ndarray) -> np.ndarray:
    """Full thrust at the nearest rock."""
    offsets = state[4:].reshape(-1, 4)[:, :2] - state[:2]
    nearest = offsets[np.linalg.norm(offsets, axis=1).argmin()]
    return 2 * nearest / abs(nearest).max()


def collisions(env: gym.Env, episodes: int) -> int:
    count = 0
    for seed in range(episodes):
        info = env.reset(seed=seed)[1]
        over = False
        while not over:
            _, _, hit, truncated, info = env.step(ram(info["state"]))
            count = count + hit
            over = hit or truncated
    return count


if __name__ == "__main__":
    barrier = train(rover.among(rocks, 8))
    for count in (1, 50):
        env_id = register(rover.among(rocks, count))
        bare = collisions(gym.make(env_id), 20)
        filtered = collisions(SafetyFilterWrapper(gym.make(env_id), barrier), 20)
        print(f"Among {count}, of 20 episodes: {bare} collisions with no filter, and {filtered} with it")
