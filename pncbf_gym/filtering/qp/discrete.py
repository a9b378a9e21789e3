"""The discrete-time CBF-QP: the action nearest to the agent's that keeps the barrier from rising too fast.

The barrier's next value is not linear in the action. So the condition is linearised about the agent's action, the QP
is solved, and its answer is checked by a step of the model. If the answer fails, that is repeated about the answer.
"""

import math
from functools import cached_property
from typing import NamedTuple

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
from pncbf_gym.filtering.qp.condition import Condition, highest_allowed, is_disturbed, is_met, worst_rise
from pncbf_gym.filtering.qp.effects import Controls, command_for, effect_of, write_action
from pncbf_gym.filtering.qp.nearest_miss import lower_misses
from pncbf_gym.filtering.qp.solvers import CompiledSolver, Solver, solve
from pncbf_gym.models.model import CompiledModel
from pncbf_gym.models.system import System

# Outside the safe set, the condition asks for a return this many times faster than alpha.
_RETURN_FACTOR = 10.0
# One action gets at most this many QPs. The chosen solver takes the first, and the far faster compiled one the rest.
_MOST_SOLVES = 3
# This is the status of a row at which the barrier is NaN or inf.
NOT_FINITE = -1


class _Setting(NamedTuple):
    """What the kernel needs besides the states and the actions.

    Attributes:
        backup: The address of the backup policy's program, or 0 if there is none.
        backup_weights: The address of that program's weights.
        most_solves: The most QPs to solve for one action.
    """

    model: CompiledModel
    barrier: CompiledBarrier
    controls: Controls
    condition: Condition
    backup: int
    backup_weights: int
    most_solves: int


class _Probes(NamedTuple):
    """Scratch rows: states and actions to try, the states that they lead to, and the barrier's outputs there."""

    x: Array
    u: Array
    after: Array
    values: Array


class _Problem(NamedTuple):
    """The QP: minimise |answer - target|² subject to slopes · answer <= bounds. Its unknowns are effects."""

    slopes: Array
    bounds: Array
    target: Array
    answer: Array


@inner
def _copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def _is_finite(values: Array) -> bool:
    total = 0.0
    for value in values:
        total += value
    return math.isfinite(total)


@inner
def _nudge(effect: float) -> float:
    """Return the step of a finite difference. As in `slopes_by_control`, it points to the middle of the range."""
    return -NUDGE if effect > 0 else NUDGE


@inner
def _evaluate(setting: _Setting, count: int, probes: _Probes) -> None:
    """Step the model from the first `count` probes, and evaluate the barrier where that leads."""
    call(setting.model.step, count, probes.x, probes.u, 0, probes.after)
    call(setting.barrier.values, count, probes.after, probes.after, setting.barrier.parameters, probes.values)


@inner
def _predict(setting: _Setting, x: Array, rows: Array, probes: _Probes, out: Proposal) -> None:
    """Write the next states and the barrier's values there, for the actions that `out` has in some `rows`."""
    for k, row in enumerate(rows):
        _copy(x[row], probes.x[k])
        _copy(out.action[row], probes.u[k])
    _evaluate(setting, len(rows), probes)
    for k, row in enumerate(rows):
        _copy(probes.after[k], out.after[row])
        _copy(probes.values[k], out.values[row])
        for i in range(setting.barrier.size):
            if math.isnan(out.values[row, i]):
                out.values[row, i] = np.inf


@inner
def _keep_unmet(
    condition: Condition, now: Array, rows: Array, is_corrected: bool, no_slopes: Array, out: Proposal
) -> int:
    """Move to the front of `rows` those whose actions are not known to meet the condition, and return their count.

    Every row is given the status that it keeps if its action turns out to meet the condition.
    """
    kept = 0
    for row in rows:
        if not _is_finite(now[row]):
            out.status[row] = NOT_FINITE
            continue
        out.status[row] = CORRECTED if is_corrected else PASSED
        is_outside_data = now[row, -1] > 0
        if condition.needs_data and is_outside_data:
            continue
        if is_disturbed(condition) or not is_met(condition, now[row], out.values[row], no_slopes, is_corrected):
            rows[kept] = row
            kept += 1
    return kept


@inner
def _evaluate_nudged(setting: _Setting, x: Array, u: Array, rows: Array, probes: _Probes) -> None:
    """Evaluate the barrier one step on with each control nudged in turn. Each of the `rows` takes n_u probes."""
    n_u = u.shape[1]
    for k, row in enumerate(rows):
        for j in range(n_u):
            probe = k * n_u + j
            _copy(x[row], probes.x[probe])
            _copy(u[row], probes.u[probe])
            effect = effect_of(setting.controls, u[row, j], j)
            probes.u[probe, j] = command_for(setting.controls, effect + _nudge(effect), j)
    _evaluate(setting, len(rows) * n_u, probes)


@inner
def _linearise(setting: _Setting, now: Array, u: Array, values: Array, nudged: Array, problem: _Problem) -> None:
    """Write the condition, linearised about the action u, as the constraints of the QP.

    The barrier has the values `now` at the state, `values` after u, and `nudged[j]` after u with control j nudged.
    """
    for i in range(len(values)):
        problem.bounds[i] = highest_allowed(setting.condition, now[i], False) - values[i]
    for j in range(len(u)):
        effect = effect_of(setting.controls, u[j], j)
        for i in range(len(values)):
            problem.slopes[i, j] = (nudged[j, i] - values[i]) / _nudge(effect)
            problem.bounds[i] += problem.slopes[i, j] * effect
    for i in range(len(values)):
        problem.bounds[i] -= worst_rise(setting.condition, problem.slopes[i])


@inner
def _solve_for(
    solver: CompiledSolver, setting: _Setting, is_first: bool, problem: _Problem, nominal: Array, work: active_set.Work
) -> bool:
    """Solve the QP for the effects nearest to those of the agent's action. Return whether to try its answer.

    With no backup policy, even an answer that misses the constraints is the best there is.
    """
    for j in range(len(nominal)):
        problem.target[j] = effect_of(setting.controls, nominal[j], j)
    is_solved = solve(solver, is_first, problem.slopes, problem.bounds, problem.target, problem.answer, work)
    return is_solved or not setting.backup


@inner
def _give_up(setting: _Setting, x: Array, row: int, status: int, out: Proposal) -> None:
    """Let the backup policy act in one row. If there is none, the row keeps its action and gets the `status`."""
    if setting.backup:
        call(setting.backup, 1, x[row], x[row], setting.backup_weights, out.action[row])
        out.status[row] = BACKUP
    else:
        out.status[row] = status


@hot_kernel
def _correct_rows(solver: CompiledSolver, setting: _Setting, x: Array, nominal: Array, out: Proposal) -> None:
    """Fill `out` with the corrections of the actions `nominal` at the states x."""
    condition = setting.condition
    count, n_x = x.shape
    n_u = setting.model.n_u
    n_b = setting.barrier.size
    size = count * n_u
    probes = _Probes(np.empty((size, n_x)), np.empty((size, n_u)), np.empty((size, n_x)), np.empty((size, n_b + 1)))
    problem = _Problem(np.empty((n_b, n_u)), np.empty(n_b), np.empty(n_u), np.empty(n_u))
    work = active_set.workspace(n_b, n_u)
    no_slopes = np.empty((n_b, 0))
    now = np.empty((count, n_b + 1))
    call(setting.barrier.values, count, x, x, setting.barrier.parameters, now)

    # The first `count` entries of `pending` are the rows whose latest action has yet to be checked.
    pending = np.arange(count)
    for row in range(count):
        _copy(nominal[row], out.action[row])
    for solves in range(setting.most_solves + 1):
        is_corrected = solves > 0
        is_last = solves == setting.most_solves
        _predict(setting, x, pending[:count], probes, out)
        unmet = pending[: _keep_unmet(condition, now, pending[:count], is_corrected, no_slopes, out)]
        if is_last and not is_disturbed(condition):
            for row in unmet:
                _give_up(setting, x, row, BEST_EFFORT, out)
            break

        _evaluate_nudged(setting, x, out.action, unmet, probes)
        count = 0
        for k, row in enumerate(unmet):
            _linearise(setting, now[row], out.action[row], out.values[row], probes.values[k * n_u :], problem)
            if is_met(condition, now[row], out.values[row], problem.slopes, is_corrected):
                continue
            if not _is_finite(problem.bounds):
                _give_up(setting, x, row, NOT_FINITE, out)
            elif not is_last and _solve_for(solver, setting, not is_corrected, problem, nominal[row], work):
                write_action(setting.controls, problem.answer, out.action[row])
                pending[count] = row
                count += 1
            else:
                _give_up(setting, x, row, BEST_EFFORT, out)
        if not count:
            break

    count = 0
    for row in range(len(x)):
        if out.status[row] == BACKUP:
            pending[count] = row
            count += 1
    _predict(setting, x, pending[:count], probes, out)


class BarrierQp(Transient):
    """Corrects actions so that W = B + margin keeps W(next) <= exp(-alpha dt) W(now).

    Where no action meets that condition, the barrier's backup policy acts: if B were its exact value function, its
    action would meet it. Where there is no backup policy, a search finds the action that leaves the barrier lowest.
    A row at which the barrier is not finite gets the status NOT_FINITE.

    Args:
        solver: "compiled", or the name of a solver of qpsolvers.
        use_backup: Whether the barrier's backup policy may act.
        abstains: Whether to let any action pass at a state outside the barrier's training data.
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
        self._barrier = barrier
        self._system = barrier.system
        self._solver_name = solver
        self._alpha = alpha
        self._margin = float(margin)
        self._backup = barrier.backup if use_backup else None
        self._abstains = abstains

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._barrier)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._solver_name, self._evaluator.compiled.size, self._system.n_u)

    @cached_property
    def _cost(self) -> float:
        """The rough microseconds of one row, by which a batch is spread over threads. With 0 it never is."""
        if self._solver.is_external:  # Code in Python gains nothing from threads.
            return 0.0
        return (3 + self._system.n_u) * (self._evaluator.cost + self._system.model.stepper.cost) + 0.2

    @cached_property
    def _latest(self) -> dict[Uncertainty, _Setting]:
        """The setting for the errors that were last given. They seldom change from one step to the next."""
        return {}

    def _setting_for(self, errors: Uncertainty) -> _Setting:
        system = self._system
        model = system.model
        condition = Condition(
            margin=self._margin + errors.extra_margin,
            decay_inside=math.exp(-self._alpha * system.dt),
            decay_outside=math.exp(-_RETURN_FACTOR * self._alpha * system.dt),
            disturbance=model.response.reach(errors.disturbance),
            needs_data=self._abstains,
        )
        controls = Controls(system.control_low, system.control_high, model.response)
        setting = _Setting(model.compiled, self._evaluator.compiled, controls, condition, 0, 0, _MOST_SOLVES)
        if self._backup is None:
            return setting
        return setting._replace(
            backup=self._backup.compiled.act,
            backup_weights=self._backup.compiled.parameters,
            most_solves=min(_MOST_SOLVES, model.linearisations),
        )

    def correct(self, x: Array, nominal: Array, errors: Uncertainty, episodes: Array | None = None) -> Proposal:
        """Return the actions nearest to `nominal` (N, n_u) that meet the condition at the states x (N, n_x)."""
        setting = self._latest.get(errors)
        if setting is None:
            self._latest.clear()
            setting = self._latest[errors] = self._setting_for(errors)
        values = np.empty((len(x), setting.barrier.size))
        out = Proposal(np.empty(nominal.shape), np.empty(len(x), np.int8), np.empty(x.shape), values)
        rows = (contiguous(x), contiguous(nominal), out)
        self._system.model.run(self._solver.run, (_correct_rows, setting), rows, self._cost)
        if self._evaluator.callback is not None:
            self._evaluator.callback.raise_pending()
        if self._backup is None:
            lower_misses(self._barrier, x, out)
        return out


def not_finite(system: System) -> BarrierError:
    """Return the error to raise where a barrier has no finite value."""
    return BarrierError(
        f"The barrier is NaN or inf at this state or the next. Check that {system.name}'s f, g, h and "
        "features are finite there and index no table beyond its end, and that the barrier's weights are finite."
    )
