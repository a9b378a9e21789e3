"""Corrections for a barrier that has no network: a QP on the slopes of rollouts, so that an agent slides along a limit.

Each limit gives a constraint at each step of the rollout. Where the QP's answer is refused, the slopes near that answer
are added as a cut. Under a backup policy that holds its command, this is a reference governor (Garone, Di Cairano and
Kolmanovsky, Automatica 2017). Actions are scaled to [-1, 1] here, and h is in units of h_scale.
"""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.barrier import RolloutBarrier
from pncbf_gym.filtering.proposal import CORRECTED, Request
from pncbf_gym.filtering.shield.candidates import backups_own
from pncbf_gym.filtering.shield.linearised import Linearised, courses
from pncbf_gym.filtering.shield.offer import Offer
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.projection import RECOIL, Projection
from pncbf_gym.filtering.shield.reasons import reasons_in
from pncbf_gym.filtering.shield.sidesteps import sidesteps
from pncbf_gym.plans.plan import FAILED
from pncbf_gym.plans.terminal import LONG_RUN

_SLACKS = (0.0, 0.0, 0.003, 0.012, 0.07)  # Each try of the QP aims so much further from the limits.
_SHARES = (0.5, 0.8, 1.0)  # Each try after those goes this share of the way to the backup policy's action.


def _between(start: Array, end: Array, share: Array | float) -> Array:
    """Return actions about this `share` of the way from `start` to `end`.

    Each control goes a slightly different share. Otherwise a robot that is pushed straight into a corner would have
    its slopes taken on the kink between two faces, where they show neither.
    """
    return np.asarray(start + share ** np.linspace(1.0, 1.2, start.shape[1]) * (end - start))


class Sliding:
    """Offers the nearest action whose rollout stays within the limits.

    With a low `alpha` it acts before any action is refused, and keeps W = V + margin within exp(-alpha dt) W(now).
    """

    def __init__(self, barrier: RolloutBarrier, alpha: float, margin: float) -> None:
        self._system = barrier.system
        self._stopping_steps = barrier.stopping_steps
        self._backup = barrier.backup
        self._margin = math.sinh(margin)
        self._factor = math.exp(-alpha * barrier.system.dt)
        # Slopes are taken at these shares of the way from the last command to the agent's action, and then to each
        # answer that is refused. A servo's target may lie far beyond an obstacle, so its slopes begin where it is. The
        # last torque or velocity lies on the kink of any corner, and the agent's own may saturate the motors.
        is_servo = barrier.backup.positions
        self._first_share = np.where(is_servo, 0.0, 0.5)
        self._cut_shares: tuple[Array | float, ...] = (np.where(is_servo, 1.0, 0.5), 1.0, 0.9, 1.0)

    def __call__(self, planner: Planner, request: Request, *, refused: bool) -> Offer:
        """Offer a plan for each env. Unless the agent's own action has been `refused`, a plan may begin with it."""
        if refused:
            problem = self._after_refusal(planner, request)
            return self._by_cuts(planner, request, problem, self._targets(planner, request, problem), problem.wanted)
        problem = self._before_refusal(planner, request)
        return self._by_cuts(planner, request, problem, problem.wanted, tried=np.full(problem.wanted.shape, np.nan))

    def _steps(self, request: Request) -> Array:
        """Return the length of the rollouts for slopes: until the motion is mostly over, and the danger is past."""
        until = np.zeros(len(request.x)) if request.danger is None else np.nan_to_num(request.danger[:, 1], posinf=0.0)
        return np.asarray(np.clip(1.25 * until, self._stopping_steps, LONG_RUN), np.int64)

    def _wanted_and_safe(self, planner: Planner, request: Request) -> tuple[Array, Array]:
        """Return the agent's action, and the backup policy's with the agent's grips."""
        actions = self._system.actions
        wanted = actions.scaled(request.nominal)
        return wanted, np.where(self._backup.grips, wanted, actions.scaled(backups_own(planner, request)))

    def _before_refusal(self, planner: Planner, request: Request) -> Projection:
        """Return the QP of the barrier's condition, which the agent's action may well meet."""
        wanted, safe = self._wanted_and_safe(planner, request)
        steps = self._steps(request)
        course = Linearised.by_rollouts(planner, request, wanted, steps)
        floor = np.nan_to_num(courses(planner, request, safe[:, None, None], steps.max())[:, 0], nan=-1.0)
        allowed = self._factor * np.minimum(floor.max(axis=1) + self._margin, 0) - self._margin
        highest = np.minimum(allowed, -planner.tightening)
        floor = np.minimum(floor, highest[:, None])
        return Projection(wanted, safe, wanted, highest, np.zeros(highest.shape), course, floor, course.steps())

    def _after_refusal(self, planner: Planner, request: Request) -> Projection:
        """Return the QP for an action that has been refused. It moves on from the last command and the last plan."""
        wanted, safe = self._wanted_and_safe(planner, request)
        last = safe
        if request.pacing is not None:
            commands = request.pacing.commands[request.places]
            last = np.where(np.isnan(commands) | self._backup.grips, safe, commands)
        highest = np.full((len(wanted), self._system.n_h), -planner.tightening)
        gaps = np.zeros(highest.shape)
        if not self._backup.holds_command:
            safe = np.clip(safe - RECOIL * (wanted - safe), -1, 1)
            gaps = np.maximum(highest - self._last_peaks(request), 0.0)
        about = _between(last, wanted, self._first_share)
        course = Linearised.by_rollouts(planner, request, about, self._steps(request))
        floor = np.minimum(course.at(safe), (highest - gaps)[:, None])
        return Projection(wanted, safe, last, highest, gaps, course, floor, course.steps())

    def _last_peaks(self, request: Request) -> Array:
        """Return how high each h rose in each env's last certified plan, or 0 if there is none, (N, n_h)."""
        if request.stored is None:
            return np.zeros((len(request.x), self._system.n_h))
        is_certified = request.stored.ending[request.places] != FAILED
        return np.where(is_certified[:, None], request.stored.peaks[request.places], 0.0) / self._system.h_scale

    def _targets(self, planner: Planner, request: Request, problem: Projection) -> Array:
        """Return the actions that the QP aims at: the agent's, with any sidestep, and at the pace of the servos."""
        if request.pacing is None:
            return problem.wanted
        bears = problem.bearing(request.danger)
        aims = problem.wanted + sidesteps(planner, request, problem)
        paced = problem.last + request.pacing.paces[request.places, None] * (aims - problem.last)
        return np.where(bears & self._backup.positions, paced, aims)

    def _solve(self, problem: Projection, targets: Array, slack: float) -> Array:
        """Return the QP's answers, with some extra `slack`."""
        if self._backup.holds_command:
            return problem.for_servos(targets, slack, self._stopping_steps)
        return problem.cushioned(targets, slack)

    def _offer(self, planner: Planner, request: Request, answers: Array) -> Offer:
        """Offer the plans that begin with the `answers`. A control that is the agent's keeps its value bit for bit."""
        system = self._system
        actions = system.actions.unscaled(answers)
        system.actions.admit(actions)
        is_unchanged = np.abs(actions - request.nominal) < 1e-6 * system.control_radius
        return Offer.of(planner.plan(request, np.where(is_unchanged, request.nominal, actions)[:, None]), CORRECTED)

    def _by_cuts(
        self, planner: Planner, request: Request, problem: Projection, targets: Array, tried: Array, cuts: int = 0
    ) -> Offer:
        """Offer the QP's answers after so many `cuts`. Where one is refused, add a cut near it, and try again.

        The actions that were last `tried` have been refused, so they are not rolled out again.
        """
        answers = self._solve(problem, targets, _SLACKS[cuts])
        chosen = Offer.of(planner.nothing(len(answers)), CORRECTED)
        danger = np.zeros((len(answers), 2)) if request.danger is None else request.danger.copy()
        new = np.flatnonzero((answers != tried).any(axis=1))
        if len(new):
            offer = self._offer(planner, request.of(new), answers[new])
            chosen = chosen.with_rows(new, offer)
            danger[new] = reasons_in(offer.plans, self._system.h_scale)
        rows = planner.refused(chosen.plans)
        if not (len(rows) and request.has_time()):
            return chosen

        request = request._replace(danger=danger).of(rows)
        problem = problem.of(rows)
        answers = answers[rows]
        if cuts == len(self._cut_shares):
            return chosen.with_rows(rows, self._towards_backup(planner, request, problem, answers))
        about = _between(problem.last, answers, self._cut_shares[cuts])
        problem = problem.with_cut(Linearised.by_rollouts(planner, request, about, self._steps(request)))
        return chosen.with_rows(rows, self._by_cuts(planner, request, problem, targets[rows], answers, cuts + 1))

    def _towards_backup(self, planner: Planner, request: Request, problem: Projection, answers: Array) -> Offer:
        """Move the controls that bear on the danger from some refused `answers` towards the backup policy's."""
        chosen = Offer.of(planner.nothing(len(answers)), CORRECTED)
        # Where a few cases stand for the errors, each further try could pass by chance.
        if not planner.errors.is_certain and planner.errors.tube is None:
            return chosen
        bears = problem.bearing(request.danger)
        moves = bears | ~bears.any(axis=1, keepdims=True)
        for share in _SHARES:
            rows = planner.refused(chosen.plans)
            if len(rows) and request.has_time():
                blends = np.where(moves, answers + share * (problem.safe - answers), problem.wanted)
                chosen = chosen.with_rows(rows, self._offer(planner, request.of(rows), blends[rows]))
        return chosen
