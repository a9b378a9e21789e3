"""The CBF-QP: the action nearest to the agent's that keeps the barrier from rising too fast."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.barriers.barrier import NUDGE, Barrier
from pncbf_gym.barriers.evaluator import CompiledBarrier, Evaluator
from pncbf_gym.compiled.jit import call, hot_kernel, inner
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.errors import BarrierError
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, PASSED, Proposal
from pncbf_gym.filtering.qp import active_set
from pncbf_gym.filtering.qp.nearest_miss import lower_misses
from pncbf_gym.filtering.qp.solvers import CompiledSolver, Solver, solve
from pncbf_gym.models.model import CompiledModel
from pncbf_gym.models.response import Response
from pncbf_gym.models.system import System
from pncbf_gym.plans.detours import CompiledBackup

# Outside the safe set the condition asks for a return this many times faster than alpha.
_RETURN_FACTOR = 10.0
# The most QPs that one step solves, each linearised about the last one's answer. The chosen solver takes the first.
# The later ones go to the compiled solver, which is far faster. They help only where the model is smooth.
_PASSES = 3
# In the barrier's units: what any corrected action may miss the condition by, for the sake of rounding.
TOLERATED = 1e-3
NOT_FINITE = -1


class Condition(NamedTuple):
    """With W = B + margin, a step must keep W(next) <= factor × W(now), under any disturbance.

    Attributes:
        inside, outside: The factor where W <= 0, and where not.
        reach: By how much the disturbance can move each control's effect. It is allowed for to first order.
        abstains: Let any action pass where the barrier has had no training data.
        passes: The most QPs to solve.
    """

    margin: float
    inside: float
    outside: float
    reach: Array
    abstains: bool
    passes: int
    response: Response


class _Probes(NamedTuple):
    """Rows of states and actions to try, the states that they lead to, and the barrier's program there."""

    x: Array
    u: Array
    after: Array
    values: Array


class _Problem(NamedTuple):
    """Minimise |answer - target|² subject to slopes · answer <= bounds, in the controls' effects, from -1 to 1."""

    slopes: Array
    bounds: Array
    target: Array
    answer: Array


@inner
def _effect(backup: CompiledBackup, response: Response, u: float, j: int) -> float:
    scaled = (2 * u - backup.low[j] - backup.high[j]) / (backup.high[j] - backup.low[j])
    return _through(scaled, response.commands, response.effects[j])


@inner
def _command(backup: CompiledBackup, response: Response, effect: float, j: int) -> float:
    low, high = backup.low[j], backup.high[j]
    return float((low + high) / 2 + (high - low) / 2 * _through(effect, response.effects[j], response.commands))


@inner
def _through(value: float, knots: Array, results: Array) -> float:
    for k in range(1, len(knots)):
        if knots[k - 1] <= value < knots[k]:
            return float(
                results[k - 1] + (results[k] - results[k - 1]) * (value - knots[k - 1]) / (knots[k] - knots[k - 1])
            )
    return value


@inner
def _nudge(effect: float) -> float:
    """Toward the middle."""
    return -NUDGE if effect > 0 else NUDGE


@inner
def _run(model: CompiledModel, barrier: CompiledBarrier, count: int, probes: _Probes) -> None:
    call(model.step, count, probes.x, probes.u, 0, probes.after)
    call(barrier.values, count, probes.after, probes.after, barrier.parameters, probes.values)


@inner
def _copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def _predict(
    model: CompiledModel, barrier: CompiledBarrier, x: Array, rows: Array, probes: _Probes, out: Proposal
) -> None:
    """Bring the next states and values of `rows` up to date with their actions."""
    for k, row in enumerate(rows):
        _copy(x[row], probes.x[k])
        _copy(out.action[row], probes.u[k])
    _run(model, barrier, len(rows), probes)
    for k, row in enumerate(rows):
        _copy(probes.after[k], out.after[row])
        for i in range(barrier.size):
            out.values[row, i] = probes.values[k, i] if probes.values[k, i] < np.inf else np.inf


@inner
def _fill_nudged(backup: CompiledBackup, response: Response, x: Array, u: Array, rows: Array, probes: _Probes) -> None:
    """A probe for each control of each of `rows`."""
    n_u = u.shape[1]
    for k, row in enumerate(rows):
        for j in range(n_u):
            _copy(x[row], probes.x[k * n_u + j])
            _copy(u[row], probes.u[k * n_u + j])
            effect = _effect(backup, response, u[row, j], j)
            probes.u[k * n_u + j, j] = _command(backup, response, effect + _nudge(effect), j)


@inner
def _ceiling(condition: Condition, now: float, corrected: bool) -> float:
    """The highest next value allowed. A linearised solve may use up half of the room that this leaves."""
    shifted = now + condition.margin
    allowed = shifted * (condition.inside if shifted <= 0 else condition.outside)
    room = min(allowed - shifted, -allowed) if shifted <= 0 else 0.0
    return allowed - condition.margin + (0.5 * room + TOLERATED if corrected else 0.0)


@inner
def _meets(condition: Condition, now: Array, values: Array, slopes: Array, corrected: bool) -> bool:
    """Whether the next `values` do, under a disturbance that acts through `slopes`, if those have any columns."""
    meets = True
    for i in range(len(values)):
        meets &= values[i] + _pushed(condition, slopes[i]) <= _ceiling(condition, now[i], corrected)
    return meets


@inner
def _pushed(condition: Condition, slopes: Array) -> float:
    total = 0.0
    for j in range(len(slopes)):
        total += condition.reach[j] * abs(slopes[j])
    return total


@inner
def _is_disturbed(condition: Condition) -> bool:
    return bool(condition.reach[0] > 0)


@inner
def _is_finite(values: Array) -> bool:
    total = 0.0
    for value in values:
        total += value
    return math.isfinite(total)


@inner
def _linearise(
    backup: CompiledBackup, condition: Condition, now: Array, u: Array, values: Array, nudged: Array, problem: _Problem
) -> None:
    """The condition about the action u, from the next `values`, and those (n_u, ...) with each control `nudged`."""
    for i in range(len(values)):
        problem.bounds[i] = _ceiling(condition, now[i], False) - values[i]
    for j in range(len(u)):
        effect = _effect(backup, condition.response, u[j], j)
        for i in range(len(values)):
            problem.slopes[i, j] = (nudged[j, i] - values[i]) / _nudge(effect)
            problem.bounds[i] += problem.slopes[i, j] * effect
    for i in range(len(values)):
        problem.bounds[i] -= _pushed(condition, problem.slopes[i])


@inner
def _take(backup: CompiledBackup, response: Response, answer: Array, u: Array) -> None:
    for j in range(len(u)):
        u[j] = min(max(np.float64(np.float32(_command(backup, response, answer[j], j))), backup.low[j]), backup.high[j])


@inner
def _keep_unmet(condition: Condition, now: Array, rows: Array, corrected: bool, no_slopes: Array, out: Proposal) -> int:
    """Give `rows` their status, move to the front those that may not meet the condition, and return their count."""
    kept = 0
    for row in rows:
        if not _is_finite(now[row]):
            out.status[row] = NOT_FINITE
            continue
        out.status[row] = CORRECTED if corrected else PASSED
        meets = not _is_disturbed(condition) and _meets(condition, now[row], out.values[row], no_slopes, corrected)
        if not (meets or (condition.abstains and now[row, -1] > 0)):
            rows[kept] = row
            kept += 1
    return kept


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
    count, n_x, n_u, n_b = len(x), model.n_x, model.n_u, barrier.size
    size, work, no_slopes = count * n_u, active_set.workspace(n_b, n_u), np.empty((n_b, 0))
    probes = _Probes(np.empty((size, n_x)), np.empty((size, n_u)), np.empty((size, n_x)), np.empty((size, n_b + 1)))
    problem = _Problem(np.empty((n_b, n_u)), np.empty(n_b), np.empty(n_u), np.empty(n_u))
    now, pending, given_up = np.empty((count, n_b + 1)), np.empty(count, np.int64), 0

    call(barrier.values, count, x, x, barrier.parameters, now)
    for row in range(count):
        pending[row] = row
        _copy(nominal[row], out.action[row])
    for solved in range(condition.passes + 1):
        # Rows leave `pending` once their action meets the condition, or none can.
        _predict(model, barrier, x, pending[:count], probes, out)
        unmet = pending[: _keep_unmet(condition, now, pending[:count], solved > 0, no_slopes, out)]
        needs_slopes, count = solved < condition.passes or _is_disturbed(condition), 0
        if needs_slopes:
            _fill_nudged(backup, condition.response, x, out.action, unmet, probes)
            _run(model, barrier, len(unmet) * n_u, probes)
        for k, row in enumerate(unmet):
            finite = True
            if needs_slopes:
                _linearise(
                    backup, condition, now[row], out.action[row], out.values[row], probes.values[k * n_u :], problem
                )
                if _meets(condition, now[row], out.values[row], problem.slopes, solved > 0):
                    continue
                finite = _is_finite(problem.bounds)
            if finite and solved < condition.passes:
                for j in range(n_u):
                    problem.target[j] = _effect(backup, condition.response, nominal[row, j], j)
                met = solve(solver, solved == 0, problem.slopes, problem.bounds, problem.target, problem.answer, work)
                if met or not backup.act:  # With no backup, the nearest miss is the best there is.
                    _take(backup, condition.response, problem.answer, out.action[row])
                    pending[count] = row
                    count += 1
                    continue
            out.status[row] = BACKUP if backup.act else BEST_EFFORT if finite else NOT_FINITE
        if not count:
            break

    for row in range(len(x)):
        if out.status[row] == BACKUP:
            call(backup.act, 1, x[row], x[row], backup.parameters, out.action[row])
            pending[given_up] = row
            given_up += 1
    _predict(model, barrier, x, pending[:given_up], probes, out)


class BarrierQp(Transient):
    """Keeps W = B + margin within W(next) <= exp(-alpha dt) W(now).

    Where no action meets the condition, the barrier's backup policy acts: for an exact value function it is
    the one that would. With no backup, or `use_backup` off, a search finds the one that leaves the barrier lowest.
    A row at which the barrier is not finite gets the status NOT_FINITE.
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
        self._backup, self._margin, self._abstains = barrier.backup if use_backup else None, float(margin), abstains
        self._factors = math.exp(-alpha * self._system.dt), math.exp(-_RETURN_FACTOR * alpha * self._system.dt)
        self._passes = _PASSES if self._backup is None else min(_PASSES, self._system.model.linearisations)
        self._last: tuple[Any, Any] = None, None  # The errors that were last given, and their condition.

    @cached_property
    def _parts(self) -> tuple[Evaluator, Solver, tuple[object, ...], float]:
        system, evaluator = self._system, Evaluator(self._barrier)
        none = CompiledBackup(0, 0, system.control_low, system.control_high)
        shared = (
            _correct_rows,
            system.model.compiled,
            evaluator.compiled,
            self._backup.compiled if self._backup else none,
        )
        solver = Solver(self._solver_name, evaluator.compiled.size, system.n_u)
        # In microseconds a row. Code in Python gains nothing from threads.
        cost = (3 + system.n_u) * (evaluator.cost + system.model.stepper.cost) + 0.2
        return evaluator, solver, shared, 0.0 if solver.is_external else cost

    def correct(self, x: Array, nominal: Array, errors: Uncertainty, episodes: Array | None = None) -> Proposal:
        count, (evaluator, solver, shared, cost), (known, condition) = len(x), self._parts, self._last
        if errors is not known:
            margin, response = self._margin + errors.extra_margin, self._system.model.response
            reach = response.reach(errors.disturbance)
            condition = Condition(margin, *self._factors, reach, self._abstains, self._passes, response)
            self._last = errors, condition
        values = np.empty((count, evaluator.compiled.size))
        out = Proposal(np.empty(nominal.shape), np.empty(count, np.int8), np.empty(x.shape), values)
        self._system.model.run(solver.run, (*shared, condition), (contiguous(x), contiguous(nominal), out), cost)
        if evaluator.callback is not None:
            evaluator.callback.raise_pending()
        if self._backup is None:
            lower_misses(self._barrier, x, out)
        return out


def not_finite(system: System) -> BarrierError:
    return BarrierError(
        f"The barrier is NaN or inf at this state or the next. Check that {system.name}'s f, g, h and "
        "features are finite there and index no table beyond its end, and that the barrier's weights are finite."
    )
