"""Corrections for a barrier that has no network: a QP on the slopes of rollouts, so that an agent slides along a limit.

Each limit gives a constraint at each step of the rollout. The slopes are taken at the last command, and the new
command moves on from there. Under a backup policy that holds its command, this is a reference governor (Garone, Di
Cairano and Kolmanovsky, Automatica 2017).
"""

import math
from dataclasses import dataclass

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.barrier import RolloutBarrier
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.filtering.proposal import BACKUP, CORRECTED, Request
from pncbf_gym.filtering.qp import active_set
from pncbf_gym.filtering.shield.candidates import Offer, backups_own
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.plans.backup import after_steps

_NUDGE = 0.01  # In half-ranges: the step of the differences.
_SLACKS = (0.003, 0.015, 0.075)  # In h_scale: how much further from the limits than it must each try aims.
_SHARES = (0.5, 0.8, 1.0)  # Of the way from the last try to the backup policy's action.
_MOST_ROWS = 12  # The most constraints in one QP.
_MOST_STEPS = 200  # Of a rollout that is only for slopes.
_NO_BEARING = 1e-6  # In h_scale for a half-range: a slope that is only rounding.


@hot_kernel
def _solve(values: Array, slopes: Array, about: Array, bounds: Array, targets: Array, answers: Array) -> None:
    """For each env, write the action nearest to its target at which `values + slopes @ (action - about) <= bounds`.

    The values are (N, K), and the slopes (N, K, n_u). The constraint that is broken most is added until none is.
    """
    count, size, n_u = slopes.shape
    rows = np.empty((_MOST_ROWS, n_u))
    limits = np.empty(_MOST_ROWS)
    work = active_set.workspace(_MOST_ROWS, n_u)
    for n in range(count):
        for j in range(n_u):
            answers[n, j] = targets[n, j]
        for used in range(_MOST_ROWS):
            worst = -1
            highest = 1e-6
            for k in range(size):
                excess = values[n, k] - bounds[n, k]
                for j in range(n_u):
                    excess += slopes[n, k, j] * (answers[n, j] - about[n, j])
                if excess > highest:
                    worst = k
                    highest = excess
            if worst < 0:
                break
            limits[used] = bounds[n, worst] - values[n, worst]
            for j in range(n_u):
                rows[used, j] = slopes[n, worst, j]
                limits[used] += slopes[n, worst, j] * about[n, j]
            if not active_set.solve(rows[: used + 1], limits[: used + 1], targets[n], answers[n], work):
                break


@dataclass
class _Linearised:
    """h / h_scale at each step of some envs' rollouts is about `values + slopes @ (action - about)`."""

    about: Array
    values: Array
    slopes: Array

    def at(self, actions: Array) -> Array:
        return np.asarray(self.values + (self.slopes @ (actions - self.about)[:, :, None])[:, :, 0])

    def of(self, rows: Array) -> "_Linearised":
        return _Linearised(self.about[rows], self.values[rows], self.slopes[rows])


class Sliding:
    """Offers the nearest action whose rollout stays within the limits.

    With a low `alpha` it acts before any action is refused, and keeps W = V + margin within exp(-alpha dt) W(now).
    """

    def __init__(self, barrier: RolloutBarrier, alpha: float, margin: float) -> None:
        self._system = barrier.system
        self._barrier = barrier
        self._margin = math.sinh(margin)
        self._factor = math.exp(-alpha * barrier.system.dt)
        self._free = np.flatnonzero(~barrier.backup.grips)

    def _scaled(self, u: Array) -> Array:
        return np.asarray((u - self._system.control_centre) / self._system.control_radius)

    def _courses(self, planner: Planner, request: Request, actions: Array, steps: int) -> Array:
        """Return h / h_scale after each of the `actions` (N, K, n_u) and in the `steps` that follow, (N, K, ...)."""
        system = self._system
        delay = request.queue.shape[1]
        u = system.control_centre + system.control_radius * actions.reshape(-1, 1, system.n_u)
        h = np.full((len(u), delay + 2 + steps, system.n_h), np.nan)
        planner.roll_out(request.repeated(actions.shape[1]), u, after_steps(system, steps, np.inf), course=h)
        return np.asarray(h[:, delay + 1 :] / system.h_scale).reshape(*actions.shape[:2], -1)

    def _linearised(self, planner: Planner, request: Request, about: Array, steps: int) -> _Linearised:
        free = self._free
        nudges = np.where(about[:, free] > 0, -_NUDGE, _NUDGE)
        tried = about[:, None].repeat(1 + len(free), axis=1)
        tried[:, 1 + np.arange(len(free)), free] += nudges
        courses = self._courses(planner, request, tried, steps)
        slopes = np.zeros((len(about), courses.shape[2], self._system.n_u))
        with np.errstate(invalid="ignore"):
            slopes[:, :, free] = ((courses[:, 1:] - courses[:, :1]) / nudges[:, :, None]).swapaxes(1, 2)
        slopes[~(np.abs(slopes) > _NO_BEARING) | np.isinf(slopes)] = 0.0
        return _Linearised(about, np.where(np.isfinite(courses[:, 0]), courses[:, 0], -1.0), slopes)

    def _steps(self, request: Request) -> int:
        """Return the length of the rollouts for slopes: until the motion is mostly over, and the danger is past."""
        danger = np.empty(0) if request.danger is None else request.danger[np.isfinite(request.danger[:, 1]), 1]
        return int(min(max(self._barrier.stopping_steps, 1.25 * danger.max(initial=0)), _MOST_STEPS))

    def _offer(self, planner: Planner, request: Request, answers: Array, status: int = CORRECTED) -> Offer:
        system = self._system
        actions = system.control_centre + system.control_radius * answers
        system.actions.admit(actions)
        is_unchanged = np.abs(actions - request.nominal) < 1e-6 * system.control_radius
        return Offer.of(planner.plan(request, np.where(is_unchanged, request.nominal, actions)[:, None]), status)

    def __call__(self, planner: Planner, request: Request, *, refused: bool) -> Offer:
        """Offer a plan for each env. `refused` says that the agent's own action has been."""
        count = len(request.x)
        wanted = self._scaled(request.nominal)
        safe = wanted.copy()
        safe[:, self._free] = self._scaled(backups_own(planner, request))[:, self._free]
        about = safe.copy() if refused else wanted.copy()
        paces = np.ones((count, 1))
        if refused and request.last is not None:
            commands = self._scaled(request.last[:, :-1])
            about = np.where(np.isnan(commands) | self._barrier.backup.grips, about, commands)
            paces = request.last[:, -1:]

        steps = self._steps(request)
        model = self._linearised(planner, request, about, steps)
        # What the backup policy itself comes to is allowed, however near the limit that is.
        floor = model.at(safe)
        highest = np.full(floor.shape, -planner.tightening)
        if not refused:
            floor = np.nan_to_num(self._courses(planner, request, safe[:, None], steps)[:, 0], nan=-1.0)
            now = floor.reshape(count, -1, self._system.n_h).max(axis=1, keepdims=True)
            bound = self._factor * np.minimum(now + self._margin, 0) - self._margin
            highest = np.minimum(highest, bound.repeat(steps + 1, axis=1).reshape(count, -1))
        bears = self._bearing(request, model, wanted, highest)
        targets = np.where(bears & refused, about + paces * (wanted - about), wanted)
        answers = wanted.copy()
        chosen = Offer.of(planner.nothing(count), CORRECTED)
        waiting = np.arange(count)

        for attempt, slack in enumerate(_SLACKS):
            part = model.of(waiting)
            if attempt:  # The rollout of the last answer shows by how much the slopes have erred.
                seen = self._courses(planner, request.of(waiting), answers[waiting, None], steps)[:, 0]
                part = _Linearised(answers[waiting], np.fmax(seen, part.at(answers[waiting])), part.slopes)
            found = np.empty((len(waiting), self._system.n_u))
            bounds = np.maximum(highest[waiting] - slack, np.minimum(floor[waiting], highest[waiting]))
            with np.errstate(all="ignore"):
                _solve(part.values, part.slopes, part.about, bounds, targets[waiting], found)
            found = np.nan_to_num(found).clip(-1, 1)
            is_new = (found != answers[waiting]).any(axis=1) | (not (refused or attempt))
            answers[waiting] = found
            rows = waiting[is_new]
            if len(rows):
                chosen = chosen.with_rows(rows, self._offer(planner, request.of(rows), answers[rows]))
            waiting = planner.refused(chosen.plans)
            if not (len(waiting) and len(rows) and request.has_time()):
                break

        # Only the controls that bear on the danger go over to the backup policy.
        tried = answers.copy()
        for share in _SHARES if planner.errors.is_certain else ():  # Otherwise each try would be one of its luck.
            rows = (
                waiting[bears[waiting].any(axis=1) & ~bears[waiting][:, self._free].all(axis=1)]
                if share == 1
                else waiting
            )
            if len(rows) and request.has_time():
                moves = bears[rows] | ~bears[rows].any(axis=1, keepdims=True)
                answers[rows] = np.where(moves, tried[rows] + share * (safe[rows] - tried[rows]), wanted[rows])
                status = BACKUP if share == 1 else CORRECTED
                chosen = chosen.with_rows(rows, self._offer(planner, request.of(rows), answers[rows], status))
                waiting = planner.refused(chosen.plans)
        return chosen

    def _bearing(self, request: Request, model: _Linearised, wanted: Array, highest: Array) -> Array:
        """Return which controls bear on a limit that is in danger, (N, n_u)."""
        count, _, n_u = model.slopes.shape
        n_h = self._system.n_h
        reach = model.values + np.abs(model.slopes * (wanted - model.about)[:, None]).sum(axis=2)
        in_danger = (reach > highest - _SLACKS[-1]).reshape(count, -1, n_h).any(axis=1)
        if request.danger is not None:
            in_danger[np.arange(count), request.danger[:, 0].astype(int)] = True
        moves = (model.slopes != 0).reshape(count, -1, n_h, n_u).any(axis=1)
        return np.asarray((moves & in_danger[:, :, None]).any(axis=1))
