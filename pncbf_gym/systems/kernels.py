"""Compiled dynamics for any system.

A `model` is an int64 array of a system's sizes and function addresses, indexed by the names below.
"""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import inner, kernel
from pncbf_gym.compiled.pointers import call

N_X, N_U, N_H, N_FEATURES, F, G, H, FEATURES, STEP = range(9)


@kernel
def workspace(model: Array) -> Array:
    """Scratch memory for `velocity` and `advance`."""
    return np.empty((3, model[N_X] * model[N_U]))


@inner
def velocity(model: Array, x: Array, u: Array, out: Array, work: Array) -> None:
    """out = f(x) + g(x) u."""
    n_x, n_u, g = np.uintp(model[N_X]), np.uintp(model[N_U]), work[0]  # Unsigned indices need no wrap-around.
    call(model[F], x, x, out)
    call(model[G], x, x, g)
    for j in range(n_u):
        control = u[j]
        for i in range(n_x):
            out[i] += g[i * n_u + j] * control


@inner
def advance(model: Array, dt: float, x: Array, u: Array, out: Array, work: Array) -> None:
    """Hold u for one step: the system's own step if it has one, else RK4. `out` may not be `x`."""
    if model[STEP]:
        call(model[STEP], x, u, out)
        return
    n_x, slope, point = model[N_X], work[1], work[2]
    for i in range(n_x):
        out[i] = point[i] = x[i]
    for stage in range(4):
        velocity(model, point, u, slope, work)
        weight = dt / 6 if stage == 0 or stage == 3 else dt / 3
        reach = dt if stage == 2 else dt / 2
        for i in range(n_x):
            out[i] += weight * slope[i]
            point[i] = x[i] + reach * slope[i]


@kernel
def apply_rows(address: int, x: Array, out: Array) -> None:
    """out[row] = function(x[row])."""
    for row in range(len(x)):
        call(address, x[row], x[row], out[row])


@kernel
def step_rows(model: Array, dt: float, x: Array, u: Array, out: Array) -> None:
    work = workspace(model)
    for row in range(len(x)):
        advance(model, dt, x[row], u[row], out[row], work)


@kernel
def sensitivity_rows(model: Array, dt: float, radius: Array, x: Array, u: Array, after: Array, out: Array) -> None:
    """out[row, j] = d step / d u_j, by a difference toward the smaller |u_j|, given after = step(x, u)."""
    work, nudged = workspace(model), np.empty(model[N_U])
    for row in range(len(x)):
        for j in range(model[N_U]):
            nudged[:] = u[row]
            size = -1e-5 * radius[j] if u[row, j] > 0 else 1e-5 * radius[j]
            nudged[j] += size
            advance(model, dt, x[row], nudged, out[row, j], work)
            for i in range(model[N_X]):
                out[row, j, i] = (out[row, j, i] - after[row, i]) / size


@kernel
def jacobian_rows(model: Array, scale: Array, x: Array, u: Array, out: Array) -> None:
    """out[row, i] = d (f + g u) / d x_i, by forward differences."""
    work, nudged, centre = workspace(model), np.empty(model[N_X]), np.empty(model[N_X])
    for row in range(len(x)):
        velocity(model, x[row], u[row], centre, work)
        nudged[:] = x[row]
        for i in range(model[N_X]):
            nudged[i] += 1e-6 * scale[i]
            velocity(model, nudged, u[row], out[row, i], work)
            nudged[i] = x[row, i]
            for k in range(model[N_X]):
                out[row, i, k] = (out[row, i, k] - centre[k]) / (1e-6 * scale[i])
