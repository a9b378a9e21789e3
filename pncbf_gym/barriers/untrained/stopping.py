"""How far a system goes on once a backup policy has taken over. With that, a plan can end before it is at rest."""

from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import Backup
from pncbf_gym.barriers.terminal import TerminalSet, at_rest, coasting_row
from pncbf_gym.barriers.untrained.trials import Trials
from pncbf_gym.models.system import System

_RUN_UPS, _RUN_UP_STEPS = 8, 12
_ROWS = 14  # Of `TerminalSet.coasting`.
_STOPPED, _TOPPLING = 1 / 32, 0.25  # Speeds. A system topples if it gains the second after it has slowed.
_SAFETY = 2.0  # The factor on the most that was seen, for the poses and directions that were not.
_LONGEST = 4  # In horizons.
_LONG_CREEP = 24  # In steps.


class Stopping(NamedTuple):
    """Attributes:
    terminal_set: For this backup policy.
    steps: Those in which it does away with most of the motion.
    stopped: The share of run-ups at full power after which it comes to rest, and not by toppling over.
    topples: Whether any did that.
    is_costly: That of its trials.
    """

    terminal_set: TerminalSet
    steps: int
    stopped: float
    topples: bool
    is_costly: bool


def _unforeseen(h: Array, trend: Any) -> Array:
    """After each step but the first of h (..., steps, n_h): how far it yet rises beyond so many steps of its trend."""
    highest = np.maximum.accumulate(h[..., ::-1, :], axis=-2)[..., ::-1, :]
    rise = (highest - h)[..., 1:, :] - trend * np.maximum(np.diff(h, axis=-2), 0)
    return np.nan_to_num(np.maximum(rise, 0), nan=np.inf)


def _column(rows: Array, changes: Array, least_row: int) -> Array:
    """The most of the `changes` in each of the `rows` or a later one. Nothing is known of a higher speed than any."""
    column = np.full(_ROWS, np.inf)
    for row in range(max(rows.min(), least_row, 1), _ROWS):
        column[row] = _SAFETY * changes[rows >= row].max() if (rows >= row).any() else column[row - 1]
    return column


def _speeds_up(speed: Array) -> Array:
    """After which of the steps (..., steps) it will."""
    return np.asarray(np.maximum.accumulate(speed[..., ::-1], axis=-1)[..., ::-1] > 2 * speed + _TOPPLING)


def is_quiet(terminal: TerminalSet, x: Array, h: Array, tolerance: Array) -> bool:
    """Whether nothing happens by itself in a rollout: h keeps to the table once it has stopped, or if it speeds up."""
    speed = (np.abs(np.diff(x, axis=0)) / terminal.speeds).max(axis=1)
    rows = np.array([coasting_row(terminal, value) for value in np.nan_to_num(speed, nan=np.inf).clip(0, 4)])
    judged = (rows > 0) & ((speed <= _STOPPED) | _speeds_up(speed))
    return bool((_unforeseen(h, terminal.coasting[0]) <= terminal.coasting[rows] + tolerance)[judged].all())


def _topples(speed: Array, h: Array) -> Array:
    """Which runs have slowed, then gained speed, and ended far beyond where they were and beyond a limit."""
    return np.asarray((_speeds_up(speed) & ~(h[:, -1:] <= np.maximum(h + 1, 0)).all(axis=2)).any(axis=1))


def _patient(system: System) -> TerminalSet:
    """Where steps are too costly to look a million ahead, a creep counts if it would meet a limit within an episode."""
    lasting, horizon = float(system.episode_steps), system.horizon
    return TerminalSet(0 * system.h_scale, system.h_scale, 1, _LONGEST * horizon, 0, horizon, lasting, lasting)


def stopping_of(trials: Trials, backup: Backup) -> Stopping:
    system, coasts = trials.system, trials.is_costly and not trials.system.model.random
    terminal = _patient(system) if coasts else at_rest(system, system.horizon, system.h_scale)
    course = trials.run(backup, trials.run_ups(_RUN_UPS * (1 if trials.is_costly else 8), _RUN_UP_STEPS), terminal)
    speed, h = trials.speed(course)[:, _RUN_UP_STEPS:], course.h[:, _RUN_UP_STEPS:]
    topples = _topples(speed, h[:, 1:] / system.h_scale)
    stopped = float((~topples & (course.steps < _RUN_UP_STEPS + terminal.most_steps)).mean())
    steps = 2 + int(np.median((speed > speed[:, :1] / 8).sum(axis=1)))
    if not coasts or topples.any():  # Slow is not safe then.
        return Stopping(terminal, steps, stopped, bool(topples.any()), trials.is_costly)

    terminal = terminal._replace(speeds=trials.speeds, coasting=np.zeros((_ROWS, system.n_h)))
    ran = np.arange(_RUN_UP_STEPS + 1, course.h.shape[1]) <= course.steps[:, None]
    rows = np.array([coasting_row(terminal, value) for value in speed[ran]], int)
    # A trend foretells nothing of a jump, nor of what an env may do further on. So it stands in only for a long creep.
    creeps = stopped == 1 and np.median((speed > _STOPPED).sum(axis=1)) > _LONG_CREEP
    limits = system.model.limits or [None] * system.n_h
    for i, limit in enumerate(limits):
        early = creeps and limit is not None and limit.is_continuous
        trend, least = (steps / 2, 0) if early else (system.horizon, coasting_row(terminal, _STOPPED))
        terminal.coasting[:, i] = _column(rows, _unforeseen(h[..., i, None], trend)[ran][:, 0], least)
        terminal.coasting[0, i] = trend
    return Stopping(terminal, steps, stopped, bool(topples.any()), trials.is_costly)
