"""Filter an env that we did not write: keep Gymnasium's Pendulum-v1 within 0.35 rad of upright."""

import gymnasium as gym
import numpy as np

from pncbf_gym import SafetyFilterWrapper, System, compare_model, train


def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Pendulum-v1 integrates by semi-implicit Euler and caps the speed, so RK4 would miss its next state."""
    speed = min(max(x[1] + 0.05 * (15 * np.sin(x[0]) + 3 * u[0]), -8.0), 8.0)
    return np.array([x[0] + 0.05 * speed, speed])


pendulum = System(
    "Pendulum",  # x = (angle from upright, angular speed), u = torque
    f=lambda x: np.array([x[1], 15 * np.sin(x[0])]),
    g=lambda x: np.array([[0], [3]]),
    h=lambda x: np.array([x[0] - 0.35, -x[0] - 0.35]),
    control_limits=(-2, 2),
    state_box=([-0.35, -3], [0.35, 3]),
    dt=0.05,
    step=step,
    horizon=60,
)

if __name__ == "__main__":
    print(compare_model(gym.make("Pendulum-v1"), pendulum, read_state="state"))
    # Pendulum-v1 starts at any angle. The wrapper resets it until the start is one that it can hold.
    env = SafetyFilterWrapper(gym.make("Pendulum-v1"), train(pendulum), system=pendulum, read_state="state")
    violations = 0
    for episode in range(10):
        env.reset(seed=episode)
        for t in range(200):
            info = env.step([2.0 if (t // 20 + episode) % 2 else -2.0])[4]
        violations += info["episode_violations"]
    print(f"Violations under full torque: {violations}")
