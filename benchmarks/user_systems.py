"""Systems as users write them: plain NumPy, no tuning, no first policy, and features only for angles."""

import numpy as np

from pncbf_gym import System
from pncbf_gym.arrays import Array

GRAVITY = 9.81


def cart() -> System:
    """A wall on one side, and nothing on the other."""
    return System(
        "Cart",
        f=lambda x: (x[1], 0.0),
        g=lambda x: (0.0, 1.0),
        h=lambda x: x[0] - 5,
        control_limits=(-1, 1),
        state_box=([-5, -3], [5, 3]),
        dt=0.1,
        horizon=60,
    )


def follower() -> System:
    """Behind a car at 25 m/s, where the gap may grow without bound. x = (gap, speed)."""
    return System(
        "Follower",
        f=lambda x: np.array([25 - x[1], -0.0005 * x[1] ** 2]),
        g=lambda x: np.array([[0], [1]]),
        h=lambda x: np.array([5 - x[0], x[1] - 35, 10 - x[1]]),
        control_limits=(-3, 2),
        state_box=([5, 10], [60, 35]),
        dt=0.1,
    )


def reactor() -> System:
    """A stirred tank that can run away. x = (concentration, temperature), u = the coolant's temperature."""

    def f(x: Array) -> Array:
        c, temperature = x
        k = 7.2e10 * np.exp(-8750 / temperature)
        return np.array([1 - c - k * c, 350 - temperature + 209.2 * k * c - 2.092 * temperature])

    return System(
        "Reactor",
        f,
        g=lambda x: np.array([0, 2.092]),
        h=lambda x: np.array([x[1] - 365, 320 - x[1], x[0] - 0.85]),
        control_limits=(280, 320),
        state_box=([0, 320], [0.85, 365]),
        dt=0.02,
    )


def pendulum() -> System:
    """Upright on a weak motor, with a step of its own."""

    def step(x: Array, u: Array) -> Array:
        speed = np.clip(x[1] + 0.05 * (15 * np.sin(x[0]) + 3 * u[0]), -8, 8)
        return np.array([x[0] + 0.05 * speed, speed])

    return System(
        "WeakPendulum",
        f=lambda x: np.array([x[1], 15 * np.sin(x[0])]),
        g=lambda x: np.array([[0], [3]]),
        h=lambda x: np.array([x[0] - 0.6, -x[0] - 0.6]),
        control_limits=(-2, 2),
        state_box=([-0.6, -3], [0.6, 3]),
        dt=0.05,
        step=step,
    )


def dubins() -> System:
    """A car that cannot stop, in a walled square with round obstacles. x = (east, north, heading)."""
    centres, radii = np.array([[1.0, 1.0], [-1.2, 0.3], [0.4, -1.5]]), np.array([0.6, 0.5, 0.4])

    def h(x: Array) -> Array:
        return np.concatenate([x[:2] - 3, -x[:2] - 3, radii - np.linalg.norm(x[:2] - centres, axis=1)])

    return System(
        "Dubins",
        f=lambda x: np.array([np.cos(x[2]), np.sin(x[2]), 0]),
        g=lambda x: np.array([[0], [0], [1]]),
        h=h,
        control_limits=(-1.2, 1.2),
        state_box=([-3, -3, -np.pi], [3, 3, np.pi]),
        dt=0.1,
        features=lambda x: np.array([x[0] / 3, x[1] / 3, np.cos(x[2]), np.sin(x[2])]),
    )


def slow_actuator() -> System:
    """A limit on the action's rate: the force is a state, and its rate the control. x = (position, speed, force)."""
    a, b = np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]]), np.array([[0], [0], [1]])
    return System(
        "SlowActuator",
        f=lambda x: a @ x,
        g=lambda x: b,
        h=lambda x: np.array([x[0] - 2, -x[0] - 2, x[2] - 1, -x[2] - 1]),
        control_limits=(-1.5, 1.5),
        state_box=([-2, -2.5, -1], [2, 2.5, 1]),
        dt=0.1,
    )


def cart_pole() -> System:
    """x = (position, angle, speed, angular speed)."""

    def inverse_mass(x: Array) -> Array:
        return np.linalg.inv(np.array([[1.1, 0.05 * np.cos(x[1])], [0.05 * np.cos(x[1]), 0.1 / 3]]))

    def f(x: Array) -> Array:
        return np.concatenate([x[2:], inverse_mass(x) @ (0.05 * np.sin(x[1]) * np.array([x[3] ** 2, GRAVITY]))])

    return System(
        "CartPole",
        f,
        g=lambda x: np.concatenate([np.zeros(2), inverse_mass(x)[:, 0]]),
        h=lambda x: np.concatenate([x[:2] - [2.4, 0.4], -x[:2] - [2.4, 0.4]]),
        control_limits=(-10, 10),
        state_box=([-2.4, -0.4, -3, -3], [2.4, 0.4, 3, 3]),
        dt=0.02,
    )


def arm() -> System:
    """Two links under gravity, whose hand must stay above a table and out of a ball. x = (angles, speeds)."""

    def mass(q: Array) -> Array:
        coupling = 0.5 * np.cos(q[1])
        return np.array([[5 / 3 + 2 * coupling, 1 / 3 + coupling], [1 / 3 + coupling, 1 / 3]])

    def f(x: Array) -> Array:
        q, dq = x[:2], x[2:]
        coriolis = 0.5 * np.sin(q[1]) * np.array([[-dq[1], -dq[0] - dq[1]], [dq[0], 0]])
        weight = GRAVITY * (np.array([1.5 * np.cos(q[0]), 0]) + 0.5 * np.cos(q.sum()))
        return np.concatenate([dq, np.linalg.solve(mass(q), -coriolis @ dq - weight - 0.1 * dq)])

    def h(x: Array) -> Array:
        hand = np.array([np.cos(x[0]) + np.cos(x[0] + x[1]), np.sin(x[0]) + np.sin(x[0] + x[1])])
        ball = 0.3 - np.linalg.norm(hand - np.array([1.0, 1.2]))
        return np.array([-x[0], x[0] - np.pi, x[1] - 2.5, -x[1] - 2.5, -0.2 - hand[1], ball])

    return System(
        "Arm",
        f,
        g=lambda x: np.vstack([np.zeros((2, 2)), np.linalg.inv(mass(x[:2]))]),
        h=h,
        control_limits=([-25, -8], [25, 8]),
        state_box=([0, -2.5, -4, -4], [np.pi, 2.5, 4, 4]),
        dt=0.02,
    )


def moving_hazard() -> System:
    """A robot in a square, round which a hazard circles. x = (position, velocity, the hazard's bearing)."""

    def h(x: Array) -> Array:
        hazard = 1.2 * np.array([np.cos(x[4]), np.sin(x[4])])
        return np.concatenate([x[:2] - 2, -x[:2] - 2, [0.6 - np.linalg.norm(x[:2] - hazard)]])

    return System(
        "MovingHazard",
        f=lambda x: np.array([x[2], x[3], -0.2 * x[2], -0.2 * x[3], 0.8]),
        g=lambda x: np.eye(5)[:, 2:4],
        h=h,
        control_limits=([-1, -1], [1, 1]),
        state_box=([-2, -2, -1.5, -1.5, -np.pi], [2, 2, 1.5, 1.5, np.pi]),
        dt=0.1,
        features=lambda x: np.concatenate([x[:4] / [2, 2, 1.5, 1.5], [np.cos(x[4]), np.sin(x[4])]]),
    )


def planar_drone() -> System:
    """Two rotors, in a room with two round obstacles. x = (east, height, tilt, and their rates)."""
    obstacles = [(-1.0, 2.0, 0.6), (1.2, 1.2, 0.5)]

    def g(x: Array) -> Array:
        matrix = np.zeros((6, 2))
        matrix[3], matrix[4], matrix[5] = -np.sin(x[2]), np.cos(x[2]), [10, -10]
        return matrix

    def h(x: Array) -> Array:
        room = [x[0] - 3, -x[0] - 3, x[1] - 4, -x[1], x[2] - 1.2, -x[2] - 1.2]
        return np.array(room + [r - np.hypot(x[0] - east, x[1] - up) for east, up, r in obstacles])

    return System(
        "PlanarDrone",
        f=lambda x: np.array([x[3], x[4], x[5], 0, -GRAVITY, 0]),
        g=g,
        h=h,
        control_limits=([0, 0], [9, 9]),
        state_box=([-3, 0, -1, -3, -3, -4], [3, 4, 1, 3, 3, 4]),
        dt=0.02,
    )


def quadrotor() -> System:
    """On its four rotors' thrusts, in a room. x = (position, roll, pitch, yaw, velocity, body rates)."""
    mass, inertia = 0.5, np.diag([0.0023, 0.0023, 0.004])
    torques = np.array([[0, 0.17, 0, -0.17], [-0.17, 0, 0.17, 0], [0.016, -0.016, 0.016, -0.016]])

    def f(x: Array) -> Array:
        (sr, sp, _), (cr, cp, _), rates = np.sin(x[3:6]), np.cos(x[3:6]), x[9:]
        to_angles = np.array([[1, sr * sp / cp, cr * sp / cp], [0, cr, -sr], [0, sr / cp, cr / cp]])
        spin = np.linalg.solve(inertia, -np.cross(rates, inertia @ rates))
        return np.concatenate([x[6:9], to_angles @ rates, [0, 0, -GRAVITY], spin])

    def g(x: Array) -> Array:
        (sr, sp, sy), (cr, cp, cy) = np.sin(x[3:6]), np.cos(x[3:6])
        up = np.array([cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr])
        return np.vstack([np.zeros((6, 4)), np.outer(up / mass, np.ones(4)), np.linalg.inv(inertia) @ torques])

    low, high = np.array([-2, -2, 0, -1, -1]), np.array([2, 2, 3, 1, 1])
    box = np.array([2, 2, 1.5, 0.8, 0.8, np.pi, 2.5, 2.5, 2.5, 3, 3, 3])
    centre = 1.5 * np.eye(12)[2]
    return System(
        "Quadrotor",
        f,
        g,
        h=lambda x: np.concatenate([x[:5] - high, low - x[:5]]),
        control_limits=([0] * 4, [2.5] * 4),
        state_box=(centre - box, centre + box),
        dt=0.02,
        features=lambda x: np.concatenate([np.delete((x - centre) / box, 5), [np.cos(x[5]), np.sin(x[5])]]),
    )


SYSTEMS = {
    make.__name__: make
    for make in (
        cart,
        follower,
        reactor,
        pendulum,
        dubins,
        slow_actuator,
        cart_pole,
        arm,
        moving_hazard,
        planar_drone,
        quadrotor,
    )
}
