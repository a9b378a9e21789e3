"""The CBF-QP: the action nearest to the agent's that keeps the barrier from rising too fast."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.barriers.barrier import NUDGE, Barrier
from pncbf_gym.barriers.evaluator import CompiledBarrier, Evaluator
from pncbf_gym.barriers.rollouts import CompiledBackup
from pncbf_gym.compiled.jit import call, hot_kernel, inner
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.errors import BarrierError
from pncbf_gym.filtering import active_set
from pncbf_gym.filtering.nearest_miss import lower_misses
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, PASSED, Proposal
from pncbf_gym.filtering.solvers import CompiledSolver, Solver, solve
from pncbf_gym.systems.model import CompiledModel

# Outside the safe set the condition asks for a return this many times faster than alpha.
_RETURN_FACTOR = 10.0
# The most QPs that one step solves, each linearised about the last one's answer. The chosen solver takes the
# first. The later ones only refine it, and go to the compiled solver, which is far faster.
_PASSES = 3
# A simulator's step is dear, and far from linear in the action. It gets fewer, and then a search by bisection.
_SIMULATOR_PASSES, _BISECTIONS = 1, 3
NOT_FINITE = -1


class Condition(NamedTuple):
    """With W = B + margin, a step must keep W(next) <= factor × W(now), under any disturbance.

    Attributes:
        inside, outside: The factor where W <= 0, and where not.
        disturbance: In half-ranges of each control. It is allowed for to first order.
        abstains: Let any action pass where the barrier has had no training data.
        passes: The most QPs to solve.
        bisections: Where none of their answers meets the condition, the tries between the last and the backup's action.
    """

    margin: float
    inside: float
    outside: float
    disturbance: float
    abstains: bool
    passes: int
    bisections: int


class _Trials(NamedTuple):
    """Rows of states and actions to try, the states that they lead to, and the barrier's program there."""

    x: Array
    u: Array
    after: Array
    values: Array


@inner
def _try(
    model: CompiledModel, barrier: CompiledBarrier, x: Array, u: Array, rows: Array, nudges: Array, trials: _Trials
) -> None:
    """Fill `trials` for the states `rows`, with each action as it is or, given `nudges`, with each control nudged."""
    each = max(1, nudges.shape[1])
    for k in range(len(rows) * each):
        row, nudged = rows[k // each], k % each
        for i in range(model.n_x):
            trials.x[k, i] = x[row, i]
        for j in range(model.n_u):
            trials.u[k, j] = u[row, j]
        if nudges.shape[1]:
            trials.u[k, nudged] += nudges[row, nudged]
    call(model.step, len(rows) * each, trials.x, trials.u, 0, trials.after)
    call(barrier.values, len(rows) * each, trials.after, trials.after, barrier.parameters, trials.values)


@inner
def _predict(
    model: CompiledModel, barrier: CompiledBarrier, x: Array, rows: Array, none: Array, trials: _Trials, out: Proposal
) -> None:
    """Bring the next states and values of `rows` up to date with their actions."""
    _try(model, barrier, x, out.action, rows, none, trials)
    for k, row in enumerate(rows):
        for i in range(model.n_x):
            out.after[row, i] = trials.after[k, i]
        for i in range(barrier.size):
            out.values[row, i] = trials.values[k, i] if trials.values[k, i] < np.inf else np.inf


@inner
def _ceiling(condition: Condition, now: float, lenient: bool) -> float:
    """The highest next value allowed. A linearised solve may use up half of the room that this leaves."""
    shifted = now + condition.margin
    allowed = shifted * (condition.inside if shifted <= 0 else condition.outside)
    room = min(allowed - shifted, -allowed) if shifted <= 0 else 0.0
    return allowed - condition.margin + (0.5 * room + 1e-3 if lenient else 0.0)


@inner
def _meets(condition: Condition, now: Array, values: Array) -> bool:
    meets = True
    for i in range(len(now) - 1):
        meets &= values[i] <= _ceiling(condition, now[i], True)
    return meets


@inner
def _bisect(
    model: CompiledModel,
    barrier: CompiledBarrier,
    condition: Condition,
    x: Array,
    now: Array,
    row: int,
    refused: Array,
    trials: _Trials,
    out: Proposal,
) -> None:
    """If the action of this row meets the condition, move it as far toward the `refused` one as it still does."""
    for _ in range(condition.bisections if _meets(condition, now, out.values[row]) else 0):
        for j in range(model.n_u):
            trials.u[0, j] = np.float32((out.action[row, j] + refused[j]) / 2)
        call(model.step, 1, x[row], trials.u, 0, trials.after)
        call(barrier.values, 1, trials.after, trials.after, barrier.parameters, trials.values)
        if not _meets(condition, now, trials.values[0]):
            for j in range(model.n_u):
                refused[j] = trials.u[0, j]
            continue
        out.status[row] = CORRECTED
        for j in range(model.n_u):
            out.action[row, j] = trials.u[0, j]
        for i in range(model.n_x):
            out.after[row, i] = trials.after[0, i]
        for i in range(barrier.size):
            out.values[row, i] = trials.values[0, i]


@hot_kernel
def _correct_rows(
    solver: CompiledSolver,
    model: CompiledModel,
    barrier: CompiledBarrier,
    backup: CompiledBackup,
    condition: Condition,
    x: Array,
    nominal: Array,
    out: Proposal,
) -> None:
    count, n_u, n_b, low, high = len(x), model.n_u, barrier.size, backup.low, backup.high
    states, size = np.empty((2, count * n_u, model.n_x)), (count * n_u, n_b + 1)
    trials = _Trials(states[0], np.empty((count * n_u, n_u)), states[1], np.empty(size))
    now, nudges, none = np.empty((count, n_b + 1)), np.empty((count, n_u)), np.empty((0, 0))
    slopes, bounds, target, answer = np.empty((n_b, n_u)), np.empty(n_b), np.empty(n_u), np.empty(n_u)
    work, pending, unmet, n_unmet = (
        active_set.workspace(n_b, n_u),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        0,
    )

    call(barrier.values, count, x, x, barrier.parameters, now)
    for row in range(count):
        pending[row] = row
        for j in range(n_u):
            out.action[row, j] = nominal[row, j]
    for attempt in range(condition.passes + 1):
        # Rows leave `pending` once their action meets the condition, or none can.
        _predict(model, barrier, x, pending[:count], none, trials, out)
        kept = 0
        for k in range(count):
            row, meets, total = pending[k], not condition.disturbance, 0.0
            for i in range(n_b):
                meets &= out.values[row, i] <= _ceiling(condition, now[row, i], attempt > 0)
                total += now[row, i]
            meets |= condition.abstains and now[row, n_b] > 0
            out.status[row] = NOT_FINITE if not math.isfinite(total) else CORRECTED if attempt else PASSED
            if not meets and math.isfinite(total):
                pending[kept] = row
                kept += 1
                for j in range(n_u):
                    nudges[row, j] = (
                        (high[j] - low[j]) / 2 * (-NUDGE if 2 * out.action[row, j] > low[j] + high[j] else NUDGE)
                    )
        count, kept = kept, 0
        if attempt == condition.passes and condition.bisections and not condition.disturbance:
            for k in range(count):
                out.status[pending[k]], unmet[n_unmet + k] = BACKUP, pending[k]
            n_unmet += count
            break
        _try(model, barrier, x, out.action, pending[:count], nudges, trials)
        for k in range(count):
            # The QP is in controls scaled to [-1, 1], and linearised about the present action.
            row, meets, total = pending[k], True, 0.0
            for i in range(n_b):
                value, bounds[i] = out.values[row, i], 0.0
                for j in range(n_u):
                    centre, radius = (low[j] + high[j]) / 2, (high[j] - low[j]) / 2
                    slopes[i, j] = (trials.values[k * n_u + j, i] - out.values[row, i]) * radius / nudges[row, j]
                    value += condition.disturbance * abs(slopes[i, j])
                    bounds[i] += slopes[i, j] * (out.action[row, j] - centre) / radius
                    target[j] = (nominal[row, j] - centre) / radius
                meets &= value <= _ceiling(condition, now[row, i], attempt > 0)
                bounds[i] += _ceiling(condition, now[row, i], False) - value
                total += bounds[i]
            if meets:
                continue
            solvable = attempt < condition.passes and math.isfinite(total)
            met = solvable and solve(solver, attempt == 0, slopes, bounds, target, answer, work)
            if met or (solvable and not backup.act):  # With no backup, the nearest miss is the best there is.
                for j in range(n_u):
                    control = np.float64(np.float32((low[j] + high[j]) / 2 + (high[j] - low[j]) / 2 * answer[j]))
                    out.action[row, j] = min(max(control, low[j]), high[j])
                pending[kept] = row
                kept += 1
            else:
                out.status[row] = BACKUP if backup.act else BEST_EFFORT if math.isfinite(total) else NOT_FINITE
                unmet[n_unmet] = row
                n_unmet += 1
        count = kept
        if not count:
            break
    if backup.act:
        for row in unmet[:n_unmet]:
            for j in range(n_u):
                nudges[row, j] = out.action[row, j]
            call(backup.act, 1, x[row], x[row], backup.parameters, out.action[row])
        _predict(model, barrier, x, unmet[:n_unmet], none, trials, out)
        for row in unmet[: n_unmet if condition.bisections and not condition.disturbance else 0]:
            _bisect(model, barrier, condition, x, now[row], row, nudges[row], trials, out)


class BarrierQp(Transient):
    """Keeps W = B + margin within W(next) <= exp(-alpha dt) W(now).

    Where no action meets the condition, the barrier's backup policy acts: for an exact value function it is
    the one that would. With `use_backup` off, the QP's nearest miss acts. Without a backup, a search improves on
    that. A row at which the barrier is not finite gets the status NOT_FINITE.
    """

    def __init__(
        self,
        barrier: Barrier,
        solver: str,
        alpha: float,
        margin: float,
        *,
        use_backup: bool = True,
        abstains: bool = False,
    ) -> None:
        self._barrier, self._system, self._solver_name = barrier, barrier.system, solver
        self._backup = barrier.backup if use_backup else None
        inside, outside = (math.exp(-rate * alpha * self._system.dt) for rate in (1, _RETURN_FACTOR))
        simulated = self._backup is not None and self._system.simulated
        search = (_SIMULATOR_PASSES, _BISECTIONS) if simulated else (_PASSES, 0)
        self._condition = Condition(float(margin), inside, outside, float(barrier.disturbance), abstains, *search)

    def retune(self, margin: float, disturbance: float) -> None:
        self._condition = self._condition._replace(margin=float(margin), disturbance=float(disturbance))

    @cached_property
    def _parts(self) -> tuple[Evaluator, Solver, tuple[object, ...]]:
        system, evaluator = self._system, Evaluator(self._barrier)
        backup = (
            self._backup.compiled if self._backup else CompiledBackup(0, 0, system.control_low, system.control_high)
        )
        solver = Solver(self._solver_name, evaluator.compiled.size, system.n_u)
        return evaluator, solver, (_correct_rows, system.model.compiled, evaluator.compiled, backup)

    def correct(self, x: Array, nominal: Array) -> Proposal:
        count, (evaluator, solver, shared) = len(x), self._parts
        values = np.empty((count, evaluator.compiled.size))
        out = Proposal(np.empty(nominal.shape), np.empty(count, np.int8), np.empty(x.shape), values)
        # Code in Python gains nothing from threads.
        cost = 0.0 if solver.is_external else 3 * (evaluator.cost + self._system.model.stepper.cost) + 0.2
        self._system.model.run(solver.run, (*shared, self._condition), (contiguous(x), contiguous(nominal), out), cost)
        if evaluator.callback is not None:
            evaluator.callback.raise_pending()
        if self._barrier.backup is None:
            lower_misses(self._barrier, x, out)
        return out


def not_finite(barrier: Barrier) -> BarrierError:
    return BarrierError(
        f"The barrier is NaN or inf at this state or the next. Check that {barrier.system.name}'s f, g, h and "
        "features are finite there and index no table beyond its end, and that the barrier's weights are finite."
    )
