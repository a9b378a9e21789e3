"""A compiled solver for the filter's small QPs.

The problem is: minimise |v - target|² subject to rows · v <= bounds and |v_j| <= 1. Each row has a slack at a
high price. The dual is a non-negative least-squares problem, which an active-set method solves exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import inner, kernel

# The inverse of the slack's price. Rows have unit length, so a feasible problem is solved to about this.
_SOFTNESS = 1e-8
# A row that is missed by more than this, in half-ranges of the control, counts as unmet.
TOLERANCE = 1e-4


class Work(NamedTuple):
    """Scratch memory for `solve`."""

    matrix: Array
    limits: Array
    active: Array
    multipliers: Array
    trial: Array
    factor: Array


@kernel
def workspace(m: int, n: int) -> Work:
    size = m + 2 * n
    matrix, factor = np.empty((size, n)), np.empty((size, size))
    return Work(matrix, np.empty(size), np.empty(size, np.int64), np.empty(size), np.empty(size), factor)


@inner
def standard_form(rows: Array, bounds: Array, matrix: Array, limits: Array) -> tuple[int, bool]:
    """Copy the rows that can bind within the box to (matrix, limits), at unit length, and then the box's own.

    Return their count, and whether each can be met on its own. One that cannot is eased to the best that the
    box allows, and one with no gradient is left out.
    """
    count, attainable = 0, True
    for i in range(len(bounds)):
        length = reach = 0.0
        for j in range(rows.shape[1]):
            length += rows[i, j] ** 2
            reach += abs(rows[i, j])
        length = math.sqrt(length)
        if bounds[i] >= reach:
            continue
        attainable &= bounds[i] >= -reach - TOLERANCE * length
        if length > 1e-14:
            for j in range(rows.shape[1]):
                matrix[count, j] = rows[i, j] / length
            limits[count] = max(bounds[i], -reach) / length
            count += 1
    for side in range(2 * rows.shape[1]):
        for j in range(rows.shape[1]):
            matrix[count, j] = 0.0
        matrix[count, side // 2], limits[count] = 1 - 2 * (side % 2), 1.0
        count += 1
    return count, attainable


@inner
def _solve_active(
    matrix: Array, limits: Array, soft: int, target: Array, active: Array, size: int, factor: Array, out: Array
) -> None:
    """The multipliers that make the `size` active rows hold with equality, by Cholesky's method."""
    for a in range(size):
        residual = -limits[active[a]]
        for j in range(len(target)):
            residual += matrix[active[a], j] * target[j]
        for b in range(a + 1):
            total = _SOFTNESS if a == b and active[a] < soft else 0.0
            for j in range(len(target)):
                total += matrix[active[a], j] * matrix[active[b], j]
            for c in range(b):
                total -= factor[a, c] * factor[b, c]
            factor[a, b] = math.sqrt(max(total, 1e-18)) if a == b else total / factor[b, b]
        for b in range(a):
            residual -= factor[a, b] * out[b]
        out[a] = residual / factor[a, a]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            out[a] -= factor[b, a] * out[b]
        out[a] /= factor[a, a]


@inner
def _project(matrix: Array, limits: Array, soft: int, target: Array, v: Array, work: Work) -> bool:
    """Solve for v under `soft` rows and the box's rows after them. Return whether no slack was needed."""
    active, multipliers, trial, factor = work.active, work.multipliers, work.trial, work.factor
    total, size = soft + 2 * len(v), 0
    for _ in range(8 * total):
        for j in range(len(v)):
            v[j] = target[j]
            for a in range(size):
                v[j] -= multipliers[a] * matrix[active[a], j]
        entering, most, missed = -1, 1e-7, 0.0
        for i in range(total):
            excess = -limits[i]
            for j in range(len(v)):
                excess += matrix[i, j] * v[j]
            missed = max(missed, excess)
            for a in range(size):
                excess = 0.0 if active[a] == i else excess
            if excess > most:
                entering, most = i, excess
        if entering < 0:
            return missed <= TOLERANCE
        active[size], multipliers[size] = entering, 0.0
        size += 1
        while size:
            # Move toward the new multipliers, and drop the first row whose multiplier would turn negative.
            _solve_active(matrix, limits, soft, target, active, size, factor, trial)
            share, leaving = 1.0, -1
            for a in range(size):
                if trial[a] < 0 and multipliers[a] / (multipliers[a] - trial[a]) < share:
                    share, leaving = multipliers[a] / (multipliers[a] - trial[a]), a
            for a in range(size):
                multipliers[a] += share * (trial[a] - multipliers[a])
            if leaving < 0:
                break
            size -= 1
            active[leaving], multipliers[leaving] = active[size], multipliers[size]
    return False


@inner
def solve(rows: Array, bounds: Array, target: Array, out: Array, work: Work) -> bool:
    """Solve one problem: rows (m, n), bounds (m,), target and out (n,). Return whether the rows are met."""
    total, attainable = standard_form(rows, bounds, work.matrix, work.limits)
    return _project(work.matrix, work.limits, total - 2 * len(target), target, out, work) & attainable
