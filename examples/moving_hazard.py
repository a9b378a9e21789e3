"""Two things that belong in the state: a hazard that moves and differs by episode, and a rate-limited action."""

import gymnasium as gym
import numpy as np

from pncbf_gym import SafetyFilterWrapper, System, register, train

RATE = 2.0
DT = 0.1

trolley = System(
    "Trolley",  # x = (position, speed, force, the position of a wall that drifts away, the wall's speed)
    f=lambda x: np.array([x[1], x[2], 0, x[4], 0]),
    g=lambda x: np.array([0, 0, 1, 0, 0]),  # The control is the force's rate, so its limit is a control limit.
    h=lambda x: np.array([x[0] - x[3], -2 - x[0], x[2] - 1, -x[2] - 1]),  # The force's own limits move into h.
    control_limits=(-RATE, RATE),
    state_box=([-2, -2, -1, 0, 0], [2, 2, 1, 2, 0.05]),  # Each reset draws another wall.
    dt=DT,
    horizon=60,
)


def commanding_force(env: gym.Env) -> gym.Env:
    """Let the agent ask for a force. This wrapper goes outside the filter."""

    def rate(force: np.ndarray) -> np.ndarray:
        return np.clip((force - env.get_wrapper_attr("state")[2]) / DT, -RATE, RATE)

    return gym.wrappers.TransformAction(env, rate, gym.spaces.Box(-1, 1, (1,)))


if __name__ == "__main__":
    env = commanding_force(SafetyFilterWrapper(gym.make(register(trolley)), train(trolley)))
    states = np.array([env.reset(seed=0)[1]["state"]] + [env.step(np.ones(1))[4]["state"] for _ in range(200)])
    print(f"Fastest change of force: {abs(np.diff(states[:, 2])).max() / DT:.2f} a second")
    print(f"Smallest gap to the wall: {(states[:, 3] - states[:, 0]).min():.3f} m")
