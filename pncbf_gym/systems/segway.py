"""A wheeled inverted pendulum."""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System


def segway(
    *,
    max_force: float = 40.0,
    pole_mass: float = 0.5,
    base_mass: float = 1.5,
    inertia: float = 0.01,
    length: float = 1.0,
    gravity: float = 9.81,
    base_friction: float = 0.1,
    pole_friction: float = 0.1,
    angle_limit: float = 0.3 * math.pi,
    position_limit: float = 2.0,
) -> System:
    """State (p, θ, v, ω) in SI units, driven by the force max_force × u. Limits on |θ| and |p|.

    A positive θ leans the pole toward negative p.
    """
    constants = dict(locals())
    mass = pole_mass + base_mass
    moment = inertia + pole_mass * length**2
    lever = pole_mass * length
    box = np.array([position_limit, angle_limit, 5.0, 5.2])
    start_box = box * [0.4, 0.2, 0.12, 0.12]

    def accelerations(theta: float, force: float, torque: float) -> tuple[float, float]:
        coupling = lever * math.cos(theta)
        determinant = mass * moment - coupling**2
        return (moment * force + coupling * torque) / determinant, (coupling * force + mass * torque) / determinant

    def f(x: Array) -> tuple[float, ...]:
        theta = x[1]
        v = x[2]
        omega = x[3]
        force = -base_friction * v - lever * omega**2 * math.sin(theta)
        torque = lever * gravity * math.sin(theta) - pole_friction * omega
        dv, domega = accelerations(theta, force, torque)
        return v, omega, dv, domega

    def g(x: Array) -> tuple[tuple[float], ...]:
        dv, domega = accelerations(x[1], max_force, 0.0)
        return (0.0,), (0.0,), (dv,), (domega,)

    def h(x: Array) -> tuple[float, ...]:
        return x[1] - angle_limit, -x[1] - angle_limit, x[0] - position_limit, -x[0] - position_limit

    def features(x: Array) -> tuple[float, ...]:
        p = x[0]
        theta = x[1]
        v = x[2]
        omega = x[3]
        # The force barely moves the pole's tip directly, so its motion decides what can be saved.
        tip = p - length * math.sin(theta)
        tip_speed = v - length * omega * math.cos(theta)
        return p, 2 * theta, v / 3, omega / 3, tip, tip_speed / 2

    def policy(x: Array) -> float:
        return 1.41421356 * x[0] - 14.7225004 * x[1] + 2.47300348 * x[2] - 4.76056567 * x[3]

    return System(
        "Segway",
        f,
        g,
        h,
        control_limits=(-1, 1),
        state_box=(-box, box),
        dt=0.01,
        episode_steps=500,
        horizon=240,
        policy=policy,
        features=features,
        h_scale=[angle_limit / 2] * 2 + [position_limit / 3] * 2,
        sample_start=lambda rng, count: rng.uniform(-start_box, start_box, (count, 4)),
        constants=constants,
        state_names=("p", "theta", "v", "omega"),
        constraint_names=("lean left", "lean right", "right", "left"),
    )
