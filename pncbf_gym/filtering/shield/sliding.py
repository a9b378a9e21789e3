"""Corrections for a barrier that has no network: a QP on the slopes of rollouts, so that an agent slides along a limit.

Each limit gives a constraint at each step of the rollout. The slopes are taken at the last command, and the new
command moves on from there. Under a backup policy that holds its command, this is a reference governor (Garone, Di
Cairano and Kolmanovsky, Automatica 2017). Actions are scaled to [-1, 1] here, and h is in units of h_scale.
"""

import math
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.barrier import RolloutBarrier
from pncbf_gym.filtering.proposal import BACKUP, CORRECTED, Request
from pncbf_gym.filtering.shield.candidates import backups_own
from pncbf_gym.filtering.shield.linearised import Linearised, courses
from pncbf_gym.filtering.shield.offer import Offer
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.reasons import reasons_in
from pncbf_gym.filtering.shield.sidesteps import sidesteps
from pncbf_gym.plans.plan import FAILED, Plan
from pncbf_gym.plans.terminal import LONG_RUN

_SLACKS = (0.003, 0.015, 0.075)  # Each try of the QP aims so much further from the limits than it must.
_RESTING_SLACK = 0.03  # Servos aim to come to rest this much further off still.
_RETREAT = 0.002  # Their commands retreat by about so much in a step to get there.
_MOST_CUTS = 4  # So often, the slopes at an answer that breaks a limit may be added to the QP.
_SHARES = (0.5, 0.8, 1.0)  # Each try after those goes this share of the way to the backup policy's action.


class _Problem(NamedTuple):
    """The QP of each env.

    Attributes:
        steps: The length of its rollouts, (N,).
        wanted, safe: The agent's action and the backup policy's, (N, n_u).
        targets: The action that the QP aims at, (N, n_u).
        bears: Which controls bear on a limit that is in danger, (N, n_u).
        highest: How high each of the model's values may be, (N, K).
        floor: How high each is under the backup policy's action. The QP never asks for less, (N, K).
    """

    model: Linearised
    steps: Array
    wanted: Array
    safe: Array
    targets: Array
    bears: Array
    highest: Array
    floor: Array

    def of(self, rows: Array) -> "_Problem":
        return _Problem(self.model.of(rows), *(np.asarray(column)[rows] for column in self[1:]))


def _is_beyond(plans: Plan, request: Request, steps: Array) -> Array:
    """Return which plans have broken a limit only after a first action and so many `steps` of the backup policy."""
    return np.asarray((plans.ending == FAILED) & (plans.steps > request.queue.shape[1] + 1 + steps))


class Sliding:
    """Offers the nearest action whose rollout stays within the limits.

    With a low `alpha` it acts before any action is refused, and keeps W = V + margin within exp(-alpha dt) W(now).
    """

    def __init__(self, barrier: RolloutBarrier, alpha: float, margin: float) -> None:
        self._system = barrier.system
        self._stopping_steps = barrier.stopping_steps
        self.robots = barrier.robots
        self._grips = barrier.backup.grips
        self._holds_command = barrier.backup.holds_command
        self._margin = math.sinh(margin)
        self._factor = math.exp(-alpha * barrier.system.dt)

    def __call__(self, planner: Planner, request: Request, *, refused: bool) -> Offer:
        """Offer a plan for each env. Unless the agent's own action has been `refused`, a plan may begin with it."""
        problem = self._problem(planner, request, refused)
        chosen, answers = self._by_qp(planner, request, problem, refused)
        # Where a few cases stand for the errors, each further try could pass by chance.
        if not planner.errors.is_certain and planner.errors.tube is None:
            return chosen
        rows = planner.refused(chosen.plans)
        if not len(rows) or not request.has_time():
            return chosen
        is_beyond = _is_beyond(chosen.plans, request, problem.steps)[rows]
        near = rows[~is_beyond]
        far = rows[is_beyond]
        if len(near):
            rest = Offer.of(chosen.plans.of(near), CORRECTED)
            rest = self._towards_backup(planner, request.of(near), problem.of(near), rest, answers[near])
            chosen = chosen.with_rows(near, rest)
        if len(far):  # These answers have put a limit off until after the rollouts for slopes, which must go further.
            request = request.of(far)._replace(danger=reasons_in(chosen.plans.of(far), self._system.h_scale))
            problem = self._problem(planner, request, refused)
            rest, answers = self._by_qp(planner, request, problem, refused)
            chosen = chosen.with_rows(far, self._towards_backup(planner, request, problem, rest, answers))
        return chosen

    def _scaled(self, u: Array) -> Array:
        return np.asarray((u - self._system.control_centre) / self._system.control_radius)

    def _steps(self, request: Request) -> Array:
        """Return the length of the rollouts for slopes: until the motion is mostly over, and the danger is past."""
        until = np.zeros(len(request.x)) if request.danger is None else np.nan_to_num(request.danger[:, 1], posinf=0.0)
        return np.asarray(np.clip(1.25 * until, self._stopping_steps, LONG_RUN), np.int64)

    def _problem(self, planner: Planner, request: Request, refused: bool) -> _Problem:
        wanted = self._scaled(request.nominal)
        safe = np.where(self._grips, wanted, self._scaled(backups_own(planner, request)))
        steps = self._steps(request)
        if not refused:
            model = Linearised.by_rollouts(planner, request, wanted, steps)
            h = np.nan_to_num(courses(planner, request, safe[:, None, None], steps.max()), nan=-1.0)
            now = h.max(axis=2, keepdims=True)
            allowed = self._factor * np.minimum(now + self._margin, 0) - self._margin
            highest = np.minimum(np.broadcast_to(allowed, h.shape), -planner.tightening).reshape(len(h), -1)
            bears = self._bearing(request, model, wanted, highest)
            return _Problem(model, steps, wanted, safe, wanted, bears, highest, h.reshape(len(h), -1))

        about = safe
        if request.pacing is not None:
            commands = request.pacing.commands[request.places]
            about = np.where(np.isnan(commands) | self._grips, safe, commands)
        model = Linearised.by_rollouts(planner, request, about, steps)
        highest = np.full(model.values.shape, -planner.tightening)
        bears = self._bearing(request, model, wanted, highest)
        targets = wanted
        if request.pacing is not None:
            aim = wanted + sidesteps(planner, request, model, wanted, bears)
            targets = np.where(bears, about + request.pacing.paces[request.places, None] * (aim - about), wanted)
        return _Problem(model, steps, wanted, safe, targets, bears, highest, model.at(safe))

    def _bearing(self, request: Request, model: Linearised, wanted: Array, highest: Array) -> Array:
        """Return which controls bear on a limit that is in danger, (N, n_u)."""
        count, _, n_u = model.slopes.shape
        n_h = self._system.n_h
        reach = model.values + np.abs(model.slopes * (wanted - model.about)[:, None]).sum(axis=2)
        in_danger = (reach > highest - _SLACKS[-1]).reshape(count, -1, n_h).any(axis=1)
        if request.danger is not None:
            in_danger[np.arange(count), request.danger[:, 0].astype(int)] = True
        moves = (model.slopes != 0).reshape(count, -1, n_h, n_u).any(axis=1)
        return np.asarray((moves & in_danger[:, :, None]).any(axis=1))

    def _offer(self, planner: Planner, request: Request, answers: Array, status: int = CORRECTED) -> Offer:
        """Offer the plans that begin with the `answers`. A control that is the agent's keeps its value bit for bit."""
        system = self._system
        actions = system.control_centre + system.control_radius * answers
        system.actions.admit(actions)
        is_unchanged = np.abs(actions - request.nominal) < 1e-6 * system.control_radius
        return Offer.of(planner.plan(request, np.where(is_unchanged, request.nominal, actions)[:, None]), status)

    def _bounds(self, problem: _Problem, slack: float) -> Array:
        """Return how high the QP lets each value be: some `slack` below what can be certified, if that is in reach.

        Servos aim further off at the end of a rollout, and ease back to there. Otherwise a quick joint could not move
        while a slow one rests against the limit. Other commands must not retreat: the agent's would pass, and so on.
        """
        reachable = np.minimum(problem.floor, problem.highest)
        if not self._holds_command:
            return np.asarray(np.maximum(problem.highest - slack, reachable))
        steps = np.arange(reachable.shape[1]) // self._system.n_h
        slacks = slack + _RESTING_SLACK * np.minimum(steps / self._stopping_steps, 1)
        retreats = _RETREAT * np.linalg.norm(problem.model.slopes, axis=2)
        return np.asarray(np.maximum(problem.highest - slacks, reachable - retreats))

    def _by_cuts(self, planner: Planner, request: Request, problem: _Problem, answers: Array) -> Array:
        """Improve the QP's `answers` where the slopes have missed a limit, by adding the slopes at each answer.

        Those at the last command show only the nearest face of a box, and nothing of the speed of a robot at rest.
        """
        first_bounds = bounds = self._bounds(problem, _SLACKS[0])
        model = problem.model
        for _ in range(_MOST_CUTS):
            seen = courses(planner, request, answers[:, None, None], problem.steps.max()).reshape(len(answers), -1)
            is_missed = np.asarray(((seen > problem.highest) & (problem.model.values > -np.inf)).any(axis=1))
            if not (is_missed.any() and request.has_time()):
                break
            cut = Linearised.by_rollouts(planner, request, answers, problem.steps)
            model = model.joined(cut, problem.safe, first_bounds)
            bounds = np.hstack([bounds, first_bounds])
            answers = np.where(is_missed[:, None], model.nearest(problem.targets, bounds), answers)
        return answers

    def _by_qp(self, planner: Planner, request: Request, problem: _Problem, refused: bool) -> tuple[Offer, Array]:
        """Solve the QP with ever more slack, until its answer is certified. Return the offer and the last answers."""
        count = len(request.x)
        answers = problem.wanted.copy()
        chosen = Offer.of(planner.nothing(count), CORRECTED)
        waiting = np.arange(count)
        for attempt, slack in enumerate(_SLACKS):
            model = problem.model.of(waiting)
            if attempt:  # The rollout of the last answer shows by how much the slopes have erred.
                last = answers[waiting]
                seen = courses(planner, request.of(waiting), last[:, None, None], problem.steps.max())
                values = np.fmax(seen.reshape(len(last), -1), model.at(last))
                model = Linearised(last, np.where(model.values > -np.inf, values, -np.inf), model.slopes)
            found = model.nearest(problem.targets[waiting], self._bounds(problem, slack)[waiting])
            if self._holds_command and refused and not attempt:
                found = self._by_cuts(planner, request, problem, found)
            is_untried = not (refused or attempt)  # Then even the agent's own action is new.
            is_new = (found != answers[waiting]).any(axis=1) | is_untried
            answers[waiting] = found
            rows = waiting[is_new]
            if len(rows):
                chosen = chosen.with_rows(rows, self._offer(planner, request.of(rows), answers[rows]))
            waiting = planner.refused(chosen.plans)
            if planner.errors.is_certain:
                waiting = waiting[~_is_beyond(chosen.plans, request, problem.steps)[waiting]]
            if not (len(waiting) and len(rows) and request.has_time()):
                break
        return chosen, answers

    def _towards_backup(
        self, planner: Planner, request: Request, problem: _Problem, chosen: Offer, answers: Array
    ) -> Offer:
        """Where no answer was certified, move the controls that bear on the danger towards the backup policy's."""
        for share in _SHARES:
            rows = planner.refused(chosen.plans)
            if not (len(rows) and request.has_time()):
                break
            moves = problem.bears | ~problem.bears.any(axis=1, keepdims=True)
            if share == 1:  # The backup policy's whole action is a later candidate of the shield.
                rows = rows[~(moves[rows] | self._grips).all(axis=1)]
            if len(rows):
                blends = np.where(moves, answers + share * (problem.safe - answers), problem.wanted)
                status = BACKUP if share == 1 else CORRECTED
                chosen = chosen.with_rows(rows, self._offer(planner, request.of(rows), blends[rows], status))
        return chosen
