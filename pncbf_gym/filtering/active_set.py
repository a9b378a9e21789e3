"""A compiled solver for batches of the filter's small QPs.

The problem is: minimise |v - target|² subject to rows · v <= bounds and |v_j| <= 1. Each row has a slack at a
high price. The dual is a non-negative least-squares problem, which an active-set method solves exactly.
"""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import inner, kernel

# The inverse of the slack's price. Rows have unit length, so a feasible problem is solved to about this.
_SOFTNESS = 1e-8
# A row that is missed by more than this, in half-ranges of the control, counts as unmet.
TOLERANCE = 1e-4


@inner
def standardise(rows: Array, bounds: Array, matrix: Array, limits: Array) -> tuple[int, bool]:
    """Copy the rows that can bind within the box to (matrix, limits), at unit length.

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
def _project(matrix: Array, limits: Array, soft: int, target: Array, v: Array, active: Array, work: Array) -> bool:
    """Solve for v under `soft` rows and the box's rows after them. Return whether no slack was needed."""
    multipliers, trial, factor = work[0], work[1], work[2:]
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
def append_box(matrix: Array, limits: Array, count: int) -> None:
    """Write the rows of |v_j| <= 1 after the first `count`."""
    for side in range(2 * matrix.shape[1]):
        for j in range(matrix.shape[1]):
            matrix[count + side, j] = 0.0
        matrix[count + side, side // 2], limits[count + side] = 1 - 2 * (side % 2), 1.0


@kernel
def solve_rows(rows: Array, bounds: Array, targets: Array, out: Array, met: Array) -> None:
    """Solve each problem of a batch: rows (N, m, n), bounds (N, m), targets and out (N, n), met (N,)."""
    total = rows.shape[1] + 2 * rows.shape[2]
    matrix, limits = np.empty((total, rows.shape[2])), np.empty(total)
    active, work = np.empty(total, np.int64), np.empty((total + 2, total))
    for n in range(len(rows)):
        count, attainable = standardise(rows[n], bounds[n], matrix, limits)
        append_box(matrix, limits, count)
        met[n] = _project(matrix, limits, count, targets[n], out[n], active, work) & attainable


@kernel
def standard_form(rows: Array, bounds: Array, matrix: Array, limits: Array) -> tuple[int, bool]:
    """One problem for another solver: its binding rows at unit length, then the box's. Return their count too.

    The target lies in the box, so a side of it can bind only if some row pushes toward that side.
    """
    binding, attainable = standardise(rows, bounds, matrix, limits)
    count = binding
    for j in range(rows.shape[1]):
        for side in (1.0, -1.0):
            pushed = False
            for i in range(binding):
                pushed |= side * matrix[i, j] <= 0
            if pushed:
                matrix[count] = 0.0
                matrix[count, j], limits[count] = side, 1.0
                count += 1
    return count, attainable


@kernel
def largest_excess(matrix: Array, limits: Array, v: Array) -> float:
    """How far v is from meeting every row. Infinite if v is not finite."""
    most = -np.inf
    for i in range(len(limits)):
        excess = -limits[i]
        for j in range(len(v)):
            excess += matrix[i, j] * v[j]
        most = max(most, excess) if math.isfinite(excess) else np.inf
    return most
