"""Corrections for a barrier that has no network: a QP on the slopes of rollouts, so that an agent slides along a limit.

Each limit gives a constraint at each step of the rollout. Where the QP's answer is refused, the slopes near that answer
are added as a cut. Under a backup policy that holds its command, this is a reference governor (Garone, Di Cairano and
Kolmanovsky, Automatica 2017). Actions are scaled to [-1, 1] here, and h is in units of h_scale.
"""

import math
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.barrier import RolloutBarrier
from pncbf_gym.filtering.proposal import CORRECTED, Request
from pncbf_gym.filtering.shield.candidates import agents_action, backups_own
from pncbf_gym.filtering.shield.linearised import Linearised
from pncbf_gym.filtering.shield.offer import Offer
from pncbf_gym.filtering.shield.pacing import Pacing
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.projection import Projection
from pncbf_gym.filtering.shield.reasons import reasons_in
from pncbf_gym.filtering.shield.sidesteps import seek_ways_round, step_aside
from pncbf_gym.plans.plan import FAILED
from pncbf_gym.plans.terminal import LONG_RUN

_RECOIL = 0.1  # A torque or a velocity may brake harder than the backup policy, by this share of the agent's push.
_ALIKE = 0.005  # Two answers are alike if they differ by less than this share of the correction.
_SAME = 1e-3  # A cut that moves the answer by less than this was not needed.
_BACKUP_BLENDS = (0.5, 0.8, 1.0)  # Once the cuts have failed, each try goes this share of the way to the fallback.


class _Try(NamedTuple):
    """One solution of the QP.

    Attributes:
        servo_share, other_share: Where new slopes are taken, for position servos and for other controls. Each is a
            share of the way from the last command to the action that was last refused.
        extra: The clearance that is added to the QP's own.
    """

    servo_share: float
    other_share: float
    extra: float


# A servo's target may lie far beyond an obstacle, so its first slopes are those at its last command. Those of other
# controls are taken halfway, since the last command sits on the kink of a corner, and the agent's may saturate a motor.
_TRIES = (_Try(0.0, 0.5, 0.0), _Try(1.0, 0.5, 0.0), _Try(0.9, 0.9, 0.012), _Try(1.0, 1.0, 0.07))


class Sliding:
    """Offers the nearest action whose rollout stays within the limits.

    With a low `alpha` it acts before any action is refused. It then keeps V + margin below exp(-alpha dt) times its
    present value, where V is the highest h in the backup policy's rollout.
    """

    def __init__(self, barrier: RolloutBarrier, alpha: float, margin: float) -> None:
        self._system = barrier.system
        self._stopping_steps = barrier.stopping_steps
        self._backup = barrier.backup
        self._margin = math.sinh(margin)
        self._factor = math.exp(-alpha * barrier.system.dt)

    def __call__(self, planner: Planner, request: Request, *, refused: bool) -> Offer:
        """Offer a plan for each env. Unless the agent's own action has been `refused`, a plan may begin with it."""
        if refused:
            allowed = np.full((len(request.x), self._system.n_h), np.inf)
            return self._corrected(planner, request, allowed, tried=self._system.actions.scaled(request.nominal))

        own = agents_action(planner, request)
        allowed = self._allowed_by_alpha(planner, request)
        is_too_fast = (own.plans.peaks / self._system.h_scale > allowed).any(axis=1)
        rows = np.union1d(planner.refused(own.plans), np.flatnonzero(is_too_fast))
        if not len(rows):
            return own
        request = request._replace(danger=own.reasons).of(rows)
        untried = np.full(request.nominal.shape, np.nan)
        return own.with_rows(rows, self._corrected(planner, request, allowed[rows], tried=untried))

    def _corrected(self, planner: Planner, request: Request, allowed: Array, tried: Array) -> Offer:
        """Offer a correction for each env. `allowed` is as in a `Projection`, and `tried` as in `_by_cuts`.

        An env that needed a cut in its last step begins with one. Otherwise a correction would use up its clearance
        from the second face of a corner in one step, and win it back in the next.
        """
        problem = self._projection(planner, request, allowed)
        if request.pacing is None:
            return self._by_cuts(planner, request, problem, problem.nominal, tried, cuts=0)
        targets = self._targets(planner, request, problem, request.pacing)
        uncut = self._solve(problem, targets, 0.0)
        chosen = Offer.of(planner.nothing(len(targets)), CORRECTED)
        for cuts in (0, 1):
            rows = np.flatnonzero(request.pacing.in_corner[request.places] == cuts)
            if len(rows):
                own = request.of(rows)
                part = problem.of(rows)
                if cuts:
                    part = self._with_cut(planner, own, part, uncut[rows], cuts)
                chosen = chosen.with_rows(rows, self._by_cuts(planner, own, part, targets[rows], tried[rows], cuts))
        actions = chosen.plans.actions[:, request.queue.shape[1]]
        sent = np.where(chosen.plans.ending[:, None] == FAILED, request.nominal, actions)
        is_moved = np.abs(self._system.actions.scaled(sent) - uncut) > _SAME
        request.pacing.in_corner[request.places] = is_moved.any(axis=1)
        return chosen

    def _allowed_by_alpha(self, planner: Planner, request: Request) -> Array:
        """Return how high the barrier's condition lets each h rise in the next plan, (N, n_h)."""
        values = planner.plan(request, backups_own(planner, request)[:, None]).peaks / self._system.h_scale
        return np.asarray(self._factor * np.minimum(values + self._margin, 0) - self._margin)

    def _horizon(self, request: Request) -> Array:
        """Return the length of the rollouts for slopes: until the motion is mostly over, and the danger is past."""
        until = np.zeros(len(request.x)) if request.danger is None else np.nan_to_num(request.danger[:, 1], posinf=0.0)
        return np.asarray(np.clip(1.25 * until, self._stopping_steps, LONG_RUN), np.int64)

    def _linearised(self, planner: Planner, request: Request, last: Array, refused: Array, attempt: int) -> Linearised:
        """Take the slopes for one of the `_TRIES`, between the `last` commands and some `refused` actions.

        Each control goes a slightly different share of the way. Otherwise a robot that is pushed straight into a corner
        would have its slopes taken on the kink between two faces, where they show neither.
        """
        shares = np.where(self._backup.positions, _TRIES[attempt].servo_share, _TRIES[attempt].other_share)
        about = last + shares ** np.linspace(1.0, 1.2, len(shares)) * (refused - last)
        return Linearised.by_rollouts(planner, request, about, self._horizon(request))

    def _with_cut(
        self, planner: Planner, request: Request, problem: Projection, refused: Array, cuts: int
    ) -> Projection:
        """Return the QP with a cut near some `refused` actions. A random model needs only more clearance."""
        if planner.errors.random:
            return problem
        return problem.with_cut(self._linearised(planner, request, problem.last, refused, cuts))

    def _projection(self, planner: Planner, request: Request, allowed: Array) -> Projection:
        """Return the QP, which moves on from the last command and the last plan. `allowed` is as in a `Projection`."""
        actions = self._system.actions
        nominal = actions.scaled(request.nominal)
        fallback = np.where(self._backup.grips, nominal, actions.scaled(backups_own(planner, request)))
        last = fallback
        if request.pacing is not None:
            commands = request.pacing.commands[request.places]
            last = np.where(np.isnan(commands) | self._backup.grips, fallback, commands)
        ceiling = np.full((len(nominal), self._system.n_h), -planner.tightening)
        last_clearance = np.zeros(ceiling.shape)
        if not self._backup.holds_command:
            fallback = np.clip(fallback - _RECOIL * (nominal - fallback), -1, 1)
            last_clearance = np.maximum(ceiling - self._last_peaks(planner, request), 0.0)
        linearised = self._linearised(planner, request, last, nominal, attempt=0)
        # The backup policy does no worse than the last plan, whatever slopes from elsewhere say.
        under_fallback = np.minimum(linearised.at(fallback), (ceiling - last_clearance)[:, None])
        steps = linearised.steps()
        return Projection(nominal, fallback, last, ceiling, allowed, last_clearance, linearised, under_fallback, steps)

    def _last_peaks(self, planner: Planner, request: Request) -> Array:
        """Return how high each h rose in each env's last plan, or 0 if that says nothing of the next, (N, n_h)."""
        if request.stored is None or not planner.errors.is_certain:
            return np.zeros((len(request.x), self._system.n_h))
        is_certified = request.stored.ending[request.places] != FAILED
        return np.where(is_certified[:, None], request.stored.peaks[request.places], 0.0) / self._system.h_scale

    def _targets(self, planner: Planner, request: Request, problem: Projection, pacing: Pacing) -> Array:
        """Return the actions that the QP aims at: the agent's, with any sidestep, and at the pace of the servos."""
        is_relevant = problem.relevant_controls(request.danger)
        seek_ways_round(planner, request, problem, pacing)
        aims = problem.nominal + step_aside(request, problem, pacing)
        paced = problem.last + pacing.paces[request.places, None] * (aims - problem.last)
        return np.where(is_relevant & self._backup.positions, paced, aims)

    def _solve(self, problem: Projection, targets: Array, extra: float) -> Array:
        """Return the QP's answers, with some `extra` clearance."""
        if self._backup.holds_command:
            return problem.for_servos(targets, extra, self._stopping_steps)
        return problem.cushioned(targets, extra)

    def _offer(self, planner: Planner, request: Request, answers: Array) -> Offer:
        """Offer the plans that begin with the `answers`. A control that is the agent's keeps its value bit for bit."""
        system = self._system
        actions = system.actions.unscaled(answers)
        system.actions.admit(actions)
        is_unchanged = np.abs(actions - request.nominal) < 1e-6 * system.control_radius
        return Offer.of(planner.plan(request, np.where(is_unchanged, request.nominal, actions)[:, None]), CORRECTED)

    def _by_cuts(
        self, planner: Planner, request: Request, problem: Projection, targets: Array, tried: Array, cuts: int
    ) -> Offer:
        """Offer the QP's answers after so many `cuts`. Where one is refused, add a cut near it, and try again.

        The actions that were last `tried` have been refused, so answers much like them are not rolled out.
        """
        answers = self._solve(problem, targets, _TRIES[cuts].extra)
        chosen = Offer.of(planner.nothing(len(answers)), CORRECTED)
        danger = np.zeros((len(answers), 2)) if request.danger is None else request.danger.copy()
        is_alike = np.abs(answers - tried).max(axis=1) <= _ALIKE * np.abs(tried - problem.nominal).max(axis=1)
        new = np.flatnonzero(~is_alike)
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
        if cuts + 1 == len(_TRIES):
            return chosen.with_rows(rows, self._towards_backup(planner, request, problem, answers))
        problem = self._with_cut(planner, request, problem, answers, cuts + 1)
        return chosen.with_rows(rows, self._by_cuts(planner, request, problem, targets[rows], answers, cuts + 1))

    def _towards_backup(self, planner: Planner, request: Request, problem: Projection, answers: Array) -> Offer:
        """Move the controls that bear on the danger from some refused `answers` towards the backup policy's."""
        chosen = Offer.of(planner.nothing(len(answers)), CORRECTED)
        # Where a few cases stand for the errors, each further try could pass by chance.
        if not planner.errors.is_certain and planner.errors.tube is None:
            return chosen
        is_relevant = problem.relevant_controls(request.danger)
        moves = is_relevant | ~is_relevant.any(axis=1, keepdims=True)
        for share in _BACKUP_BLENDS:
            rows = planner.refused(chosen.plans)
            if len(rows) and request.has_time():
                blends = np.where(moves, answers + share * (problem.fallback - answers), problem.nominal)
                chosen = chosen.with_rows(rows, self._offer(planner, request.of(rows), blends[rows]))
        return chosen
