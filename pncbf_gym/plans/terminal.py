"""The terminal set: where a plan may end, because the backup policy is taken to hold the state from there on.

Only the rollout's own course can show that, or a trained barrier. `ending` applies the conditions:

- *settled*: the state has all but stopped changing;
- *steady*: a gait, a swing or a slow drift goes on as it did, and no trend of h meets its limit;
- *deep inside V*: a learned barrier has been far below zero at the last few checks. `barriers/depth.py` finds how far;
- *the episode ends* before anything else can happen.

Anything else is no plan: neither a rollout that breaks a limit, nor one that runs out of steps or of time.
"""

import math
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import inner
from pncbf_gym.models.model import RESTLESS
from pncbf_gym.models.system import System
from pncbf_gym.plans.plan import DEEP_INSIDE, EPISODE_ENDS, OUT_OF_STEPS, SETTLED, STEADY, Plan

CHECKS = 4  # In a horizon, unless steps are costly.
# In checks. A poor policy can take three horizons to turn from leaving a limit to coming back.
_CHECKS_TO_STEADY = 12
_MOST_CHECKS = 128  # This bounds the run-up that an agent may take.
_TREND_CHECKS = 4000.0  # A trend must be followed far, since the peaks of a gait or an orbit waver.
_CREEP_STEPS = 1e6  # At its present rise, h must need so many steps to reach its limit. A network does no better.

LONG_RUN = 1000  # In steps. An episode whose end is not known counts as this long, for all but the creep of h.
SETTLING_ROOM = 0.01  # In h_scale. This leaves room for what a rollout that has settled may still move.
_WATCHED_STEPS = 60  # A fall that does not show in so many steps takes about a long run to matter.
_DIED = 1e-3  # A motion has died away once this share of its highest speed in the rollout is left.
# These are in each entry's unit. They say how far it may yet move in the rest of the episode, at its present speed.
_SETTLED = 1e-2  # For a motion that has died away.
_CREEPING = 1e-4  # For a motion that goes on at an even pace, after `_WATCHED_STEPS`.
_STILL = 1e-6  # For any motion at all.
_WAVER = 0.1  # The share of its width by which the range of a swing may differ from one span to the next.


class TerminalSet(NamedTuple):
    """The conditions under which rollouts end.

    Attributes:
        ceiling: A rollout has failed once h passes this, (n_h,).
        h_scale: The units of `Plan.worst`.
        interval: The steps between two checks.
        most_steps: Where a rollout runs out of steps.
        to_steady: In checks: from here on, h alone can show a rollout to be steady.
        reach: In checks: how far the trend of h is carried on.
        creep: The steps for which a steady rise must leave h within its limit.
        units: The size of each entry of the state, and then of each control, that stillness is measured against. It is
            inf for one that does not count. With none, the state is not watched, and a rollout cannot settle.
        groups: For each of those, the first one that is judged together with it, as the joints of a walking robot are.
        values, parameters: The barrier's program and weights, or 0 for no barrier.
        depth, deep_checks: The barrier must be below minus this depth, at so many checks in a row.
        near: In checks: how far the trend of h is carried on deep inside the barrier.
        fence: The lowest and the highest features at which the barrier is believed, (2, n_features).
        deadline, clock: When a rollout runs out of time, and the `clock_address`, or 0 for no deadline.
    """

    ceiling: Array
    h_scale: Array
    interval: int
    most_steps: int
    to_steady: int = _CHECKS_TO_STEADY
    reach: float = _TREND_CHECKS
    creep: float = _CREEP_STEPS
    units: Array = np.empty(0)
    groups: Array = np.empty(0, np.int64)
    values: int = 0
    parameters: int = 0
    depth: float = math.inf
    deep_checks: int = 2
    near: float = 2.0
    fence: Array = np.empty((2, 0))
    deadline: float = math.inf
    clock: int = 0


class Course(NamedTuple):
    """What the conditions know of each rollout of a block. Each array has a row for each.

    Attributes:
        peaks: The highest value in each interval, (checks, ...): of each h, and then of each watched entry of the
            state, and of its negative.
        values: The barrier at the last checks, (deep_checks,).
        speeds, fastest: The change of each of the `units`' entries in the last step, and the largest in each group.
            The last group is `RESTLESS`. Its largest is infinite, so that any motion counts as having died away.
        paces: The largest of those changes now, and one and two steps ago, (3,).
        last_h: h one step ago, (n_h,).
    """

    peaks: Array
    values: Array
    speeds: Array
    fastest: Array
    paces: Array
    last_h: Array


def by_trend(system: System, horizon: int, h_scale: Array, interval: int = 1) -> TerminalSet:
    """Return the set in which only the trend of h counts. The model may ask for a longer `interval`.

    Random steps have no trend to speak of, so a rollout of those is steady after `_WATCHED_STEPS`.
    """
    interval = min(-(-horizon // CHECKS), max(interval, system.model.checks.interval))
    terminal = TerminalSet(0 * h_scale, h_scale, interval, max(_MOST_CHECKS * interval, horizon))
    if system.model.random:
        return terminal._replace(to_steady=-(-horizon // interval), reach=0.0, creep=0.0)
    return terminal


def by_rollout(system: System, remembers: bool, longest_interval: int = LONG_RUN) -> TerminalSet:
    """Return the set of a filter that has no trained barrier. If its policy `remembers` its actions, they count too.

    h alone can hide a fall that is on its way, so it shows a rollout to be steady only after a long run.
    """
    terminal = by_trend(system, system.horizon, system.h_scale)
    if not terminal.creep:  # The steps are random.
        return terminal
    interval = min(terminal.interval, CHECKS * -(-system.horizon // LONG_RUN), longest_interval)
    long_run = max(LONG_RUN, 3 * system.horizon)
    controls = system.control_radius if remembers else np.full(system.n_u, np.inf)
    units, groups = system.stillness
    # A walker's feet slip, so h cannot be held still for longer than a long run.
    has_feet = ((groups != np.arange(system.n_x)) & (groups != RESTLESS)).any()
    return terminal._replace(
        interval=interval,
        most_steps=2 * long_run,
        to_steady=long_run // interval,
        reach=long_run / interval,
        creep=float(long_run) if has_feet else terminal.creep,
        units=np.concatenate([units, controls]),
        groups=np.concatenate([groups, system.n_x + np.arange(system.n_u)]),
    )


@inner
def watches_state(terminal: TerminalSet) -> bool:
    """Return whether a rollout's state is judged, as it is `by_rollout`, and not only its h."""
    return len(terminal.units) > 0


@inner
def _highest(peaks: Array, checks: int, quarter: int, column: int) -> float:
    """Return the highest of a column in one of the last three quarters of a rollout, which count from 1."""
    span = checks // 4
    highest = -np.inf
    for check in range(checks - (4 - quarter) * span, checks - (3 - quarter) * span):
        highest = max(highest, peaks[check, column])
    return highest


@inner
def _trend(terminal: TerminalSet, peaks: Array, checks: int, steps_left: int) -> tuple[float, bool]:
    """Return the checks until a trend of h meets its limit, and whether any h creeps to its limit.

    A trend is taken over the last three quarters of the rollout. It is the most by which h rose from one quarter to
    the next, or by which its fall slowed: a state that is leaving ever more slowly may be about to come back.
    """
    span = checks // 4
    soonest = np.inf
    creeps = False
    for i in range(len(terminal.h_scale)):
        first = _highest(peaks, checks, 1, i)
        second = _highest(peaks, checks, 2, i)
        third = _highest(peaks, checks, 3, i)
        rise = max(second - first, third - second, (third - second) - (second - first))
        if watches_state(terminal):
            gap = terminal.ceiling[i] - third
        elif third <= 0:
            gap = -third
        else:  # Training's rollouts go on past a limit. There a trend counts if it would about double h.
            gap = third + terminal.h_scale[i]
        creeps |= second > first and (third - second) * min(terminal.creep, steps_left) > span * terminal.interval * gap
        if rise > 0:
            soonest = min(soonest, span * gap / rise)
    return soonest, creeps


@inner
def _may_drift(earlier: float, later: float, fastest: float, steps: int) -> float:
    """Return how far an entry may yet drift, given its speeds in the last two quarters of a rollout of some `steps`.

    One that has not died away must keep an even pace. A state that creeps up to a tipping point slows down, and one
    that has passed it speeds up.
    """
    if steps < _WATCHED_STEPS or later > (1 + _DIED) * earlier:
        return _STILL
    if later <= _DIED * fastest:
        return _SETTLED
    return _CREEPING if later >= (1 - _WAVER) * earlier else _STILL


@inner
def _repeats(terminal: TerminalSet, peaks: Array, fastest: Array, checks: int, steps_left: int) -> bool:
    """Return whether each entry of the state has kept its range in the last three quarters, or hardly drifts."""
    n_h = len(terminal.h_scale)
    n_x = (peaks.shape[1] - n_h) // 2
    span = checks // 4 * terminal.interval
    remaining = max(min(steps_left, LONG_RUN), span)
    for i in range(n_x):
        unit = terminal.units[i]
        waver = _WAVER * (_highest(peaks, checks, 3, n_h + i) + _highest(peaks, checks, 3, n_h + n_x + i)) / unit
        for column in (n_h + i, n_h + n_x + i):  # These are the top of its range, and the bottom.
            second = _highest(peaks, checks, 2, column)
            earlier = (second - _highest(peaks, checks, 1, column)) / unit
            later = (_highest(peaks, checks, 3, column) - second) / unit
            # The end of the range has hardly moved. If it has moved outwards twice, that must not add up either.
            is_same = max(abs(earlier), abs(later)) <= waver and min(earlier, later) * remaining <= waver * span
            peak = fastest[terminal.groups[i]]
            allowed = _may_drift(abs(earlier) / span, abs(later) / span, peak, checks * terminal.interval)
            if not (is_same or abs(later) / span * remaining <= allowed):
                return False
    return True


@inner
def is_settled(terminal: TerminalSet, course: Course, slot: int, h: Array, steps_left: int) -> bool:
    """Return whether the motion of every entry has died away, and h would stay within its limits at its present rate.

    Each entry is judged against its own highest speed, since an agent that crawls over a tipping point is always slow.
    """
    remaining = min(steps_left, LONG_RUN)
    now, last, before = course.paces[slot]
    if not (now <= last <= before < np.inf or max(now, last) * remaining <= _STILL):
        return False
    for i in range(len(terminal.units)):
        speed = course.speeds[slot, i]
        has_died = speed <= _DIED * course.fastest[slot, terminal.groups[i]]
        if not speed * remaining <= (_SETTLED if has_died else _STILL):
            return False
    for i in range(len(h)):
        if not (h[i] - course.last_h[slot, i]) * min(terminal.creep, steps_left) <= terminal.ceiling[i] - h[i]:
            return False
    return True


@inner
def is_steady(terminal: TerminalSet, course: Course, slot: int, checks: int, left: int, row: int, plan: Plan) -> bool:
    """Return whether no trend of h meets its limit, in a rollout that is long or whose state repeats."""
    peaks = course.peaks[slot]
    is_long = checks >= terminal.to_steady
    # A look for a repetition goes through the whole rollout. So it comes at every 4th check, and later more seldom.
    may_repeat = watches_state(terminal) and checks % (4 * (1 + checks // 64)) == 0
    if not (is_long or (may_repeat and _repeats(terminal, peaks, course.fastest[slot], checks, left))):
        return False
    plan.time_left[row], creeps = _trend(terminal, peaks, checks, left)
    return plan.time_left[row] >= min(terminal.reach, left / terminal.interval) and not creeps


@inner
def believed(terminal: TerminalSet, values: Array, features: Array) -> float:
    """Return the worst of a barrier's values, or inf beyond the fence."""
    worst = -np.inf
    for value in values[:-1]:
        worst = max(worst, value) if value < np.inf else np.inf
    for i in range(len(features)):
        if not terminal.fence[0, i] <= features[i] <= terminal.fence[1, i]:
            worst = np.inf
    return worst


@inner
def is_deep_inside(terminal: TerminalSet, peaks: Array, checks: int, values: Array, row: int, plan: Plan) -> bool:
    """Return whether the barrier's last `values` are all deep, and h stays safe if it goes on a little as it did."""
    if checks < 2:
        return False
    for i in range(len(terminal.h_scale)):
        if not peaks[checks - 1, i] + terminal.near * (peaks[checks - 1, i] - peaks[checks - 2, i]) <= 0:
            return False
    highest = -np.inf
    for value in values:
        highest = max(highest, value)
    plan.deepest[row] = min(plan.deepest[row], highest)
    return highest <= -terminal.depth


@inner
def ending(
    terminal: TerminalSet, course: Course, slot: int, checks: int, h: Array, left: int, row: int, plan: Plan
) -> int:
    """Return why a rollout may end at this step, or OUT_OF_STEPS if it may not.

    Args:
        slot: The rollout's row in the `course`. Its row in the `plan` is `row`.
        checks: How many intervals it has completed if one ends at this step, and else 0.
        h: Its h now.
        left: The steps for which the limits must yet hold.
    """
    if left <= 0:
        return EPISODE_ENDS
    if watches_state(terminal) and is_settled(terminal, course, slot, h, left):
        return SETTLED
    if checks and is_deep_inside(terminal, course.peaks[slot], checks, course.values[slot], row, plan):
        return DEEP_INSIDE
    if checks and is_steady(terminal, course, slot, checks, left, row, plan):
        return STEADY
    return OUT_OF_STEPS
