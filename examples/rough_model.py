"""Filter MuJoCo's InvertedPendulum-v5 from textbook cart-pole equations: no friction, and both masses 20% off."""

import gymnasium as gym
import numpy as np

from pncbf_gym import System, evaluate, train

CART = 1.2 * 10.5
POLE = 0.8 * 5.0
HALF_LENGTH = 0.3


def accelerations(angle: float, force: float, torque: float) -> np.ndarray:
    coupling = POLE * HALF_LENGTH * np.cos(angle)
    mass = np.array([[CART + POLE, coupling], [coupling, 4 / 3 * POLE * HALF_LENGTH**2]])
    return np.linalg.solve(mass, np.array([force, torque]))


def f(x: np.ndarray) -> np.ndarray:
    lean = POLE * HALF_LENGTH * np.sin(x[1])
    return np.concatenate([x[2:], accelerations(x[1], lean * x[3] ** 2, 9.81 * lean)])


rough = System(
    "RoughCartPole",  # x = (position, angle, speed, angular speed), and the force is 100 u
    f,
    g=lambda x: np.concatenate([np.zeros(2), accelerations(x[1], 100, 0)]),
    h=lambda x: np.concatenate([x[:2] - [0.95, 0.2], -x[:2] - [0.95, 0.2]]),  # The rail ends at 1.
    control_limits=(-3, 3),
    state_box=([-0.95, -0.2, -1.5, -2.5], [0.95, 0.2, 1.5, 2.5]),
    dt=0.04,
    horizon=80,
)

if __name__ == "__main__":
    barrier = train(gym.make("InvertedPendulum-v5"), system=rough)
    for name, result in evaluate("InvertedPendulum-v5", barrier, system=rough, episodes=16).items():
        print(f"A bang-bang agent, {name}: {result['unsafe_fraction']:.0%} of episodes unsafe")
