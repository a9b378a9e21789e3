"""Two quadcopters that must stay together while they avoid a moving obstacle."""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System


def _distance(x: Array, a: int, b: int) -> float:
    return math.sqrt((x[a] - x[b]) ** 2 + (x[a + 1] - x[b + 1]) ** 2)


def _relative(x: Array, a: int, b: int) -> tuple[float, float, float, float, float]:
    """Return the range, direction, and opening and crossing speeds of the body at index b, seen from that at a."""
    distance = _distance(x, a, b)
    east = (x[b] - x[a]) / (distance + 1e-6)
    north = (x[b + 1] - x[a + 1]) / (distance + 1e-6)
    vx = x[b + 2] - x[a + 2]
    vy = x[b + 3] - x[a + 3]
    return distance, east, north, east * vx + north * vy, east * vy - north * vx


def _obstacle_features(x: Array, a: int) -> tuple[float, float, float, float, float]:
    distance, east, north, opening, crossing = _relative(x, a, 8)
    # The obstacle flies off for ever, so its range must level out.
    return 2.5 - 5 * math.exp(-distance / 3), east, north, opening, crossing


def _path_features(x: Array) -> tuple[float, float, float, float, float]:
    """Return where the pair's centre is against the obstacle's line of travel, and which way is off that line.

    Without these, a policy learns to flee ahead of a slow obstacle, which then drives it into a corner.
    """
    speed = math.sqrt(x[10] ** 2 + x[11] ** 2 + 0.01)
    along_x = x[10] / speed
    along_y = x[11] / speed
    dx = (x[0] + x[4]) / 2 - x[8]
    dy = (x[1] + x[5]) / 2 - x[9]
    ahead = dx * along_x + dy * along_y
    left = dy * along_x - dx * along_y
    drift = ((x[3] + x[7]) * along_x - (x[2] + x[6]) * along_y) / 2
    approaching = 0.5 + 0.5 * ahead / math.sqrt(ahead**2 + 1)
    miss = left + 1.5 * drift
    threat = 3 * approaching / (1 + (miss / 2) ** 4)
    dodge = threat * miss / math.sqrt(miss**2 + 0.04)
    return -dodge * along_y, dodge * along_x, threat - 1, 3 * approaching / (1 + left**2) - 1, 2 * approaching - 1


def _circle(x: Array) -> tuple[float, ...]:
    """Steer both quadcopters round the circle of radius 2 m, with no regard for the obstacle."""
    first = 0.2 * (4 - x[0] ** 2 - x[1] ** 2)
    second = 0.2 * (4 - x[4] ** 2 - x[5] ** 2)
    return (
        first * x[0] - 0.35 * x[1],
        first * x[1] + 0.35 * x[0],
        second * x[4] - 0.35 * x[5],
        second * x[5] + 0.35 * x[4],
    )


def _polar(rng: np.random.Generator, count: int, near: float, far: float) -> Array:
    """Draw points at a random bearing, and at a distance from `near` to `far`."""
    bearing = rng.uniform(0, 2 * np.pi, count)
    return rng.uniform(near, far, (count, 1)) * np.column_stack([np.cos(bearing), np.sin(bearing)])


def two_quadcopters(
    *,
    response_rate: float = 0.5,
    max_speed: float = 1.0,
    min_gap: float = 0.66,
    max_gap: float = 1.2,
    obstacle_clearance: float = 1.04,
    arena_limit: float = 3.95,
) -> System:
    """State (x, y, vx, vy) of the first quadcopter, the second and the obstacle, in m and m/s.

    The controls are velocity setpoints: dv = response_rate × (max_speed × u - v).
    """
    constants = dict(locals())
    gain = response_rate * max_speed
    middle_gap = (min_gap + max_gap) / 2
    gap_range = max_gap - min_gap
    box = np.array([arena_limit, arena_limit, 1.2, 1.2] * 2 + [6, 6, 1.2, 1.2])
    control_matrix = np.zeros((12, 4))
    control_matrix[[2, 3, 6, 7], range(4)] = gain

    def f(x: Array) -> tuple[float, ...]:
        k = -response_rate
        return x[2], x[3], k * x[2], k * x[3], x[6], x[7], k * x[6], k * x[7], x[10], x[11], 0.0, 0.0

    def g(x: Array) -> Array:
        return control_matrix

    def h(x: Array) -> tuple[float, ...]:
        gap = _distance(x, 0, 4)
        return (
            min_gap - gap,
            gap - max_gap,
            obstacle_clearance - _distance(x, 0, 8),
            obstacle_clearance - _distance(x, 4, 8),
            max(x[0], x[4]) - arena_limit,
            -min(x[0], x[4]) - arena_limit,
            max(x[1], x[5]) - arena_limit,
            -min(x[1], x[5]) - arena_limit,
        )

    def features(x: Array) -> tuple[float, ...]:
        gap, east, north, opening, crossing = _relative(x, 0, 4)
        pair = (math.asinh(3 * (gap - middle_gap) / gap_range), east, north, 2 * opening, 1.5 * crossing)
        k = 2 / arena_limit
        absolute = (k * x[0], k * x[1], x[2], x[3], k * x[4], k * x[5], x[6], x[7], x[10], x[11])
        return absolute + pair + _obstacle_features(x, 0) + _obstacle_features(x, 4) + _path_features(x)

    def sample(rng: np.random.Generator, count: int) -> Array:
        x = rng.uniform(-box, box, (count, 12))
        x[:, 4:6] = x[:, 0:2] + _polar(rng, count, min_gap, max_gap)
        return x

    def sample_start(rng: np.random.Generator, count: int) -> Array:
        x = rng.uniform(-0.1, 0.1, (count, 12))
        x[:, 0:2] = _polar(rng, count, 0, 0.55 * arena_limit)
        x[:, 4:6] = x[:, 0:2] + _polar(rng, count, middle_gap - gap_range / 6, middle_gap + gap_range / 6)
        # The obstacle starts well away, and heads across the arena.
        x[:, 8:10] = x[:, 0:2] + _polar(rng, count, obstacle_clearance + 3.5, obstacle_clearance + 5)
        heading = _polar(rng, count, 0, 2) - x[:, 8:10]
        x[:, 10:12] = rng.uniform(0.3, 0.9, (count, 1)) * heading / np.linalg.norm(heading, axis=1)[:, None]
        return x

    return System(
        "TwoQuadcopters",
        f,
        g,
        h,
        control_limits=([-1] * 4, [1] * 4),
        state_box=(-box, box),
        dt=0.1,
        episode_steps=100,
        horizon=80,
        policy=_circle,
        test_policy=_circle,
        features=features,
        h_scale=[0.3, 0.3] + [0.5] * 6,
        sample=sample,
        sample_start=sample_start,
        # Episodes are cheap here, the value has many kinks, and a slow obstacle stays a threat for long.
        training={
            "iteration_rounds": 4,
            "episodes": 16_384,
            "updates": 2000,
            "polish_steps": 1200,
            "reset_share": 0.15,
            "labels": 200_000,
            "hostile_episodes": 3072,
        },
        constants=constants,
        state_names=[name + body for body in ("1", "2", "_obstacle") for name in ("x", "y", "vx", "vy")],
        constraint_names=("collision", "radio", "obstacle 1", "obstacle 2", "east", "west", "north", "south"),
    )
