"""What the shield tries. Each function gives a plan for every state, which has FAILED where it has none to offer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.filtering.model_error.estimator import after_queue
from pncbf_gym.filtering.proposal import BACKUP, CORRECTED, Corrector, Request
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.reasons import reasons_in
from pncbf_gym.models.comparison import CLEARANCE, SAME
from pncbf_gym.plans.detours import Manoeuvres
from pncbf_gym.plans.plan import FAILED, IN_TERMINAL_SET, OUT_OF_STEPS, Plan, follow

# In horizons: for how long a swerve may hold a control at its limit.
_SWERVES = np.array([0.04, 0.12, 0.3])
# In steps: the chance that the agent's action gets to prove the barrier wrong, and for how long it may be held first.
PATIENCE, _HOLDS = 96, (6, 3, 9, 12, 2, 4, 8, 16)


class Offer(NamedTuple):
    """Attributes:
    status: Of each plan's first action, (N,).
    values: The barrier's after it, if they are known.
    reasons: The `reasons_in` the plans that begin with the agent's actions, if those were made.
    """

    plans: Plan
    status: Array
    values: Array | None = None
    reasons: Array | None = None

    @classmethod
    def of(cls, plans: Plan, status: int) -> "Offer":
        return cls(plans, np.full(len(plans.worst), status, np.int8))

    def with_rows(self, rows: Array, other: "Offer") -> "Offer":
        reasons = self.reasons
        if other.reasons is not None:
            (reasons := np.zeros((len(self.status), 2)))[rows] = other.reasons
        if len(rows) == len(self.status):
            return other._replace(reasons=reasons)
        self.status[rows] = other.status
        return Offer(self.plans.with_rows(rows, other.plans), self.status, None, reasons)


def planned_action(planner: Planner, request: Request) -> Offer | None:
    """The stored plan, with nothing simulated, where its next action is the agent's."""
    if (follows := is_planned(planner, request)) is None:
        return None
    assert request.stored is not None
    if follows.all() and len(follows) == len(request.stored.taken):
        return Offer.of(request.stored, CORRECTED)
    plans = request.stored.of(request.places)
    plans.ending[~follows] = FAILED
    return Offer.of(plans, CORRECTED)


def is_planned(planner: Planner, request: Request) -> Array | None:
    """Which envs are exactly where their stored plan has them, and are asked for its next action. None is none."""
    system, plans = planner.system, request.stored
    if plans is None or plans.taken.tobytes() == plans.chosen.tobytes():  # That is quick, and usual.
        return None
    if request.places is None or system.model.functions.h_has_changed:
        return None
    follows, asked = np.empty(len(request.x), bool), (contiguous(request.x), contiguous(request.nominal))
    found = follow(plans, request.places, request.queue.shape[1], system.error_scale, *asked, follows)
    return follows if found else None


def agents_action(planner: Planner, request: Request) -> Offer:
    """Followed at once by the backup policy."""
    brief = 2 * planner.terminal_set.interval
    patience = PATIENCE if request.patient is None else np.where(request.patient, PATIENCE, brief)
    plans = planner.plan(request, request.nominal[:, None], patience)
    return Offer(
        plans, np.full(len(plans.steps), CORRECTED, np.int8), None, reasons_in(plans, planner.terminal_set.h_scale)
    )


def if_patient(offer: Callable[[Planner, Request], Offer], planner: Planner, request: Request) -> Offer | None:
    """A costly offer, for those envs alone whose agents are worth it."""
    if request.patient is None or request.patient.all():
        return offer(planner, request)
    if not len(rows := np.flatnonzero(request.patient)):
        return None
    return Offer.of(planner.nothing(len(request.x)), CORRECTED).with_rows(rows, offer(planner, request.of(rows)))


def agents_action_held(planner: Planner, request: Request) -> Offer:
    """For a few steps. A gait has moments from which the backup policy cannot catch it, but soon after it can."""
    found, rows = planner.nothing(len(request.x)), np.arange(len(request.x))
    for steps in _HOLDS:
        if len(rows) and request.has_time():
            plans = planner.plan(request.of(rows), request.nominal[rows, None].repeat(steps, 1), PATIENCE)
            found, rows = found.with_rows(rows, plans), rows[planner.refused(plans)]
    return Offer.of(found, CORRECTED)


def qps_action(qp: Corrector, planner: Planner, request: Request, *, refused: bool) -> Offer:
    """The nearest that meets the barrier's condition, or else the backup policy's.

    It may be the agent's own. If that has been `refused`, only a correction is offered.
    """
    ahead = after_queue(planner.system, request.x, request.queue)
    action, status, _, values = qp.correct(ahead, request.nominal, planner.errors, request.episodes)
    if not refused:
        return Offer(
            planner.plan(request, action[:, None], patience=0), status, values if request.allowed is None else None
        )
    found = planner.nothing(len(status))
    if len(rows := np.flatnonzero(status == CORRECTED)):
        found = found.with_rows(rows, planner.plan(request.of(rows), action[rows, None], patience=0))
    return Offer.of(found, CORRECTED)


def backups_own(planner: Planner, request: Request) -> Array:
    """Return the backup policy's action for the moment at which it would take effect."""
    action = planner.backup.act(after_queue(planner.system, request.x, request.queue), request.memory)
    return np.where(np.isfinite(action), action, request.nominal)


def nearer_actions(planner: Planner, request: Request) -> Offer:
    """Those on the way from the agent's action to the backup policy's, or the other discrete ones."""
    safe = np.where(planner.backup.grips, request.nominal, backups_own(planner, request))
    options = planner.system.actions.others(request.nominal, safe)
    return Offer.of(planner.first_certified(request, options), CORRECTED)


def _stored(planner: Planner, request: Request, exact: bool = True) -> Plan:
    """The plans that were last certified, where they still describe the env."""
    if request.stored is None or planner.system.model.functions.h_has_changed:
        return planner.nothing(len(request.x))
    plans = request.stored.of(request.places)
    if exact:
        plans.ending[~(np.abs(request.x - plans.state()) <= SAME * planner.system.error_scale).all(axis=1)] = FAILED
    return plans


def stored_plan(planner: Planner, request: Request) -> Offer:
    """The rest of it. Shortly before its end, the backup policy is rolled out anew, which is to go on with it."""
    plans = _stored(planner, request)
    sent = plans.taken + request.queue.shape[1]
    ends_soon = (sent >= plans.chosen) & (plans.steps - sent <= planner.terminal_set.interval)
    plans.ending[ends_soon | (sent >= plans.kept)] = FAILED
    return Offer.of(plans, BACKUP)


def backups_action(planner: Planner, request: Request, *, exact: bool) -> Offer:
    """After a plan that ended in the terminal set, this is part of that plan, unless it is seen to break a limit."""
    plans = planner.plan(request, backups_own(planner, request)[:, None])
    if (unfinished := plans.ending == OUT_OF_STEPS).any():
        earlier = _stored(planner, request, exact)
        goes_on = (
            unfinished
            & (earlier.ending >= IN_TERMINAL_SET)
            & (earlier.taken + request.queue.shape[1] >= earlier.chosen)
        )
        plans.ending[goes_on] = earlier.ending[goes_on]
    return Offer.of(plans, BACKUP)


def _best(plans: Plan, count: int, *first: Array) -> Array:
    """The row of the best of each state's `count` plans: the one that breaks a limit last, and then is furthest off."""
    unfinished = plans.ending == OUT_OF_STEPS
    time_left = np.where(plans.ending >= IN_TERMINAL_SET, np.inf, plans.time_left * unfinished)
    keys = np.where(unfinished, np.maximum(plans.worst, -CLEARANCE), plans.worst), -time_left, -plans.violation, *first
    return np.asarray(np.lexsort([key.reshape(-1, count) for key in keys])[:, 0] + np.arange(0, len(unfinished), count))


def search(planner: Planner, request: Request, *, plain: Planner, held: Planner) -> Offer:
    """The best plan on the `plain` model, whether it can be certified or not. Ties go to the agent's action.

    The others are the backup policy's, that one with a control at a limit, and every discrete action. Where none will
    do, a longer swerve may.

    Where cycles may be missed, an action that survives being `held` comes first, and there is no longer swerve. If none
    does, the choice is for the likeliest case, in which none is missed: to put off the worst would spend that too.
    """
    system, own = planner.system, backups_own(planner, request)[:, None]
    nudges = 2 * np.vstack([np.diag(system.control_radius), -np.diag(system.control_radius)])
    others = own if system.choices is None else system.actions.others(request.nominal)
    options = np.concatenate([request.nominal[:, None], others, system.clip(own + nudges)], axis=1)
    count, chosen = options.shape[1], options.reshape(-1, 1, system.n_u)
    plans = plain.plan(request.repeated(count), chosen)
    if planner.errors.missed:
        worst = held.plan(request.repeated(count), chosen)
        return Offer.of(worst.of(_best(plans, count, np.where(worst.worst <= 0, worst.worst, np.inf))), BACKUP)
    found = plans.of(_best(plans, count))
    if len(rows := np.flatnonzero(found.worst > -planner.tightening)) and request.has_time():
        holds = np.unique(np.ceil(_SWERVES * system.horizon))
        count, swerves = len(nudges) * len(holds), options[rows, -len(nudges) :].repeat(len(holds), 1)
        swerve = Manoeuvres(
            np.tile(nudges, (len(rows), 1)).repeat(len(holds), 0), np.tile(holds, len(rows) * len(nudges))
        )
        plans = plain.plan(request.of(rows).repeated(count), swerves.reshape(-1, 1, system.n_u), manoeuvre=swerve)
        plans = plans.of(_best(plans, count))
        # A swerve that merely puts a violation off could bring it on.
        helps = plans.worst < np.minimum(found.worst[rows], 0.0)
        found = found.with_rows(rows[helps], plans.of(helps))
    return Offer.of(found, BACKUP)
