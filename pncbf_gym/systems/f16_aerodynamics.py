"""The F-16's aerodynamic coefficients and engine thrust.

The polynomials are from Morelli, "Global nonlinear parametric modelling with application to F-16 aerodynamics"
(1998). The damping and thrust tables are from Stevens and Lewis, "Aircraft Control and Simulation".
"""

import math

import numpy as np

from pncbf_gym.arrays import Array

# fmt: off
# Rows: CXq, CYr, CYp, CZq, Clr, Clp, Cmq, Cnr, Cnp. Columns: α from -10° to 45° in steps of 5°.
_DAMPING = np.array([
    [-0.267, -0.11, 0.308, 1.34, 2.08, 2.91, 2.76, 2.05, 1.5, 1.49, 1.83, 1.21],
    [0.882, 0.852, 0.876, 0.958, 0.962, 0.974, 0.819, 0.483, 0.59, 1.21, -0.493, -1.04],
    [-0.108, -0.108, -0.188, 0.11, 0.258, 0.226, 0.344, 0.362, 0.611, 0.529, 0.298, -2.27],
    [-8.8, -25.8, -28.9, -31.4, -31.2, -30.7, -27.7, -28.2, -29.0, -29.8, -38.3, -35.3],
    [-0.126, -0.026, 0.063, 0.113, 0.208, 0.23, 0.319, 0.437, 0.68, 0.1, 0.447, -0.33],
    [-0.36, -0.359, -0.443, -0.42, -0.383, -0.375, -0.329, -0.294, -0.23, -0.21, -0.12, -0.1],
    [-7.21, -0.54, -5.23, -5.26, -6.11, -6.64, -5.69, -6.0, -6.2, -6.4, -6.6, -6.0],
    [-0.38, -0.363, -0.378, -0.386, -0.37, -0.453, -0.55, -0.582, -0.595, -0.637, -1.02, -0.84],
    [0.061, 0.052, 0.052, -0.012, -0.013, -0.024, 0.05, 0.15, 0.13, 0.158, 0.24, 0.15],
])

# Pounds at idle, military and maximum power. Rows: Mach 0 to 1. Columns: 0 to 50,000 ft.
_THRUST = np.array([
    [[1060.0, 670.0, 880.0, 1140.0, 1500.0, 1860.0],
     [635.0, 425.0, 690.0, 1010.0, 1330.0, 1700.0],
     [60.0, 25.0, 345.0, 755.0, 1130.0, 1525.0],
     [-1020.0, -170.0, -300.0, 350.0, 910.0, 1360.0],
     [-2700.0, -1900.0, -1300.0, -247.0, 600.0, 1100.0],
     [-3600.0, -1400.0, -595.0, -342.0, -200.0, 700.0]],
    [[12680.0, 9150.0, 6200.0, 3950.0, 2450.0, 1400.0],
     [12680.0, 9150.0, 6313.0, 4040.0, 2470.0, 1400.0],
     [12610.0, 9312.0, 6610.0, 4290.0, 2600.0, 1560.0],
     [12640.0, 9839.0, 7090.0, 4660.0, 2840.0, 1660.0],
     [12390.0, 10176.0, 7750.0, 5320.0, 3250.0, 1930.0],
     [11680.0, 9848.0, 8050.0, 6100.0, 3800.0, 2310.0]],
    [[20000.0, 15000.0, 10800.0, 7000.0, 4000.0, 2500.0],
     [21420.0, 15700.0, 11225.0, 7323.0, 4435.0, 2600.0],
     [22700.0, 16860.0, 12250.0, 8154.0, 5000.0, 2835.0],
     [24240.0, 18910.0, 13760.0, 9285.0, 5700.0, 3215.0],
     [26070.0, 21075.0, 15975.0, 11115.0, 6860.0, 3950.0],
     [28886.0, 23319.0, 18300.0, 13484.0, 8642.0, 5057.0]],
])
# fmt: on


def _cell(position: float, cells: int) -> tuple[int, float]:
    """Return the table cell that holds `position`, and the share of the way through it. The end cells extrapolate."""
    index = min(max(int(position), 0), cells - 1)
    return index, position - index


def _between(row: Array, index: int, share: float) -> float:
    return row[index] + share * (row[index + 1] - row[index])


def _thrust_at(setting: int, mach: float, altitude: float) -> float:
    row, down = _cell(mach / 0.2, 5)
    column, across = _cell(max(altitude, 0.0) / 10_000, 5)
    slow = _between(_THRUST[setting, row], column, across)
    return slow + down * (_between(_THRUST[setting, row + 1], column, across) - slow)


def thrust(power: float, mach: float, altitude: float) -> float:
    """Pounds of thrust at an engine power from 0 to 100 and an altitude in feet."""
    setting, share = _cell(power / 50, 2)
    low = _thrust_at(setting, mach, altitude)
    return low + share * (_thrust_at(setting + 1, mach, altitude) - low)


def coefficients(
    a: float, b: float, e: float, aileron: float, rudder: float, p: float, q: float, r: float
) -> tuple[float, float, float, float, float, float]:
    """CX, CY, CZ, Cl, Cm, Cn from α, β, elevator, aileron and rudder in radians, and dimensionless rates.

    Each rate derivative is its polynomial plus its damping table. That counts damping twice, as the published
    ground collision avoidance benchmark does.
    """
    a2 = a**2
    a3 = a**3
    a4 = a**4
    a5 = a**5
    b2 = b**2
    b3 = b**3
    e2 = e**2
    e3 = e**3
    index, share = _cell(a * (36 / math.pi) + 2, 11)

    cx_0 = (
        -0.01943367
        + 0.2136104 * a
        - 0.2903457 * e2
        - 0.003348641 * e
        - 0.2060504 * a * e
        + 0.6988016 * a2
        - 0.9035381 * a3
    )
    cx_q = 0.4833383 + 8.644627 * a + 11.31098 * a2 - 74.22961 * a3 + 60.75776 * a4
    cx_q += _between(_DAMPING[0], index, share)
    cy_0 = -1.145916 * b
    cy_da = 0.06016057
    cy_dr = 0.1642479
    cy_p = -0.1006733 + 0.8679799 * a + 4.260586 * a2 - 6.923267 * a3
    cy_p += _between(_DAMPING[2], index, share)
    cy_r = 0.8071648 + 0.1189633 * a + 4.177702 * a2 - 9.162236 * a3
    cy_r += _between(_DAMPING[1], index, share)
    cz_0 = (
        -0.1378278
        - 4.211369 * a
        + 4.775187 * a2
        - 10.26225 * a3
        + 8.399763 * a4
        + 0.1378278 * b2
        + 4.211369 * a * b2
        - 4.775187 * a2 * b2
        + 10.26225 * a3 * b2
        - 8.399763 * a4 * b2
        - 0.4354 * e
    )
    cz_q = -30.54956 - 41.32305 * a + 329.2788 * a2 - 684.8038 * a3 + 408.0244 * a4
    cz_q += _between(_DAMPING[3], index, share)
    cl_0 = (
        -0.105853 * b
        - 0.5776677 * a * b
        - 0.01672435 * a2 * b
        + 0.1357256 * b2
        + 0.2172952 * a * b2
        + 3.464156 * a3 * b
        - 2.835451 * a4 * b
        - 1.098104 * a2 * b2
    )
    cl_p = -0.4126806 - 0.1189974 * a + 1.247721 * a2 - 0.7391132 * a3
    cl_p += _between(_DAMPING[5], index, share)
    cl_r = 0.06250437 + 0.6067723 * a - 1.101964 * a2 + 9.100087 * a3 - 11.92672 * a4
    cl_r += _between(_DAMPING[4], index, share)
    cl_da = (
        -0.1463144
        - 0.0407391 * a
        + 0.03253159 * b
        + 0.4851209 * a2
        + 0.297885 * a * b
        - 0.3746393 * a2 * b
        - 0.3213068 * a3
    )
    cl_dr = (
        0.02635729
        - 0.0219291 * a
        - 0.003152901 * b
        - 0.05817803 * a * b
        + 0.4516159 * a2 * b
        - 0.4928702 * a3 * b
        - 0.01579864 * b2
    )
    cm_0 = (
        -0.0202937
        + 0.04660702 * a
        - 0.6012308 * e
        - 0.08062977 * a * e
        + 0.08320429 * e2
        + 0.5018538 * a2 * e
        + 0.6378864 * e3
        + 0.4226356 * a * e2
    )
    cm_q = -5.19153 - 3.554716 * a - 35.98636 * a2 + 224.7355 * a3 - 412.0991 * a4 + 241.175 * a5
    cm_q += _between(_DAMPING[6], index, share)
    cn_0 = (
        0.2993363 * b
        + 0.06594004 * a * b
        - 0.2003125 * b2
        - 0.06233977 * a * b2
        - 2.107885 * a2 * b
        + 2.14142 * a2 * b2
        + 0.8476901 * a3 * b
    )
    cn_p = 0.02677652 - 0.3298246 * a + 0.1926178 * a2 + 4.013325 * a3 - 4.404302 * a4
    cn_p += _between(_DAMPING[8], index, share)
    cn_r = -0.3698756 - 0.1167551 * a - 0.7641297 * a2
    cn_r += _between(_DAMPING[7], index, share)
    cn_da = (
        -0.03348717
        + 0.04276655 * a
        + 0.006573646 * b
        + 0.3535831 * a * b
        - 1.373308 * a2 * b
        + 1.237582 * a3 * b
        + 0.2302543 * a2
        - 0.2512876 * a3
        + 0.1588105 * b3
        - 0.5199526 * a * b3
    )
    cn_dr = -0.08115894 - 0.0115658 * a + 0.02514167 * b + 0.2038748 * a * b - 0.3337476 * a2 * b + 0.1004297 * a2
    return (
        cx_0 + cx_q * q,
        cy_0 + cy_da * aileron + cy_dr * rudder + cy_p * p + cy_r * r,
        cz_0 + cz_q * q,
        cl_0 + cl_p * p + cl_r * r + cl_da * aileron + cl_dr * rudder,
        cm_0 + cm_q * q,
        cn_0 + cn_p * p + cn_r * r + cn_da * aileron + cn_dr * rudder,
    )
