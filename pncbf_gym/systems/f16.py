"""Ground collision avoidance for the F-16.

The airframe is that of Stevens and Lewis, "Aircraft Control and Simulation". The inner loop is the LQR of
Heidlauf, Collins, Bolender and Bak, "Verification Challenges in F-16 Ground Collision Avoidance and Other
Automated Maneuvers" (2018).
"""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System
from pncbf_gym.systems.f16_aerodynamics import coefficients, thrust

SPEED, ALPHA, BETA, ROLL, PITCH, YAW, P, Q, R, NORTH, EAST, ALTITUDE, POWER, I_NZ, I_PS, I_NYR = range(16)
_NAMES = "speed alpha beta roll pitch yaw p q r north east altitude power i_nz i_ps i_nyr"
LEVEL_FLIGHT = np.array([539.74, 0.01827, 0, 0, 0.01827, 0, 0, 0, 0, 0, 0, 350, 9.059, 0.05535, 0, 0])
_SPREAD = np.array([50, 0.04, 0.04, 1, 0.6, 0, 0.3, 0.1, 0.1, 0, 0, 350, 0, 0, 0, 0])
# These are in feet, slugs, seconds and radians.
_SPAN = 30.0
_CHORD = 11.32
_AREA = 300.0
_GRAVITY = 32.17
_ENGINE_MOMENTUM = 160.0
_TRIM_ALPHA = 0.0389
_RADIANS = math.pi / 180


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _surface_commands(x: Array) -> tuple[float, float, float]:
    """Return the elevator, aileron and rudder that the inner loop asks for, in degrees, before saturation."""
    pitching = 156.8801506723475 * (x[ALPHA] - _TRIM_ALPHA) + 31.037008068526642 * x[Q]
    return (
        -0.7496 + pitching + 38.72983346216317 * x[I_NZ],
        -37.84483 * x[BETA] + 25.40956 * x[P] + 6.82876 * x[R] + 332.88343 * x[I_PS] + 17.15997 * x[I_NYR],
        23.91233 * x[BETA] - 5.69968 * x[P] + 21.63431 * x[R] - 64.4949 * x[I_PS] + 88.36203 * x[I_NYR],
    )


def _power_rate(speed: float, power: float) -> float:
    """Return the rate of the engine's power, under a throttle that holds the speed."""
    throttle = min(0.1395 + _clip(0.25 * (502 - speed), 0.0, 1.0), 1.0)
    command = 64.94 * throttle if throttle <= 0.77 else 217.38 * throttle - 117.38
    if power >= 50:
        return 5 * ((command if command >= 50 else 40.0) - power)
    error = (60.0 if command >= 50 else command) - power
    return _clip(1.9 - 0.036 * error, 0.1, 1.0) * error


def _drift(x: Array, inverse_mass: float) -> tuple[float, ...]:
    # The clamps act only far outside the limits. They bound every derivative, so no action makes the state
    # overflow.
    speed = _clip(x[SPEED], 100.0, 1200.0)
    altitude = _clip(x[ALTITUDE], -1000.0, 35_000.0)
    alpha = _clip(x[ALPHA], -10 * _RADIANS, 45 * _RADIANS)
    beta = _clip(x[BETA], -30 * _RADIANS, 30 * _RADIANS)
    p = _clip(x[P], -15.0, 15.0)
    q = _clip(x[Q], -10.0, 10.0)
    r = _clip(x[R], -10.0, 10.0)
    sin_a = math.sin(alpha)
    cos_a = math.cos(alpha)
    sin_b = math.sin(beta)
    cos_b = math.cos(beta)
    sin_roll = math.sin(x[ROLL])
    cos_roll = math.cos(x[ROLL])
    sin_yaw = math.sin(x[YAW])
    cos_yaw = math.cos(x[YAW])
    sin_pitch = math.sin(x[PITCH])
    cos_pitch = math.cos(x[PITCH])

    temperature = 1 - 0.703e-5 * altitude
    load = 0.5 * 2.377e-3 * temperature**4.14 * speed**2 * _AREA
    mach = speed / math.sqrt(1.4 * 1716.3 * 519 * temperature)
    elevator, aileron, rudder = _surface_commands(x)
    cx, cy, cz, cl, cm, cn = coefficients(
        alpha,
        beta,
        _RADIANS * _clip(elevator, -25.0, 25.0),
        _RADIANS * _clip(aileron, -21.5, 21.5),
        _RADIANS * _clip(rudder, -30.0, 30.0),
        p * _SPAN / (2 * speed),
        q * _CHORD / (2 * speed),
        r * _SPAN / (2 * speed),
    )
    side = inverse_mass * load * cy
    normal = inverse_mass * load * cz

    u = speed * cos_a * cos_b
    v = speed * sin_b
    w = speed * sin_a * cos_b
    du = r * v - q * w - _GRAVITY * sin_pitch + inverse_mass * (load * cx + thrust(x[POWER], mach, altitude))
    dv = p * w - r * u + _GRAVITY * cos_pitch * sin_roll + side
    dw = q * u - p * v + _GRAVITY * cos_pitch * cos_roll + normal
    dspeed = (u * du + v * dv + w * dw) / speed

    spin = _ENGINE_MOMENTUM
    dp = (0.02755 * p - 0.770 * r + 1.642e-6 * spin) * q + load * _SPAN * (1.055e-4 * cl + 1.642e-6 * cn)
    dq = (0.9604 * p - 1.792e-5 * spin) * r + 1.759e-2 * (r**2 - p**2) + load * _CHORD * 1.792e-5 * cm
    dr = (-0.7336 * p - 0.02755 * r + 1.587e-5 * spin) * q + load * _SPAN * (1.642e-6 * cl + 1.587e-5 * cn)
    dyaw = (q * sin_roll + r * cos_roll) / math.copysign(max(abs(cos_pitch), 0.05), cos_pitch)

    right = v * cos_roll - w * sin_roll
    down = v * sin_roll + w * cos_roll
    ahead = u * cos_pitch + down * sin_pitch
    cos_trim = math.cos(_TRIM_ALPHA)
    sin_trim = math.sin(_TRIM_ALPHA)
    return (
        dspeed,
        (u * dw - w * du) / (u**2 + w**2),
        (speed * dv - v * dspeed) * cos_b / (u**2 + w**2),
        p + sin_pitch * dyaw,
        q * cos_roll - r * sin_roll,
        dyaw,
        dp,
        dq,
        dr,
        ahead * cos_yaw - right * sin_yaw,
        ahead * sin_yaw + right * cos_yaw,
        u * sin_pitch - down * cos_pitch,
        _power_rate(speed, x[POWER]),
        -(normal - 15 * dq) / _GRAVITY - 1 - 2.5,
        p * (cos_a * cos_trim + sin_a * sin_trim) + r * (sin_a * cos_trim - cos_a * sin_trim),
        (side + 15 * dr) / _GRAVITY + r,
    )


def _soft(value: float) -> float:
    """Compress a state that winds up. The result is linear near zero, and a square root far from it."""
    return value / math.sqrt(1 + abs(value) / 2)


def _features(x: Array) -> tuple[float, ...]:
    sin_roll = math.sin(x[ROLL])
    cos_roll = math.cos(x[ROLL])
    climb = x[PITCH] - x[ALPHA] * cos_roll - x[BETA] * sin_roll
    elevator, aileron, rudder = _surface_commands(x)
    return (
        (x[SPEED] - 500) / 100,
        5 * (x[ALPHA] - 0.1),
        6 * x[BETA],
        1.5 * sin_roll,
        1.5 * cos_roll,
        2.5 * x[PITCH],
        x[P] / 1.5,
        2.5 * x[Q],
        2 * x[R],
        (x[ALTITUDE] - 350) / 175,
        (x[POWER] - 30) / 50,
        _soft(x[I_NZ]),
        _soft(3 * x[I_PS]),
        _soft(x[I_NYR]),
        climb * x[SPEED] / 130,
        _soft(elevator / 20),
        _soft(aileron / 30),
        _soft(rudder / 40),
    )


def f16(
    *,
    mass: float = 1 / 1.57e-3,
    min_altitude: float = 0.0,
    max_altitude: float = 700.0,
    min_alpha: float = -0.1245,
    max_alpha: float = 0.7354,
    beta_limit: float = 0.4736,
    pitch_limit: float = 1.2,
    integrator_limit: float = 2.5,
) -> System:
    """Sixteen states in feet, slugs, seconds and radians.

    The controls command the normal load Nz = 2.5 + 3.5 u₀ g, the stability-axis roll rate 5 u₁, and the sum of
    side load and yaw rate 5 u₂.
    """
    constants = dict(locals())
    middle = (min_altitude + max_altitude) / 2
    centre = LEVEL_FLIGHT.copy()
    spread = _SPREAD.copy()
    centre[ALTITUDE] = middle
    spread[ALTITUDE] = max_altitude - middle
    start_spread = spread * [1, 0.5, 0.5, 0.5, 0.2, 0, 1, 0.5, 0.5, 0, 0, 0.35, 0, 0, 0, 0]
    control_matrix = np.zeros((16, 3))
    control_matrix[[I_NZ, I_PS, I_NYR], range(3)] = -3.5, -5, -5

    def h(x: Array) -> tuple[float, ...]:
        return (
            (min_altitude - x[ALTITUDE]) / 100,
            (x[ALTITUDE] - max_altitude) / 100,
            (min_alpha - x[ALPHA]) / 0.08,
            (x[ALPHA] - max_alpha) / 0.08,
            (-beta_limit - x[BETA]) / 0.07,
            (x[BETA] - beta_limit) / 0.07,
            (abs(x[PITCH]) - pitch_limit) / 0.2,
            (-integrator_limit - x[I_NYR]) / 0.2,
            (x[I_NYR] - integrator_limit) / 0.2,
        )

    def policy(x: Array) -> tuple[float, ...]:
        load = _clip(0.025 * (middle - x[ALTITUDE]), -1.0, 6.0) - 25 * (x[PITCH] - x[ALPHA])
        roll = math.atan2(math.sin(x[ROLL]), math.cos(x[ROLL]))
        return (load - 2.5) / 3.5, _clip(-2 * roll - 0.3 * x[P], -2.0, 2.0) / 5, 0.0

    return System(
        "F16",
        lambda x: _drift(x, 1 / mass),
        lambda x: control_matrix,
        h,
        control_limits=([-1] * 3, [1] * 3),
        state_box=(centre - spread, centre + spread),
        dt=0.04,
        episode_steps=250,
        horizon=128,
        policy=policy,
        test_policy=lambda x: (-1.0, 0.0, 0.0),
        features=_features,
        h_scale=[1, 1, 1, 2, 2, 2, 1.5, 4, 4],
        sample_start=lambda rng, count: centre + start_spread * rng.uniform(-1, 1, (count, 16)),
        # Policy iteration made this policy worse in every round, so all of the time goes to polishing.
        training={"iteration_rounds": 0},
        constants=constants,
        state_names=_NAMES.split(),
        constraint_names=(
            *("ground", "ceiling", "low alpha", "high alpha", "low beta", "high beta"),
            *("pitch", "low i_nyr", "high i_nyr"),
        ),
    )
