"""How well a backup policy stops a system that has had a run-up."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import Backup
from pncbf_gym.barriers.terminal import TerminalSet, at_rest
from pncbf_gym.barriers.untrained.trials import Trials
from pncbf_gym.models.system import System

_RUN_UPS, _RUN_UP_STEPS = 8, 12
_TOPPLING = 0.25  # A system topples if it gains this speed after it has slowed.
_LONGEST = 4  # In horizons.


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


def _speeds_up(speed: Array) -> Array:
    """After which of the steps (..., steps) it will."""
    return np.asarray(np.maximum.accumulate(speed[..., ::-1], axis=-1)[..., ::-1] > 2 * speed + _TOPPLING)


def _topples(speed: Array, h: Array) -> Array:
    """Which runs have slowed, then gained speed, and ended far beyond where they were and beyond a limit."""
    return np.asarray((_speeds_up(speed) & ~(h[:, -1:] <= np.maximum(h + 1, 0)).all(axis=2)).any(axis=1))


def _patient(system: System) -> TerminalSet:
    """Where steps are too costly to look a million ahead, a creep counts if it would meet a limit within an episode."""
    lasting, horizon = float(system.episode_steps), system.horizon
    return TerminalSet(0 * system.h_scale, system.h_scale, 1, _LONGEST * horizon, horizon, lasting, lasting)


def stopping_of(trials: Trials, backup: Backup) -> Stopping:
    system, coasts = trials.system, trials.is_costly and not trials.system.model.random
    terminal = _patient(system) if coasts else at_rest(system, system.horizon, system.h_scale)
    course = trials.run(backup, trials.run_ups(_RUN_UPS * (1 if trials.is_costly else 8), _RUN_UP_STEPS), terminal)
    speed, h = trials.speed(course)[:, _RUN_UP_STEPS:], course.h[:, _RUN_UP_STEPS:]
    topples = _topples(speed, h[:, 1:] / system.h_scale)
    stopped = float((~topples & (course.steps < _RUN_UP_STEPS + terminal.most_steps)).mean())
    steps = 2 + int(np.median((speed > speed[:, :1] / 8).sum(axis=1)))
    return Stopping(terminal, steps, stopped, bool(topples.any()), trials.is_costly)
