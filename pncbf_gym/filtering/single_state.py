"""The discrete CBF-QP for one state of a neural barrier, in one compiled call between solves.

It makes the same decisions as `BarrierQp`, bit for bit. For one state, that class spends most of its time in
Python, between calls that each take a microsecond.
"""

import math
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.kernels import control_rows, network_rows
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering import active_set
from pncbf_gym.filtering.proposal import BACKUP, CORRECTED, PASSED, Proposal
from pncbf_gym.filtering.qp import PASSES, ceilings_of, decays, linear_problem, not_finite, to_actions
from pncbf_gym.filtering.solvers import QpSolversSolver, Solver
from pncbf_gym.systems.kernels import N_H, N_U, N_X, sensitivity_rows, step_rows

# Besides a status, `_advance` returns this, or minus the number of rows of the QP that it wants solved.
_NOT_FINITE = 100


@kernel
def _advance(
    model: Array,
    weights: Array,
    layout: Array,
    backup_weights: Array,
    backup_layout: Array,
    constants: Array,
    x: Array,
    nominal: Array,
    result: Array,
    matrix: Array,
    limits: Array,
    attempt: int,
    used: int,
    solves_itself: bool,
) -> int:
    """Go on from `attempt` solves, until there is a decision or a QP for another solver.

    `result` (1, ...) holds the action, the next state, its values and their ceilings. The first `used` rows of
    `matrix` and `limits` are the QP. The last two of `matrix` are its linear term, and its solution or NaN.
    """
    n_x, n_u, n_h = model[N_X], model[N_U], model[N_H]
    dt, margin, inside, outside = constants[0, :4]
    scale, h_scale = constants[1, :n_x], constants[2, :n_h]
    centre, radius, low, high = constants[3, :n_u], constants[4, :n_u], constants[5, :n_u], constants[6, :n_u]
    u, after = result[0, :n_u].reshape(1, n_u), result[0, n_u : n_u + n_x].reshape(1, n_x)
    values = result[0, n_u + n_x : n_u + n_x + n_h].reshape(1, 1, n_h)
    ceilings = result[0, n_u + n_x + n_h :].reshape(2, n_h)
    scaled, none = matrix[-1:], np.empty((1, 0, 0))
    met = np.full(1, not attempt or active_set.largest_excess(matrix, limits[:used], scaled[0]) <= active_set.TOLERANCE)
    if attempt == 0:
        network_rows(model, weights, layout, scale, h_scale, x, none, values)
        ceilings[:] = ceilings_of(values[0], margin, inside, outside)[0]
    while True:
        if not met[0]:
            network_rows(model, backup_weights, backup_layout, scale, h_scale[:0], x, none, u.reshape(1, 1, n_u))
            control_rows(low, high, u)
        else:
            u[:] = to_actions(centre, radius, low, high, scaled) if attempt else nominal
        step_rows(model, dt, x, u, after)
        network_rows(model, weights, layout, scale, h_scale, after, none, values)
        if not math.isfinite(values.sum() + ceilings.sum()):
            return _NOT_FINITE
        if not met[0]:
            return BACKUP
        if (values[0, 0] <= ceilings[min(attempt, 1)]).all():
            return CORRECTED if attempt else PASSED
        met[0] = attempt < PASSES
        if met[0]:
            directions, out = np.empty((1, n_u, n_x)), np.empty((1, 1 + n_u, n_h))
            sensitivity_rows(model, dt, radius, x, u, after, directions)
            network_rows(model, weights, layout, scale, h_scale, after, directions, out)
            rows, bounds, targets = linear_problem(centre, radius, nominal, u, values[0] - ceilings[0], out[:, 1:])
            attempt += 1
            if solves_itself or attempt > 1:
                active_set.solve_rows(rows, bounds, targets, scaled, met)
                continue
            count, met[0] = active_set.standard_form(rows[0], bounds[0], matrix, limits)
            met[0] &= count > 0
            if met[0]:
                matrix[-2] = -targets[0]
                return -count


class SingleStateQp:
    """A `Corrector` for batches of exactly one state, and barriers that allow for no disturbance."""

    def __init__(self, barrier: NeuralBarrier, solver: Solver, alpha: float, margin: float) -> None:
        self._barrier, self._system = barrier, barrier.system
        self._solver = solver if isinstance(solver, QpSolversSolver) else None
        system = barrier.system
        rows: list[Any] = [
            (system.dt, margin, *decays(alpha, system.dt)),
            *(system.state_scale, barrier.record.h_scale, system.control_centre, system.control_radius),
            *(system.control_low, system.control_high),
        ]
        self._constants = np.zeros((len(rows), max(len(row) for row in rows)))
        for target, row in zip(self._constants, rows, strict=True):
            target[: len(row)] = row

    def correct(self, x: Array, nominal: Array) -> Proposal:
        system, record, solver = self._system, self._barrier.record, self._solver
        n_u, end = system.n_u, system.n_u + system.n_x
        rows = system.n_h + 2 * n_u
        result, matrix, limits = np.empty((1, end + 3 * system.n_h)), np.empty((rows + 2, n_u)), np.empty(rows)
        fixed = (
            system.model,
            *record.value.packed,
            *record.backup.packed,
            self._constants,
            x,
            nominal,
            result,
            matrix,
            limits,
        )
        attempt = used = 0
        while (code := _advance(*fixed, attempt, used, solver is None)) < 0 and solver is not None:
            attempt, used = attempt + 1, -code
            solution = solver.solve_one(matrix[:used], limits[:used], matrix[-2])
            matrix[-1] = np.nan if solution is None else solution
        system.table.raise_pending()
        if code == _NOT_FINITE:
            raise not_finite(self._barrier)
        return Proposal(
            result[:, :n_u], np.array([code], np.int8), result[:, n_u:end], result[:, end : end + system.n_h]
        )
