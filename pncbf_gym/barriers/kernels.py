"""Compiled evaluation of the value network and the backup policy, on a system's features."""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.dense import LANES, forward
from pncbf_gym.compiled.jit import inner, kernel
from pncbf_gym.compiled.pointers import call
from pncbf_gym.systems.kernels import FEATURES, N_FEATURES, N_H, N_U, N_X, H, advance, workspace

# States go through the networks in blocks of about this many rows, which stay in the first-level cache.
BLOCK = 16


@kernel
def _scratch(layout: Array, rows: int) -> Array:
    width = LANES
    for layer in range(len(layout)):
        width = max(width, layout[layer, 1], (layout[layer, 0] + LANES - 1) // LANES * LANES)
    return np.empty((2, rows + 1, width), np.float32)


@inner
def _nudge(scale: Array, x: Array, direction: Array, out: Array) -> float:
    """out = x + size × direction, a millionth of the state's scale away. Return the size."""
    length = 1e-12
    for i in range(len(x)):
        length = max(length, abs(direction[i]) / scale[i])
    for i in range(len(x)):
        out[i] = x[i] + 1e-6 / length * direction[i]
    return 1e-6 / length


@inner
def _load(model: Array, scale: Array, x: Array, directions: Array, inputs: Array, work: Array) -> None:
    """Write the features of x to inputs[0], and their derivatives along `directions` to the rows after."""
    centre, moved, point = work[0], work[1], work[2]
    call(model[FEATURES], x, x, centre)
    for i in range(model[N_FEATURES]):
        inputs[0, i] = centre[i]
    for k in range(len(directions)):
        rate = 1 / _nudge(scale, x, directions[k], point)
        call(model[FEATURES], point, point, moved)
        for i in range(model[N_FEATURES]):
            inputs[1 + k, i] = (moved[i] - centre[i]) * rate


@inner
def _finish_values(
    model: Array, scale: Array, h_scale: Array, x: Array, directions: Array, outputs: Array, out: Array, work: Array
) -> None:
    """V = asinh(h / h_scale) + softplus(outputs) in out[0], and its derivatives in the rows after."""
    h, moved, point, level_slope, gate = work[0], work[1], work[2], work[3], work[4]
    call(model[H], x, x, h)
    for i in range(model[N_H]):
        z, y = h[i] / h_scale[i], np.float64(outputs[0, i])
        root, small = math.sqrt(1 + z * z), math.exp(-abs(y))
        # One logarithm serves both the asinh and the softplus.
        level = root + z if z > 0 else 1 / (root - z)
        out[0, i] = math.log(level * (1 + small)) + (0.0 if y < 0 else y)
        level_slope[i], gate[i] = 1 / (root * h_scale[i]), (small if y < 0 else 1.0) / (1 + small)
    for k in range(len(directions)):
        rate = 1 / _nudge(scale, x, directions[k], point)
        call(model[H], point, point, moved)
        for i in range(model[N_H]):
            out[1 + k, i] = (moved[i] - h[i]) * rate * level_slope[i] + gate[i] * outputs[1 + k, i]


@kernel
def network_rows(
    model: Array, weights: Array, layout: Array, scale: Array, h_scale: Array, x: Array, directions: Array, out: Array
) -> None:
    """out[row, 0] is the result at x[row], and out[row, 1 + k] its derivative along directions[row, k].

    The result is the barrier V, or the network's raw output if `h_scale` is empty.
    """
    group = out.shape[1]
    block = max(1, min(len(x), BLOCK if group == 1 else 4))
    scratch = _scratch(layout, block * group)
    work = np.empty((5, max(model[N_X], model[N_H], model[N_FEATURES])))
    for start in range(0, len(x), block):
        count = min(block, len(x) - start)
        for i in range(count):
            _load(model, scale, x[start + i], directions[start + i], scratch[0, i * group :], work)
        plane = forward(weights, layout, scratch, count, group)
        for i in range(count):
            row, outputs = start + i, scratch[plane, i * group :]
            if len(h_scale):
                _finish_values(model, scale, h_scale, x[row], directions[row], outputs, out[row], work)
            else:
                for k in range(group):
                    for j in range(out.shape[2]):
                        out[row, k, j] = outputs[k, j]


@inner
def _to_control(output: float, low: float, high: float) -> float:
    """Map a network output in [-1, 1] to a float32 within the limits, as an env would receive it."""
    u = np.float64(np.float32((low + high) / 2 + (high - low) / 2 * output))
    return low if u < low else high if u > high else u


@kernel
def control_rows(low: Array, high: Array, outputs: Array) -> None:
    """Turn the backup network's outputs into controls, in place."""
    for row in range(len(outputs)):
        for j in range(len(low)):
            outputs[row, j] = _to_control(outputs[row, j], low[j], high[j])


@kernel
def follow_rows(
    model: Array,
    weights: Array,
    layout: Array,
    dt: float,
    low: Array,
    high: Array,
    ceiling: Array,
    steps: int,
    x: Array,
    pushes: Array,
    peaks: Array,
) -> None:
    """Run the backup policy from each x, in place, with a constant push added to its control.

    `peaks` is raised to the largest h seen, start and end included. A row stops once h passes `ceiling`.
    """
    scratch, work = _scratch(layout, min(BLOCK, len(x))), workspace(model)
    features, h = np.empty(model[N_FEATURES]), np.empty(model[N_H])
    u, after, running = np.empty(model[N_U]), np.empty(model[N_X]), np.empty(BLOCK, np.int64)
    for start in range(0, len(x), BLOCK):
        count = min(BLOCK, len(x) - start)
        for i in range(count):
            running[i] = start + i
        for step in range(steps + 1):
            kept = 0
            for i in range(count):
                row, within = running[i], True
                call(model[H], x[row], u, h)
                for j in range(len(h)):
                    value = np.inf if math.isnan(h[j]) else h[j]
                    peaks[row, j] = max(peaks[row, j], value)
                    within &= value <= ceiling[j]
                if within:
                    call(model[FEATURES], x[row], u, features)
                    for j in range(len(features)):
                        scratch[0, kept, j] = features[j]
                    running[kept] = row
                    kept += 1
            count = kept
            if count == 0 or step == steps:
                break
            plane = forward(weights, layout, scratch, count, 1)
            for i in range(count):
                row = running[i]
                for j in range(len(u)):
                    u[j] = _to_control(np.float64(scratch[plane, i, j]), low[j], high[j]) + pushes[row, j]
                advance(model, dt, x[row], u, after, work)
                for j in range(len(after)):
                    x[row, j] = after[j]
