"""The filter in a plain control loop at 10 Hz, with no Gymnasium env: two quadcopters on velocity setpoints.

The simulator differs from the model by a slower response, sensor noise and one step of delay.
Pass --real-time to pace the loop by the clock.
"""

import sys
import time

import numpy as np

from pncbf_gym import SafetyFilter


class Simulator:
    """Stands in for the hardware. Each row is a body: x, y, vx, vy."""

    def __init__(self) -> None:
        self.bodies = np.array([[2.0, 0, 0, 0], [1.5, -0.8, 0, 0], [-4.5, 3.5, 0.7, -0.25]])
        self._pending, self._rng = np.zeros((2, 2)), np.random.default_rng(0)

    def measure(self) -> np.ndarray:
        return (self.bodies + self._rng.uniform(-0.015, 0.015, (3, 4))).ravel()

    def send(self, setpoints: np.ndarray) -> None:
        for _ in range(20):
            self.bodies[:2, 2:] += 0.005 * (self._pending - self.bodies[:2, 2:]) / 2.2  # The model's is 2.0 s.
            self.bodies[:, :2] += 0.005 * self.bodies[:, 2:]
        self._pending = setpoints.reshape(2, 2)


def circle(state: np.ndarray) -> np.ndarray:
    """Fly a circle of radius 2 m, and ignore everything else."""
    p = state.reshape(3, 4)[:2, :2]
    return np.clip(0.35 * p[:, ::-1] * [-1, 1] + 0.2 * (4 - (p**2).sum(axis=1, keepdims=True)) * p, -1, 1).ravel()


# The noise is within 0.015, which is 1.25% of the speeds' range and 0.4% of the positions'.
safety = SafetyFilter(
    "TwoQuadcopters", disturbance=0.1, sensor_noise=[0.004, 0.004, 0.0125, 0.0125] * 3, action_delay=1
)
safety(Simulator().measure(), np.zeros(4))  # The first call loads compiled code, so make it before the clock runs.
model = safety.system
for filtered in (False, True):
    safety.reset()
    simulator, worst, deadline = Simulator(), -np.inf, time.monotonic()
    for _ in range(200):
        state = simulator.measure()
        sent = safety(state, circle(state))[0] if filtered else circle(state)
        simulator.send(sent)
        worst = max(worst, model.h(simulator.bodies.ravel()).max())
        if "--real-time" in sys.argv:
            deadline += model.dt
            time.sleep(max(0.0, deadline - time.monotonic()))
    print(f"{'Filtered' if filtered else 'Unfiltered'}: the least room to a limit was {-worst:.2f} m")
