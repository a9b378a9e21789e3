"""The terminal set: where a plan may end, because the backup policy is taken to hold the state for good from there.

A rollout is checked at intervals. It is inside the set if it is

- *at rest*: no trend of h meets its limit for a very long time, and no steady creep for a million steps; or
- *deep inside* a learned barrier: V has been far below zero at the last few checks, where it has had data, and no
  limit is about to be met. `depth.py` finds how far.

Anything else is no plan: neither a rollout that breaks a limit, nor one that runs out of steps.
"""

import math
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.plan import AT_REST, DEEP_INSIDE, OUT_OF_STEPS, Plan
from pncbf_gym.compiled.jit import inner
from pncbf_gym.models.system import System

CHECKS = 4  # In a horizon, unless steps are costly.
# In checks. A poor policy can take three horizons to turn from leaving a limit to coming back. The longest rollout
# bounds the run-up that an agent may take. A trend must be followed far, since the peaks of a gait or an orbit waver.
_TO_REST, _LONGEST, _REACH = 12, 128, 4000.0
_CREEP = 1e6  # In steps. A network cannot hold a state much stiller.


class TerminalSet(NamedTuple):
    """Attributes:
    ceiling: A rollout has failed once h passes this, (n_h,).
    h_scale: The units of `Plan.worst`.
    interval: The steps between two checks.
    most_steps: Where a rollout runs out of steps.
    deadline, clock: When it does so at the latest, and the `clock_address`, or 0 for no deadline.
    to_rest, reach: In checks: the shortest rollout that is at rest, and how far its trend is carried on.
    creep: The steps for which a steady rise must leave h within its limit.
    values, parameters: The barrier's program and weights, or 0 for no barrier.
    depth, deep_checks: The barrier must be below minus this, at so many checks in a row.
    near: In checks: how far the trend is carried on there.
    fence: The features must be within these, (2, n_features).
    """

    ceiling: Array
    h_scale: Array
    interval: int
    most_steps: int
    to_rest: int = _TO_REST
    reach: float = _REACH
    creep: float = _CREEP
    values: int = 0
    parameters: int = 0
    depth: float = math.inf
    deep_checks: int = 2
    near: float = 2.0
    fence: Array = np.empty((2, 0))
    deadline: float = math.inf
    clock: int = 0


def at_rest(system: System, horizon: int, h_scale: Array, interval: int = 1) -> TerminalSet:
    """The set that needs no barrier. The model may ask for a longer `interval`.

    Random steps have no trend to speak of, so a rollout of those is at rest after a horizon.
    """
    interval = min(-(-horizon // CHECKS), max(interval, system.model.checks.interval))
    terminal = TerminalSet(0 * h_scale, h_scale, interval, max(_LONGEST * interval, horizon))
    if system.model.random:
        return terminal._replace(to_rest=-(-horizon // interval), reach=0.0, creep=0.0)
    return terminal


@inner
def _highest(peaks: Array, first: int, end: int, limit: int) -> float:
    highest = -np.inf
    for check in range(first, end):
        highest = max(highest, peaks[check, limit])
    return highest


@inner
def _trend(terminal: TerminalSet, peaks: Array, checks: int) -> tuple[float, bool]:
    """The checks until a trend meets its limit, and whether any h creeps. `peaks` (checks, n_h) are of each interval.

    A trend is taken over the last three quarters of the rollout. It is the most by which h rose from one quarter to
    the next, or by which its fall slowed: a state that is leaving ever more slowly may be about to come back.
    """
    span, soonest, creeps = checks // 4, np.inf, False
    for i in range(len(terminal.h_scale)):
        first = _highest(peaks, checks - 3 * span, checks - 2 * span, i)
        second = _highest(peaks, checks - 2 * span, checks - span, i)
        third = _highest(peaks, checks - span, checks, i)
        rise = max(second - first, third - second, (third - second) - (second - first))
        # Training's rollouts go on past a limit, where a slow drift is harmless.
        gap = -third if third <= 0 else third + terminal.h_scale[i]
        creeps |= second > first and (third - second) * terminal.creep > span * terminal.interval * gap
        if rise > 0:
            soonest = min(soonest, span * gap / rise)
    return soonest, creeps


@inner
def _is_calm(terminal: TerminalSet, peaks: Array, checks: int) -> bool:
    """Whether h stays within every limit if it goes on for a little as it did in the last interval."""
    calm = checks >= 2
    for i in range(peaks.shape[1] if calm else 0):
        calm &= peaks[checks - 1, i] + terminal.near * (peaks[checks - 1, i] - peaks[checks - 2, i]) <= 0
    return calm


@inner
def believed(terminal: TerminalSet, values: Array, features: Array) -> float:
    """The worst of a barrier's values, or inf beyond the fence."""
    worst = -np.inf
    for value in values[:-1]:
        worst = max(worst, value) if value < np.inf else np.inf
    for i in range(len(features)):
        worst = worst if terminal.fence[0, i] <= features[i] <= terminal.fence[1, i] else np.inf
    return worst


@inner
def ending(terminal: TerminalSet, peaks: Array, checks: int, values: Array, row: int, plan: Plan) -> int:
    """Why a rollout may end at this check, or OUT_OF_STEPS if it may not.

    `values` are V at its last checks.
    """
    if _is_calm(terminal, peaks, checks):
        highest = -np.inf
        for value in values:
            highest = max(highest, value)
        plan.deepest[row] = min(plan.deepest[row], highest)
        if highest <= -terminal.depth:
            return DEEP_INSIDE
    if checks >= terminal.to_rest:
        plan.time_left[row], creeps = _trend(terminal, peaks, checks)
        if plan.time_left[row] >= terminal.reach and not creeps:
            return AT_REST
    return OUT_OF_STEPS
