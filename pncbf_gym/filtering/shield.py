"""The shield: let an action through only if the backup policy can still save the state that it leads to."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST, sampled_pushes
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.rollouts import NEVER, STAGES, Ending
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, Proposal

# The agent's action must leave this much room, in h_scale, so that rounding in a real env costs no violation.
_CLEARANCE = 1e-3
# Constant disturbances are not always the worst ones, so a robust shield leaves more, per unit of disturbance.
_ROBUST_CLEARANCE = 0.25
# In horizons: the longest rollout, and how far off a limit may be for an approach to it to keep a rollout going.
_LONGEST, _REACH = 32, 1000.0
# The shares of the way from the backup's action to a refused one that are tried in its place.
_SHARES = np.array([0.0, 0.3, 0.6, 0.85])[:, None]


def shield_ending(barrier: NeuralBarrier, ceiling: float) -> Ending:
    """The rule that ends the shield's rollouts. They stop at once where h / h_scale passes `ceiling`."""
    record, h_scale = barrier.record, np.array(barrier.record.h_scale)
    stage = -(-record.horizon // STAGES)
    settling = (stage, _LONGEST * STAGES * stage, STAGES, _REACH * STAGES)
    network = (barrier.program.address, record.value.parameters, float(record.depth), float(record.late_depth))
    return Ending(ceiling * h_scale, h_scale, *settling, *network)


class Forecast(NamedTuple):
    """The worst of a state's rollouts, one for each sampled disturbance. The fields are those of `Rollouts`."""

    worst: Array
    violation: Array
    steps: Array


@kernel
def _unclear(worst: Array, steps: Array, highest: float, most_steps: int) -> Array:
    """The rows that are over either bar."""
    rows, count = np.empty(len(worst), np.int64), 0
    for row in range(len(worst)):
        rows[count] = row
        count += not (worst[row] <= highest and steps[row] <= most_steps)
    return rows[:count]


class Shield(Transient):
    """Checks actions by rolling out the barrier's backup policy on the model.

    The barrier's network can end a rollout early. It never fails one: only a simulated violation does that.
    """

    def __init__(self, barrier: NeuralBarrier) -> None:
        self._barrier, self._system = barrier, barrier.system
        self._pushes = sampled_pushes(self._system, barrier.disturbance)
        self._clearance = _CLEARANCE + _ROBUST_CLEARANCE * barrier.disturbance

    @cached_property
    def _until_violation(self) -> Ending:
        return shield_ending(self._barrier, 0.0)

    @cached_property
    def _until_lost(self) -> Ending:
        return shield_ending(self._barrier, LOST)

    @cached_property
    def _bar(self) -> tuple[float, int]:
        """An action must leave some room, and settle so soon that the backup's own rollouts from there will settle."""
        return -self._clearance, self._until_violation.most_steps // 2

    def _forecast(self, x: Array, u: Array | None, ending: Ending) -> Forecast:
        """Follow the backup policy from x, after the action u if one is given."""
        cases, pushes = len(self._pushes), None
        if cases > 1:
            x, pushes = np.repeat(x, cases, axis=0), np.tile(self._pushes, (len(x), 1))
            u = None if u is None else np.repeat(u, cases, axis=0) + pushes
        rollouts = self._barrier.backup.roll_out(x if u is None else self._system.step_rows(x, u), ending, pushes)
        if cases == 1:
            return Forecast(rollouts.worst, rollouts.violation, rollouts.steps)
        worst, violation, steps = (array.reshape(-1, cases) for array in rollouts[2:5])
        return Forecast(worst.max(axis=1), violation.min(axis=1), steps.max(axis=1))

    def _compare(self, x: Array, options: Array, ending: Ending) -> Forecast:
        """The forecasts (N, K) of K actions at each state, (N, K, n_u)."""
        flat = self._forecast(np.repeat(x, options.shape[1], axis=0), options.reshape(-1, options.shape[2]), ending)
        return Forecast(*(array.reshape(options.shape[:2]) for array in flat))

    def vouches(self, x: Array) -> Array:
        """Whether the backup policy keeps each state within the limits."""
        return self._forecast(x, None, self._until_violation).violation == NEVER

    def guard(self, x: Array, nominal: Array, proposal: Proposal) -> None:
        """Replace, in place, each proposed action that the backup policy could not follow up safely."""
        start, action = (x, proposal.action) if len(self._pushes) > 1 else (proposal.after, None)
        proposed = self._forecast(start, action, self._until_violation)
        if not len(index := _unclear(proposed.worst, proposed.steps, *self._bar)):
            return
        x, refused, backup = x[index], proposal.action[index], self._barrier.backup.act(x[index])
        backup = np.where(np.isfinite(backup), backup, refused)
        options = (backup[:, None] + _SHARES * (refused - backup)[:, None]).astype(np.float32).astype(np.float64)
        forecast = self._compare(x, options, self._until_violation)
        usable = np.ones(options.shape[:2], bool)
        usable.flat[_unclear(forecast.worst.ravel(), forecast.steps.ravel(), *self._bar)] = False
        usable[:, 0] = forecast.violation[:, 0] == NEVER
        action = options[np.arange(len(x)), (usable * np.arange(len(_SHARES))).max(axis=1)]
        status = np.full(len(x), BACKUP, np.int8)
        # Where not even the backup settles, as under a drift that nothing stops, the agent may do as well as it.
        level = (forecast.steps[:, 0] == self._until_violation.most_steps) & (proposed.worst[index] <= -self._clearance)
        action[level], status[level] = refused[level], proposal.status[index[level]]
        if (lost := ~(usable.any(axis=1) | level)).any():
            action[lost], saved = self._last_resort(x[lost], backup[lost], nominal[index[lost]], refused[lost])
            status[lost] = np.where(saved, BACKUP, BEST_EFFORT)
        after = self._system.step_rows(x, action)
        proposal.action[index], proposal.status[index], proposal.after[index] = action, status, after
        proposal.values[index] = np.fmin(self._barrier.evaluate(after), np.inf)

    def _last_resort(self, x: Array, backup: Array, nominal: Array, refused: Array) -> tuple[Array, Array]:
        """The action whose rollout breaks a limit last, and whether it breaks none.

        The choice is among the three given, and the backup's with one control at a limit. Ties go to the one that
        is lost last, and then to the lowest peak.
        """
        system, rows = self._system, np.arange(len(x))
        options = np.stack([backup, nominal, refused, *[backup] * (2 * system.n_u)], axis=1)
        for j in range(system.n_u):
            options[:, 3 + 2 * j, j], options[:, 4 + 2 * j, j] = system.control_low[j], system.control_high[j]
        worst, violation, steps = self._compare(x, options, self._until_lost)
        best = np.lexsort((worst, -np.where(worst > LOST, steps, NEVER), -violation))[:, 0]
        return options[rows, best], violation[rows, best] == NEVER
