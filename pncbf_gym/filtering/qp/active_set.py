"""A compiled solver for the filter's small QPs.

The problem is: minimise |v - target|² subject to rows · v <= bounds and |v_j| <= 1. Each row has a slack at a high
price, so an infeasible problem gets its nearest miss. The dual is a non-negative least-squares problem, which an
active-set method solves exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import inner, kernel

# This is the inverse of the slack's price. Rows have unit length, so it is about the error of a feasible solution.
_SOFTNESS = 1e-8
# A constraint that is missed by more than this, in half-ranges of the control, counts as unmet.
TOLERANCE = 1e-4


class Work(NamedTuple):
    """Scratch memory for `solve`.

    Attributes:
        matrix, limits: The constraints as `standard_form` writes them.
        active: The indices of the constraints that are held with equality.
        multipliers: The Lagrange multiplier of each active constraint.
        trial: The multipliers toward which those are moving.
        factor: The Cholesky factor of the active constraints' Gram matrix.
    """

    matrix: Array
    limits: Array
    active: Array
    multipliers: Array
    trial: Array
    factor: Array


@kernel
def workspace(m: int, n: int) -> Work:
    """Allocate the memory for problems of m rows and n unknowns."""
    size = m + 2 * n
    matrix = np.empty((size, n))
    factor = np.empty((size, size))
    return Work(matrix, np.empty(size), np.empty(size, np.int64), np.empty(size), np.empty(size), factor)


@inner
def standard_form(rows: Array, bounds: Array, matrix: Array, limits: Array) -> tuple[int, bool]:
    """Write the constraints as matrix · v <= limits, at unit length, followed by the 2 n sides of the box.

    A row that holds all over the box is left out, and so is one with no gradient. A row that holds nowhere in the box
    is eased to the best that the box allows.

    Returns:
        The number of constraints written, and whether each row can be met on its own.
    """
    n = rows.shape[1]
    count = 0
    is_attainable = True
    for i in range(len(bounds)):
        square = 0.0
        highest = 0.0  # This is the most that the row can give within the box.
        for j in range(n):
            square += rows[i, j] ** 2
            highest += abs(rows[i, j])
        if bounds[i] >= highest:
            continue
        length = math.sqrt(square)
        is_attainable &= bounds[i] >= -highest - TOLERANCE * length
        if length > 1e-14:
            for j in range(n):
                matrix[count, j] = rows[i, j] / length
            limits[count] = max(bounds[i], -highest) / length
            count += 1
    for axis in range(n):
        for sign in (1.0, -1.0):
            for j in range(n):
                matrix[count, j] = 0.0
            matrix[count, axis] = sign
            limits[count] = 1.0
            count += 1
    return count, is_attainable


@inner
def _excess(work: Work, row: int, v: Array) -> float:
    """Return by how much v breaks one constraint. It is negative if v is within the constraint."""
    excess = -work.limits[row]
    for j in range(len(v)):
        excess += work.matrix[row, j] * v[j]
    return excess


@inner
def _solve_active(work: Work, soft: int, target: Array, size: int) -> None:
    """Write to `work.trial` the multipliers at which the `size` active constraints hold with equality.

    It uses Cholesky's method. The constraints with an index below `soft` have a slack, and the box's sides have none.
    """
    matrix, _, active, _, trial, factor = work
    for a in range(size):
        for b in range(a + 1):
            total = 0.0
            if a == b and active[a] < soft:
                total = _SOFTNESS
            for j in range(len(target)):
                total += matrix[active[a], j] * matrix[active[b], j]
            for c in range(b):
                total -= factor[a, c] * factor[b, c]
            if a == b:
                factor[a, a] = math.sqrt(max(total, 1e-18))
            else:
                factor[a, b] = total / factor[b, b]
        residual = _excess(work, active[a], target)
        for b in range(a):
            residual -= factor[a, b] * trial[b]
        trial[a] = residual / factor[a, a]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            trial[a] -= factor[b, a] * trial[b]
        trial[a] /= factor[a, a]


@inner
def _update_multipliers(work: Work, soft: int, target: Array, size: int) -> int:
    """Move the multipliers to their optimum, and return how many constraints are still active.

    A constraint whose multiplier would turn negative on the way is dropped, and the optimum is then found anew.
    """
    _, _, active, multipliers, trial, _ = work
    while size:
        _solve_active(work, soft, target, size)
        share = 1.0
        leaving = -1
        for a in range(size):
            if trial[a] < 0 and multipliers[a] / (multipliers[a] - trial[a]) < share:
                share = multipliers[a] / (multipliers[a] - trial[a])
                leaving = a
        for a in range(size):
            multipliers[a] += share * (trial[a] - multipliers[a])
        if leaving < 0:
            break
        size -= 1
        active[leaving] = active[size]
        multipliers[leaving] = multipliers[size]
    return size


@inner
def _most_broken(work: Work, total: int, size: int, v: Array) -> tuple[int, float]:
    """Return the inactive constraint that v breaks most, or -1, and the most by which v breaks any constraint."""
    entering = -1
    most = 1e-7
    missed = 0.0
    for row in range(total):
        excess = _excess(work, row, v)
        missed = max(missed, excess)
        is_active = False
        for a in range(size):
            is_active |= work.active[a] == row
        if excess > most and not is_active:
            entering = row
            most = excess
    return entering, missed


@inner
def solve(rows: Array, bounds: Array, target: Array, out: Array, work: Work) -> bool:
    """Solve one problem into `out` (n,), given `rows` (m, n) and `bounds` (m,). Return whether the rows are met."""
    total, is_attainable = standard_form(rows, bounds, work.matrix, work.limits)
    soft = total - 2 * len(target)
    size = 0  # This many constraints are active.
    for _ in range(8 * total):
        for j in range(len(out)):
            out[j] = target[j]
            for a in range(size):
                out[j] -= work.multipliers[a] * work.matrix[work.active[a], j]
        entering, missed = _most_broken(work, total, size, out)
        if entering < 0:
            return is_attainable and missed <= TOLERANCE
        work.active[size] = entering
        work.multipliers[size] = 0.0
        size = _update_multipliers(work, soft, target, size + 1)
    return False
