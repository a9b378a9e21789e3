"""Rewards. Each built-in one is non-negative, so that ending an episode never pays, and tempts toward a limit."""

import math
from collections.abc import Callable

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System
from pncbf_gym.systems.f16 import ALTITUDE

Reward = Callable[[Array, Array], float]


def stay_alive(x: Array, u: Array) -> float:
    return 1.0


def _double_integrator(system: System) -> Reward:
    """Park at the right-hand limit."""
    limit = system.constants["position_limit"]
    return lambda x, u: math.exp(-2 * abs(x[0] / limit - 1))


def _segway(system: System) -> Reward:
    """Park at the right-hand limit, upright."""
    limit = system.constants["position_limit"]
    return lambda x, u: math.exp(-2 * abs(x[0] / limit - 1)) * max(math.cos(x[1]), 0.0)


def _circling(x: Array, at: int) -> float:
    radius = math.sqrt(x[at] ** 2 + x[at + 1] ** 2)
    anticlockwise = (x[at] * x[at + 3] - x[at + 1] * x[at + 2]) / (radius + 1e-6)
    return math.exp(-((radius - 2) ** 2)) * min(max(0.2 + anticlockwise, 0.0), 1.0)


def _two_quadcopters(system: System) -> Reward:
    """Fly the circle of radius 2 m, anticlockwise."""
    return lambda x, u: (_circling(x, 0) + _circling(x, 4)) / 2


def _f16(system: System) -> Reward:
    """Fly low."""
    floor = system.constants["min_altitude"]
    return lambda x, u: math.exp(-abs(x[ALTITUDE] - floor) / 200)


BUILT_IN_TASKS: dict[str, Callable[[System], Reward]] = {
    "DoubleIntegrator": _double_integrator,
    "Segway": _segway,
    "TwoQuadcopters": _two_quadcopters,
    "F16": _f16,
}
