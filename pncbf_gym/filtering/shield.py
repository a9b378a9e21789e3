"""The shield: let an action through only if the backup policy can still save the state that it leads to."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, row_maxima
from pncbf_gym.barriers.backup import LOST
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.rollouts import NEVER, STAGES, Adversary, Ending
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, Proposal
from pncbf_gym.filtering.uncertainty import Uncertainty

# The agent's action must leave this much room, in h_scale, so that rounding in a real env costs no violation.
_CLEARANCE = 1e-3
# Under errors: how many limits are attacked, and how often in a horizon the adversary may change its signs.
_TARGETS, _SWITCHES = 3, 12
# In horizons: the longest rollout, and how far off a limit may be for an approach to it to keep a rollout going.
_LONGEST, _REACH = 32, 1000.0
# The shares of the way from the backup's action to a refused one that are tried in its place.
_SHARES = np.array([0.0, 0.3, 0.6, 0.85])[:, None]
_SHARES_UNDER_ERRORS = np.array([0.0])[:, None]


def shield_ending(barrier: NeuralBarrier, ceiling: float) -> Ending:
    """The rule that ends the shield's rollouts. They stop at once where h / h_scale passes `ceiling`."""
    record, h_scale = barrier.record, np.array(barrier.record.h_scale)
    stage = -(-record.horizon // STAGES)
    settling = (stage, _LONGEST * STAGES * stage, STAGES, _REACH * STAGES)
    network = (barrier.program.address, record.value.parameters, float(record.depth), float(record.late_depth))
    return Ending(ceiling * h_scale, h_scale, *settling, *network)


class Forecast(NamedTuple):
    """The worst of a state's rollouts, one for each limit that is attacked. The fields are those of `Rollouts`."""

    worst: Array
    violation: Array
    steps: Array


@kernel
def _over_either(worst: Array, steps: Array, highest: float, most_steps: int) -> Array:
    """The rows that are over either bar."""
    rows, count = np.empty(len(worst), np.int64), 0
    for row in range(len(worst)):
        rows[count] = row
        count += not (worst[row] <= highest and steps[row] <= most_steps)
    return rows[:count]


class Shield(Transient):
    """Checks actions by rolling out the barrier's backup policy on the model, against the worst errors that it finds.

    The barrier's network can end a rollout early. It never fails one: only a simulated violation does that.
    A `queue` (N, delay, n_u) holds the actions that take effect before the one in question.

    Args:
        margin: The least room to leave, in levels.
    """

    def __init__(self, barrier: NeuralBarrier, errors: Uncertainty, margin: float = 0.0) -> None:
        self._barrier, self._system, self._margin = barrier, barrier.system, margin
        self.allow_for(errors)

    def allow_for(self, errors: Uncertainty) -> None:
        self._room, self._delay = math.sinh(max(errors.room, self._margin)), errors.delay
        self._highest = -max(self._room, _CLEARANCE)
        sizes = errors.inflation * np.concatenate(
            [errors.disturbance * self._system.control_radius, errors.drift, errors.noise]
        )
        self._sizes = sizes if errors.is_bounded_error else None

    @cached_property
    def _until_violation(self) -> Ending:
        return shield_ending(self._barrier, 0.0)

    @cached_property
    def _until_lost(self) -> Ending:
        return shield_ending(self._barrier, LOST)

    def _unclear(self, forecast: Forecast) -> Array:
        """An action must leave the room, and settle so soon that the backup's own rollouts from there will settle."""
        return _over_either(forecast.worst, forecast.steps, self._highest, self._until_violation.most_steps // 2)

    def _forecast(self, x: Array, plans: Array | None, ending: Ending, values: Array | None = None) -> Forecast:
        """Follow the backup policy from x, after the actions `plans` (N, steps, n_u) if they are given.

        Given the barrier's `values` (N, n_h), an adversary attacks each of the limits that those put nearest.
        """
        plans = None if plans is None else plans.reshape(len(x), plans.shape[1] * plans.shape[2])
        if values is None or self._sizes is None:
            rollouts = self._barrier.backup.roll_out(x, ending, plans=plans)
            return Forecast(rollouts.worst, rollouts.violation, rollouts.steps)
        targets = (-values).argsort(axis=1)[:, :_TARGETS]
        cases, every = targets.shape[1], -(-self._barrier.record.horizon // _SWITCHES)
        adversary = Adversary(self._barrier.adversary.address, ending.parameters, every, self._sizes)
        x, plans = x.repeat(cases, 0), None if plans is None else plans.repeat(cases, 0)
        rollouts = self._barrier.backup.roll_out(x, ending, plans=plans, attack=(adversary, targets.ravel()))
        worst, violation, steps = (array.reshape(-1, cases) for array in rollouts[2:5])
        return Forecast(row_maxima(worst), np.minimum.reduce(violation, 1), np.maximum.reduce(steps, 1))

    def _compare(self, x: Array, queue: Array, options: Array, ending: Ending, values: Array | None = None) -> Forecast:
        """The forecasts (N × K) of K actions at each state, (N, K, n_u)."""
        count = options.shape[1]
        plans = np.concatenate([queue.repeat(count, 0), options.reshape(-1, 1, options.shape[2])], axis=1)
        return self._forecast(x.repeat(count, 0), plans, ending, None if values is None else values.repeat(count, 0))

    def vouches(self, x: Array) -> Array:
        """Whether the backup policy keeps each state within the limits, with the room, from the start of an episode."""
        queue = np.tile(self._system.control_centre, (len(x), self._delay, 1))
        values = None if self._sizes is None else self._barrier.evaluate(x)
        return self._forecast(x, queue, self._until_violation, values).worst <= -self._room

    def guard(self, x: Array, queue: Array | None, ahead: Array, nominal: Array, proposal: Proposal) -> None:
        """Replace, in place, each proposed action that the backup policy could not follow up safely.

        `ahead` is where the model puts x once the queue has taken effect.
        """
        if queue is None:
            proposed = self._forecast(proposal.after, None, self._until_violation)
        else:
            plans = np.concatenate([queue, proposal.action[:, None]], axis=1)
            proposed = self._forecast(x, plans, self._until_violation, proposal.values)
        if not len(index := self._unclear(proposed)):
            return
        queue = np.empty((len(index), 0, self._system.n_u)) if queue is None else queue[index]
        x, ahead, refused, rows = x[index], ahead[index], proposal.action[index], np.arange(len(index))
        backup = self._barrier.backup.act(ahead)
        backup = np.where(np.isfinite(backup), backup, refused)
        shares = _SHARES if self._sizes is None else _SHARES_UNDER_ERRORS
        options = (backup[:, None] + shares * (refused - backup)[:, None]).astype(np.float32).astype(np.float64)
        forecast = self._compare(x, queue, options, self._until_violation, proposal.values[index])
        usable = np.ones(options.shape[:2], bool)
        usable.flat[self._unclear(forecast)] = False
        usable[:, 0] = forecast.violation[:: len(shares)] == NEVER
        if self._sizes is not None and (doubted := ~usable.any(axis=1)).any():
            # The room is there for the backup to use up, so it acts for as long as the plain model says that it can.
            usable[doubted, 0] = self._forecast(ahead[doubted], None, self._until_violation).violation == NEVER
        action, status = options[rows, (usable * np.arange(len(shares))).max(axis=1)], np.full(len(x), BACKUP, np.int8)
        # Where not even the backup settles, as under a drift that nothing stops, the agent may do as well as it.
        endless = forecast.steps[:: len(shares)] == self._until_violation.most_steps
        level = endless & (proposed.worst[index] <= self._highest)
        action[level], status[level] = refused[level], proposal.status[index[level]]
        if (lost := ~(usable.any(axis=1) | level)).any():
            action[lost], saved = self._last_resort(ahead[lost], backup[lost], nominal[index[lost]], refused[lost])
            status[lost] = np.where(saved, BACKUP, BEST_EFFORT)
        after = self._system.step_rows(ahead, action)
        proposal.action[index], proposal.status[index], proposal.after[index] = action, status, after
        proposal.values[index] = np.fmin(self._barrier.evaluate(after), np.inf)

    def _last_resort(self, x: Array, backup: Array, nominal: Array, refused: Array) -> tuple[Array, Array]:
        """The action whose rollout on the plain model breaks a limit last, and whether it breaks none.

        The choice is among the three given, and the backup's with one control at a limit. Ties go to the one that
        is lost last, and then to the lowest peak.
        """
        system, rows = self._system, np.arange(len(x))
        options = np.stack([backup, nominal, refused, *[backup] * (2 * system.n_u)], axis=1)
        for j in range(system.n_u):
            options[:, 3 + 2 * j, j], options[:, 4 + 2 * j, j] = system.control_low[j], system.control_high[j]
        after = system.step_rows(x.repeat(options.shape[1], 0), options.reshape(-1, system.n_u))
        worst, violation, steps = (array.reshape(len(x), -1) for array in self._forecast(after, None, self._until_lost))
        best = np.lexsort((worst, -np.where(worst > LOST, steps, NEVER), -violation))[:, 0]
        return options[rows, best], violation[rows, best] == NEVER
