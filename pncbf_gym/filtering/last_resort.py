"""What to do where the backup policy's own action will not do."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import Manoeuvres
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.filtering.forecast import Forecaster
from pncbf_gym.models.system import System

# In horizons: for how long a swerve may hold a control at its limit.
_SWERVES = np.array([0.04, 0.12, 0.3])


def after_each(system: System, x: Array, options: Array) -> Array:
    """The next states (N × K, n_x) of K actions at each state, (N, K, n_u)."""
    return system.step_rows(x.repeat(options.shape[1], 0), options.reshape(-1, system.n_u))


def last_resort(
    forecaster: Forecaster, barrier: NeuralBarrier, x: Array, known: Array, enough: float
) -> tuple[Array, Array]:
    """The action whose rollout on the plain model breaks a limit last, and whether it breaks none.

    The choice is among the `known` actions (N, K, n_u), of which the first is the backup's, that one with a control
    at a limit, and every discrete action. Ties go to the lowest peak. Where that is above `enough`, a longer swerve may
    do better.

    Where cycles may be missed, an action that survives that comes first, and there is no longer swerve. If none
    does, the choice is for the likeliest case, in which none is missed: to put off the worst would spend that too.
    """
    system, everyone = barrier.system, np.arange(len(x))
    if (others := system.actions.others(known[:, 0])).size:
        known = np.concatenate([known[:, :1], others], axis=1)
    nudges = 2 * np.vstack([np.diag(system.control_radius), -np.diag(system.control_radius)])
    options = np.concatenate([known, swerves := system.clip(known[:, :1] + nudges)], axis=1)
    forecast = forecaster.plain(after := after_each(system, x, options))
    worst, violation = forecast.worst.reshape(len(x), -1), forecast.violation.reshape(len(x), -1)
    keys = [worst, -violation]
    if forecaster.missed:
        tried = x.repeat(options.shape[1], 0), options.reshape(-1, 1, system.n_u)
        worst = forecaster.planned(*tried).worst.reshape(len(x), -1)
        keys.append(np.where(worst <= 0, worst, np.inf))
    best = np.lexsort(keys)[:, 0]
    action, peak = options[everyone, best], worst[everyone, best]

    if not forecaster.missed and len(rows := np.flatnonzero(peak > enough)):
        holds = np.unique(np.ceil(_SWERVES * barrier.record.horizon))
        begun = after.reshape(len(x), -1, system.n_x)[rows, known.shape[1] :].reshape(-1, system.n_x)
        held = Manoeuvres(np.tile(nudges, (len(rows), 1)).repeat(len(holds), 0), np.tile(holds, len(begun)))
        peaks = forecaster.plain(begun.repeat(len(holds), 0), manoeuvre=held).worst
        peaks = peaks.reshape(len(rows), len(nudges), len(holds)).min(axis=2)
        # Only its first step is taken, so a swerve that merely puts a violation off could bring it on.
        helps = peaks.min(axis=1) < np.minimum(peak[rows], 0.0)
        action[rows[helps]] = swerves[rows, peaks.argmin(axis=1)][helps]
    return action, peak <= 0
