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


class Stopping(NamedTuple):
    """Attributes:
    terminal_set: For this backup policy.
    steps: Those in which it does away with most of the motion.
    stopped: The share of run-ups at full power after which it comes to rest, and not by toppling over.
    """

    terminal_set: TerminalSet
    steps: int
    stopped: float


def remaining(values: Array) -> Array:
    """The most by which any of the numbers (..., steps, any) will yet change, (..., steps)."""
    highest, lowest = (f.accumulate(values[..., ::-1, :], axis=-2)[..., ::-1, :] for f in (np.maximum, np.minimum))
    return np.nan_to_num(np.maximum(highest - values, values - lowest).max(axis=-1), nan=np.inf)


def _column(rows: Array, changes: Array, least_row: int) -> Array:
    """The most of the `changes` in each of the `rows` or a later one. Nothing is known of a higher speed than any."""
    column = np.full(_ROWS, np.inf)
    for row in range(max(rows.min(), least_row, 1), _ROWS):
        column[row] = _SAFETY * changes[rows >= row].max() if (rows >= row).any() else column[row - 1]
    return column


def _patient(system: System) -> TerminalSet:
    """Where steps are too dear to look a million ahead, a creep counts if it would meet a limit within an episode."""
    lasting, horizon = float(system.episode_steps), system.horizon
    return TerminalSet(0 * system.h_scale, system.h_scale, 1, _LONGEST * horizon, 0, horizon, lasting, lasting)


def stopping_of(trials: Trials, backup: Backup) -> Stopping:
    system, limits, extents = trials.system, trials.system.model.limits, list[Any]()
    coasts = trials.is_dear and not system.model.random
    terminal = _patient(system) if coasts else at_rest(system, system.horizon, system.h_scale)

    def watch(data: Any) -> None:
        extents.append([limit and limit.extent(data) for limit in limits])

    run_ups = trials.run_ups(_RUN_UPS * (1 if trials.is_dear else 8), _RUN_UP_STEPS)
    course = trials.run(backup, run_ups, terminal, watch if any(limits) else None)
    first, taken = _RUN_UP_STEPS + 2, course.steps
    speed, h = trials.speed(course)[:, first - 1 :], course.h[:, first:]
    topples = (speed > 2 * np.minimum.accumulate(speed, axis=1) + _TOPPLING).any(axis=1) & ~(h[:, -1].max(axis=1) <= 0)
    stopped = float((~topples & (taken < _RUN_UP_STEPS + terminal.most_steps)).mean())
    steps = 2 + int(np.median((speed > speed[:, :1] / 8).sum(axis=1)))
    if not coasts or topples.any():  # Slow is not safe then.
        return Stopping(terminal, steps, stopped)

    terminal = terminal._replace(speeds=trials.speeds, coasting=np.zeros((_ROWS, system.n_h)))
    ran = np.arange(first, course.h.shape[1]) <= taken[:, None]
    rows = np.array([coasting_row(terminal, value) for value in speed[ran]], int)
    for i in range(system.n_h):
        if extents and extents[0][i] is not None:
            runs = np.split(np.array([row[i] for row in extents]), np.cumsum(taken)[:-1])
            changes = np.concatenate([remaining(run)[first - 1 :] for run in runs])
            terminal.coasting[1:, i] = _column(rows, changes, 0)[1:]
        else:  # Such an h may jump, as a force does, or hide a nearer danger behind a max. So all must nearly stop.
            terminal.coasting[:, i] = _column(rows, remaining(h[..., i, None])[ran], coasting_row(terminal, _STOPPED))
            terminal.coasting[0, i] = system.horizon
    return Stopping(terminal, steps, stopped)
