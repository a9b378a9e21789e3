"""What the shield tries, from the agent's action to the backup policy's. Each function returns an `Offer`, or None."""

from collections.abc import Callable

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.filtering.model_error.estimator import after_queue
from pncbf_gym.filtering.proposal import BACKUP, CORRECTED, Corrector, Request
from pncbf_gym.filtering.shield.offer import Offer
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.reasons import reasons_in
from pncbf_gym.models.comparison import SAME
from pncbf_gym.plans.plan import FAILED, IN_TERMINAL_SET, OUT_OF_STEPS, Plan, matches

PATIENCE = 96  # The agent's action gets so many steps to prove the barrier wrong.
_HOLDS = (6, 3, 9, 12, 2, 4, 8, 16)  # It may be held for so many steps before the backup policy takes over.
_SHARE_PER_STEP = 0.03  # A hurried action goes this share of the way for each step until the agent's own fails.


def is_planned(planner: Planner, request: Request) -> Array | None:
    """Return which envs are where their stored plan has them, and are asked for its next action. None means none."""
    plans = request.stored
    if plans is None or plans.taken.tobytes() == plans.chosen.tobytes():  # This is quick, and the usual case.
        return None
    if request.places is None or planner.system.model.functions.h_has_changed:
        return None
    follows = np.empty(len(request.x), bool)
    x = contiguous(request.x)
    u = contiguous(request.nominal)
    found = matches(plans, request.places, request.queue.shape[1], planner.system.error_scale, x, u, follows)
    return follows if found else None


def planned_action(planner: Planner, request: Request) -> Offer | None:
    """Offer the stored plan where its next action is the agent's. Nothing is simulated."""
    follows = is_planned(planner, request)
    if follows is None:
        return None
    assert request.stored is not None
    # Later candidates overwrite the plans of an offer that are refused, so only certified ones go without a copy.
    if follows.all() and len(follows) == len(request.stored.taken) and not len(planner.refused(request.stored)):
        return Offer.of(request.stored, CORRECTED)
    plans = _stored(planner, request, exact=False)
    plans.ending[~follows] = FAILED
    return Offer.of(plans, CORRECTED)


def agents_action(planner: Planner, request: Request) -> Offer:
    """Offer the agent's action, followed at once by the backup policy."""
    terminal = planner.terminal_set
    patience = PATIENCE if request.patient is None else np.where(request.patient, PATIENCE, 2 * terminal.interval)
    plans = planner.plan(request, request.nominal[:, None], patience)
    return Offer(plans, np.full(len(plans.steps), CORRECTED, np.int8), None, reasons_in(plans, terminal.h_scale))


def agents_action_held(planner: Planner, request: Request) -> Offer:
    """Offer the agent's action for a few steps. At some moments of a gait the backup policy cannot take over."""
    found = planner.nothing(len(request.x))
    rows = np.arange(len(request.x))
    for steps in _HOLDS:
        if len(rows) and request.has_time():
            plans = planner.plan(request.of(rows), request.nominal[rows, None].repeat(steps, 1), PATIENCE)
            found = found.with_rows(rows, plans)
            rows = rows[planner.refused(plans)]
    return Offer.of(found, CORRECTED)


def if_patient(offer: Callable[[Planner, Request], Offer], planner: Planner, request: Request) -> Offer | None:
    """Make a costly `offer` only for the envs whose actions are seldom corrected."""
    if request.patient is None or request.patient.all():
        return offer(planner, request)
    rows = np.flatnonzero(request.patient)
    if not len(rows):
        return None
    return Offer.of(planner.nothing(len(request.x)), CORRECTED).with_rows(rows, offer(planner, request.of(rows)))


def qps_action(qp: Corrector, planner: Planner, request: Request, *, refused: bool) -> Offer:
    """Offer the nearest action that meets the barrier's condition, or else the backup policy's.

    That may be the agent's own action. If it has been `refused`, only a correction is offered.
    """
    ahead = after_queue(planner.system, request.x, request.queue)
    action, status, _, values = qp.correct(ahead, request.nominal, planner.errors, request.episodes)
    if not refused:
        plans = planner.plan(request, action[:, None], patience=0)
        return Offer(plans, status, values if request.allowed is None else None)
    found = planner.nothing(len(status))
    rows = np.flatnonzero(status == CORRECTED)
    if len(rows):
        found = found.with_rows(rows, planner.plan(request.of(rows), action[rows, None], patience=0))
    return Offer.of(found, CORRECTED)


def _backup_after_queue(planner: Planner, request: Request) -> Array:
    """Return the backup policy's action for the moment at which it would take effect. It may be NaN."""
    queue = request.queue
    if not queue.shape[1]:
        return planner.backup.act(request.x, request.memory)
    before = after_queue(planner.system, request.x, queue[:, :-1])
    return planner.backup.act(after_queue(planner.system, before, queue[:, -1:]), np.hstack([queue[:, -1], before]))


def backups_own(planner: Planner, request: Request) -> Array:
    """Return the backup policy's next action, or the agent's where that is not finite."""
    action = _backup_after_queue(planner, request)
    return np.where(np.isfinite(action), action, request.nominal)


def nearer_actions(planner: Planner, request: Request) -> Offer:
    """Offer an action on the way from the agent's to the backup policy's, or one of the other discrete actions."""
    safe = np.where(planner.backup.grips, request.nominal, backups_own(planner, request))
    options = planner.system.actions.others(request.nominal, safe)
    return Offer.of(planner.first_certified(request, options), CORRECTED)


def hurried_action(planner: Planner, request: Request) -> Offer | None:
    """Offer an action part of the way from the backup policy's to the agent's, if the last call ran out of time.

    It takes one rollout, where a correction takes one for each control. So on a machine that is too slow for those,
    the robot still comes up to the limit. The later the agent's own action would meet that, the larger is the share.
    """
    if request.budget is None or request.danger is None:
        return None
    if request.budget.starved % 2 == 0:  # After a hurried action has failed, the correction gets all the time again.
        return None
    shares = np.minimum(_SHARE_PER_STEP * (request.danger[:, 1:] - request.queue.shape[1]), 0.5)
    own = backups_own(planner, request)
    actions = np.where(planner.backup.grips, request.nominal, own + shares * (request.nominal - own))
    planner.system.actions.admit(actions)
    return Offer.of(planner.plan(request, actions[:, None]), CORRECTED)


def retreating_action(strict: Planner, planner: Planner, request: Request) -> Offer | None:
    """Offer the agent's action where its plan stays and ends no nearer to any limit than the backup policy's.

    A robot that is already within the `strict` planner's tightening could otherwise never leave it.
    """
    stored = request.own_plans()
    if stored is not None and not len(strict.refused(stored)):
        return None
    ceiling = strict.terminal_set.ceiling
    backups = planner.plan(request, backups_own(planner, request)[:, None])
    plans = planner.plan(request, request.nominal[:, None])
    h = planner.system.h
    is_no_nearer = plans.peaks <= np.maximum(backups.peaks, ceiling)
    is_no_nearer &= h(plans.last) <= np.maximum(h(backups.last), ceiling)
    plans.ending[~is_no_nearer.all(axis=1) | (backups.ending < IN_TERMINAL_SET)] = FAILED
    return Offer.of(plans, CORRECTED)


def local_backups_action(robots: Array, planner: Planner, request: Request) -> Offer | None:
    """Offer the backup policy's action for the `robots` (n_h, n_u) of the limit in danger, and else the agent's."""
    if request.danger is None:
        return None
    taken_over = robots[request.danger[:, 0].astype(int)] & ~planner.backup.grips
    if (taken_over | planner.backup.grips).all() or not taken_over.any():
        return None
    actions = np.where(taken_over, backups_own(planner, request), request.nominal)
    return Offer.of(planner.plan(request, actions[:, None]), BACKUP)


def _stored(planner: Planner, request: Request, exact: bool) -> Plan:
    """Return the plans that were last certified. If it must be `exact`, one that has not foreseen the state fails."""
    plans = request.own_plans()
    if plans is None or planner.system.model.functions.h_has_changed:
        return planner.nothing(len(request.x))
    if exact:
        plans.ending[~(np.abs(request.x - plans.state()) <= SAME * planner.system.error_scale).all(axis=1)] = FAILED
    return plans


def stored_plan(planner: Planner, request: Request) -> Offer:
    """Offer the rest of the stored plan. Shortly before it ends, `backups_action` must take over and extend it."""
    plans = _stored(planner, request, exact=True)
    sent = plans.taken + request.queue.shape[1]
    ends_soon = (sent >= plans.chosen) & (plans.steps - sent <= planner.terminal_set.interval)
    plans.ending[ends_soon | (sent >= plans.kept)] = FAILED
    if request.allowed is not None and request.simulators is None:  # A model may not know of every mask.
        actions = plans.actions[np.arange(len(sent)), np.minimum(sent, plans.actions.shape[1] - 1), None]
        allowed = planner.system.actions.nearest_allowed(actions, request.allowed)
        plans.ending[(allowed != actions).any(axis=(1, 2))] = FAILED
    return Offer.of(plans, BACKUP)


def backups_action(planner: Planner, request: Request, *, exact: bool) -> Offer:
    """Offer the backup policy's action.

    After a plan that ended in the terminal set, that action is part of the plan. So a new rollout need not end there
    again, as long as it is not seen to break a limit.
    """
    own = _backup_after_queue(planner, request)
    plans = planner.plan(request, np.where(np.isfinite(own), own, request.nominal)[:, None])
    unfinished = (plans.ending == OUT_OF_STEPS) & np.isfinite(own).all(axis=1)
    if unfinished.any():
        earlier = _stored(planner, request, exact)
        has_taken_over = earlier.taken + request.queue.shape[1] >= earlier.chosen
        goes_on = unfinished & has_taken_over & (earlier.ending >= IN_TERMINAL_SET)
        plans.ending[goes_on] = earlier.ending[goes_on]
    return Offer.of(plans, BACKUP)
