"""The shield's last candidate, for states from which not even the backup policy can be certified."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.proposal import BACKUP, Request
from pncbf_gym.filtering.shield.candidates import backups_own
from pncbf_gym.filtering.shield.offer import Offer
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.models.comparison import CLEARANCE
from pncbf_gym.plans.detours import Manoeuvres
from pncbf_gym.plans.plan import IN_TERMINAL_SET, OUT_OF_STEPS, Plan

_SWERVES = np.array([0.04, 0.12, 0.3])  # A swerve may hold a control at its limit for these shares of a horizon.


def _best(plans: Plan, count: int, *first_keys: Array) -> Array:
    """Return the row of the best of each state's `count` plans.

    The best is the lowest by any `first_keys`. Then it breaks a limit last, and then it stays furthest from the limits.
    """
    unfinished = plans.ending == OUT_OF_STEPS
    time_left = np.where(unfinished, plans.time_left, 0.0)
    time_left[plans.ending >= IN_TERMINAL_SET] = np.inf
    worst = np.where(unfinished, np.maximum(plans.worst, -CLEARANCE), plans.worst)
    keys = [key.reshape(-1, count) for key in (worst, -time_left, -plans.violation, *first_keys)]
    return np.asarray(np.lexsort(keys)[:, 0] + np.arange(0, len(unfinished), count))


def _best_swerve(planner: Planner, request: Request, nudges: Array, actions: Array) -> Plan:
    """Return the best plan in which one of the `nudges` (K, n_u) is held for a while, after its action (N, K, n_u)."""
    holds = np.unique(np.ceil(_SWERVES * planner.system.horizon))
    count = len(nudges) * len(holds)
    swerves = Manoeuvres(
        np.tile(nudges, (len(actions), 1)).repeat(len(holds), axis=0), np.tile(holds, len(actions) * len(nudges))
    )
    first = actions.repeat(len(holds), axis=1).reshape(-1, 1, planner.system.n_u)
    plans = planner.plan(request.repeated(count), first, manoeuvre=swerves)
    return plans.of(_best(plans, count))


def search(planner: Planner, request: Request, *, plain: Planner, held: Planner) -> Offer | None:
    """Offer the best plan on the exact model, whether it can be certified or not. Ties go to the agent's action.

    The other first actions are the backup policy's, that one with a control at a limit, and every discrete action.
    Where none will do, a longer swerve may.

    Args:
        plain: The planner that allows for no errors.
        held: The planner that allows for missed cycles alone. An action that survives those comes first. If none does,
            the choice is for the likeliest case, in which no cycle is missed.
    """
    system = planner.system
    own = backups_own(planner, request)[:, None]
    nudges = 2 * np.vstack([np.diag(system.control_radius), -np.diag(system.control_radius)])
    nudged = system.clip(own + nudges)
    others = own if system.choices is None else system.actions.others(request.nominal)
    options = np.concatenate([request.nominal[:, None], others, nudged], axis=1)
    count = options.shape[1]
    chosen = options.reshape(-1, 1, system.n_u)
    plans = plain.plan(request.repeated(count), chosen)
    missing = held.plan(request.repeated(count), chosen) if planner.errors.missed else plans
    if not request.has_time():  # A rollout that was cut short has seen no danger, and would look best.
        return None
    if planner.errors.missed:
        return Offer.of(missing.of(_best(plans, count, np.where(missing.worst <= 0, missing.worst, np.inf))), BACKUP)

    found = plans.of(_best(plans, count))
    rows = np.flatnonzero(found.worst > -planner.tightening)
    if len(rows) and request.has_time():
        swerves = _best_swerve(plain, request.of(rows), nudges, nudged[rows])
        helps = swerves.worst < np.minimum(found.worst[rows], 0.0)  # One that only delays could do harm.
        if request.has_time():
            found = found.with_rows(rows[helps], swerves.of(helps))
    return Offer.of(found, BACKUP)
