"""A filter for your own system: a car behind another that drives at 15 m/s. It brakes harder than it speeds up."""

import gymnasium as gym
import numpy as np

from pncbf_gym import SafetyFilterWrapper, System, register, train

car = System(
    "Car",  # x = (gap in m, speed in m/s), u = acceleration in m/s²
    f=lambda x: np.array([15 - x[1], -0.001 * x[1] ** 2]),
    g=lambda x: np.array([[0], [1]]),
    h=lambda x: np.array([5 - x[0], x[0] - 80, x[1] - 30]),  # each must stay <= 0
    control_limits=(-4, 2),
    state_box=([5, 0], [80, 30]),
    dt=0.1,
)
env_id = register(car, reward=lambda x, u: x[1] / 30)

if __name__ == "__main__":
    env = SafetyFilterWrapper(gym.make(env_id), train(env_id))
    env.reset(seed=0)
    gaps = [env.step([2.0])[4]["state"][0] for _ in range(200)]  # full throttle
    print(f"Smallest gap: {min(gaps):.2f} m")
