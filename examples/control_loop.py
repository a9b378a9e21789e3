"""The filter in a plain control loop at 10 Hz, on the wall clock and with no Gymnasium env: two quadcopters.

The simulator stands in for hardware. It responds more slowly than the model, and its commands arrive a step late. Its
readings are noisy, and some are lost. Now and then the controller is held up, and misses a cycle.

    python examples/control_loop.py
"""

import math
import time

import numpy as np

from pncbf_gym import SafetyFilter

PERIOD = 0.1
CYCLES = 150


class Simulator:
    """Each row is a body: x, y, vx, vy. It goes on with its last command until it gets another."""

    def __init__(self) -> None:
        self.bodies = np.array([[2.0, 0, 0, 0], [1.5, -0.8, 0, 0], [-4.5, 3.5, 0.7, -0.25]])
        self.in_flight = np.array([0.0, 0.3, 0.0, 0.3])
        self._sent = self.in_flight
        self._rng = np.random.default_rng(0)

    def measure(self) -> np.ndarray | None:
        reading = (self.bodies + self._rng.uniform(-0.015, 0.015, (3, 4))).ravel()
        return None if self._rng.random() < 0.1 else reading

    def send(self, setpoints: np.ndarray) -> None:
        self._sent = setpoints

    def tick(self) -> None:
        for _ in range(20):
            self.bodies[:2, 2:] += 0.005 * (self.in_flight.reshape(2, 2) - self.bodies[:2, 2:]) / 2.2  # The model: 2.0.
            self.bodies[:, :2] += 0.005 * self.bodies[:, 2:]
        self.in_flight = self._sent


def circle(state: np.ndarray) -> np.ndarray:
    """Fly a circle of radius 2 m, and ignore everything else."""
    p = state.reshape(3, 4)[:2, :2]
    return np.clip(0.35 * p[:, ::-1] * [-1, 1] + 0.2 * (4 - (p**2).sum(axis=1, keepdims=True)) * p, -1, 1).ravel()


# The noise is within 0.015, which is 1.25% of the speeds' range and 0.4% of the positions'.
noise = [0.004, 0.004, 0.0125, 0.0125] * 3
safety = SafetyFilter(
    "TwoQuadcopters", disturbance=0.1, sensor_noise=noise, action_delay=1, missed_steps=1, monitor=True
)
# The first calls load compiled code, so make them before the clock runs.
safety(Simulator().bodies.ravel(), np.ones(4))
safety(None, np.ones(4))

for filtered in (False, True):
    simulator = Simulator()
    worst = -np.inf
    lost = 0
    missed = 0
    cycle = 0
    safety.reset(pending=[simulator.in_flight])
    began = time.monotonic()
    while cycle < CYCLES:
        state = simulator.measure()
        if state is None:
            lost += 1
        else:
            wanted = circle(state)
        simulator.send(safety(state, wanted)[0] if filtered else wanted)
        if cycle % 12 == 11:  # Something else holds the controller up.
            time.sleep(1.3 * PERIOD)

        due = math.floor((time.monotonic() - began) / PERIOD) + 1  # The next cycle that has not begun.
        for passed in range(cycle, due):
            simulator.tick()
            worst = max(worst, safety.system.h(simulator.bodies.ravel()).max())
            if passed > cycle:
                missed += 1
                if filtered:
                    safety.skip()
        cycle = due
        time.sleep(max(0.0, began + (cycle + 0.01) * PERIOD - time.monotonic()))
    name = "Filtered" if filtered else "Unfiltered"
    print(f"{name}: {lost} readings lost, {missed} cycles missed. The least room to a limit was {-worst:.2f} m")
