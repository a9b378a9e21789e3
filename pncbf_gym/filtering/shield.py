"""The shield: let an action through only if the backup policy can still save the state that it leads to."""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST
from pncbf_gym.barriers.ending import NEVER
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.choices import nearest_first
from pncbf_gym.filtering.forecast import Forecaster
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, Proposal
from pncbf_gym.filtering.uncertainty import Uncertainty

# The agent's action must leave this much room, in h_scale, so that rounding in a real env costs no violation.
_CLEARANCE = 1e-3
# The shares of the way from the backup's action to a refused one that are tried in its place.
_SHARES, _FEW_SHARES = np.array([0.0, 0.3, 0.6, 0.85])[:, None], np.array([0.0, 0.5])[:, None]


@kernel
def _unclear(worst: Array, respite: Array, highest: float) -> Array:
    """The rollouts that leave too little room, or were cut off."""
    rows, count = np.empty(len(worst), np.int64), 0
    for row in range(len(worst)):
        rows[count] = row
        count += not (worst[row] <= highest and respite[row] == np.inf)
    return rows[:count]


class Shield:
    """Checks actions by rolling out the barrier's backup policy on the model.

    The barrier's network can end a rollout early. It never fails one: only a simulated violation does that.
    A `queue` (N, delay, n_u) holds the actions that take effect before the one in question.

    Args:
        margin: The least room to leave, in levels.
    """

    def __init__(self, barrier: NeuralBarrier, errors: Uncertainty, margin: float = 0.0) -> None:
        self._barrier, self._system, self._margin = barrier, barrier.system, margin
        self._forecaster = Forecaster(barrier)
        self._nudges = (
            2 * np.vstack([np.eye(self._system.n_u), -np.eye(self._system.n_u)]) * self._system.control_radius
        )
        self.allow_for(errors)

    def allow_for(self, errors: Uncertainty) -> None:
        self._room, self._delay = math.sinh(max(errors.room, self._margin)) + self._system.slack, errors.delay
        self._highest = -max(self._room, _CLEARANCE)
        sizes = np.concatenate([errors.disturbance * self._system.control_radius, errors.drift, errors.noise])
        self._sizes = errors.inflation * sizes if errors.is_bounded_error else None
        # The highest peak at which the backup's own action will do. On an exact model it may use up the room.
        self._enough = -self._room if errors.is_bounded_error else 0.0

    def vouches(self, x: Array) -> Array:
        """Whether the backup policy keeps each state within the limits, with the room, from the start of an episode."""
        queue = np.tile(self._system.control_centre, (len(x), self._delay, 1))
        if self._sizes is None:
            return self._forecaster.plain(x, queue).worst <= -self._room
        return self._forecaster.attacked(x, queue, self._barrier.evaluate(x), self._sizes).worst <= -self._room

    def guard(
        self, x: Array, queue: Array | None, ahead: Array, nominal: Array, proposal: Proposal, covered: Array | None
    ) -> Array:
        """Replace, in place, each proposed action that the backup policy could not follow up safely.

        `ahead` is where the model puts x once the queue has taken effect. `covered` are the backup policy's steps from
        each state that an earlier rollout has passed. Returns those from each next state.
        """
        if covered is not None:
            forecast = self._forecaster.plain_unless(proposal.after, (covered - 1) * (proposal.status == BACKUP))
        elif queue is None or self._sizes is None:
            forecast = self._forecaster.plain(proposal.after)
        else:
            plans = np.concatenate([queue, proposal.action[:, None]], axis=1)
            forecast = self._forecaster.attacked(x, plans, proposal.values, self._sizes)
        if not len(rows := _unclear(forecast.worst, forecast.respite, self._highest)):
            return forecast.steps
        ahead, refused, status = ahead[rows], proposal.action[rows], np.full(len(rows), BACKUP, np.int8)
        backup = self._barrier.backup.act(ahead)
        backup = np.where(np.isfinite(backup), backup, refused)
        action, found, respite, forecast.steps[rows] = self._toward_backup(ahead, backup, refused)
        # Where not even the backup settles, as under a drift that nothing stops, the agent may do as well as it.
        no_worse = found & (forecast.worst[rows] <= self._highest) & (forecast.respite[rows] >= respite)
        action[no_worse], status[no_worse] = refused[no_worse], proposal.status[rows[no_worse]]
        forecast.steps[rows[no_worse | ~found]] = 0
        if (lost := ~found).any():
            action[lost], saved = self._last_resort(ahead[lost], backup[lost], nominal[rows[lost]], refused[lost])
            status[lost] = np.where(saved, BACKUP, BEST_EFFORT)
        after = self._system.step_rows(ahead, action)
        proposal.action[rows], proposal.status[rows], proposal.after[rows] = action, status, after
        proposal.values[rows] = np.fmin(self._barrier.evaluate(after), np.inf)
        return forecast.steps

    def _after_each(self, x: Array, options: Array) -> Array:
        """The next states (N × K, n_x) of K actions at each state, (N, K, n_u)."""
        return self._system.step_rows(x.repeat(options.shape[1], 0), options.reshape(-1, options.shape[2]))

    def _options(self, backup: Array, refused: Array) -> Array:
        """The backup's action, then others ever nearer to the refused one: (N, K, n_u). Under errors, no others."""
        if self._sizes is not None:
            return backup[:, None]
        if self._system.choices is not None:
            return np.concatenate([backup[:, None], nearest_first(self._system, refused)[:, :0:-1]], axis=1)
        shares = _FEW_SHARES if self._system.model.costly else _SHARES
        return (backup[:, None] + shares * (refused - backup)[:, None]).astype(np.float32).astype(np.float64)

    def _toward_backup(self, x: Array, backup: Array, refused: Array) -> tuple[Array, Array, Array, Array]:
        """The clear action nearest to the refused one, whether there is any, the backup's respite, and its steps.

        The backup's own action is judged on the plain model.
        """
        options = self._options(backup, refused)
        count = options.shape[1]
        forecast, usable = self._forecaster.plain(self._after_each(x, options)), np.ones(options.shape[:2], bool)
        usable.flat[_unclear(forecast.worst, forecast.respite, self._highest)] = False
        usable[:, 0] = forecast.worst[::count] <= self._enough
        best = np.arange(len(x)), (usable * np.arange(count)).max(axis=1)
        steps = forecast.steps.reshape(usable.shape)[best]
        return options[best], np.asarray(usable.any(axis=1)), forecast.respite[::count], steps

    def _last_resort(self, x: Array, backup: Array, nominal: Array, refused: Array) -> tuple[Array, Array]:
        """The action whose rollout on the plain model breaks a limit last, and whether it breaks none.

        The choice is among the three given, and the backup's with one control at a limit. Ties go to the one that
        is lost last, and then to the lowest peak. Where none will do, a longer swerve may.
        """
        rows, swerves = np.arange(len(x)), self._system.clip(backup[:, None] + self._nudges)
        options = np.concatenate([np.stack([backup, nominal, refused], axis=1), swerves], axis=1)
        forecast = self._forecaster.to_the_end(self._after_each(x, options))
        worst, violation, steps, _ = (array.reshape(len(x), -1) for array in forecast)
        best = np.lexsort((worst, -np.where(worst > LOST, steps, NEVER), -violation))[:, 0]
        action, peak = options[rows, best], worst[rows, best]
        if len(rows := np.flatnonzero(peak > self._enough)):
            peaks = self._forecaster.swerving(self._after_each(x[rows], swerves[rows]), self._nudges)
            # Only its first step is taken, so a swerve that merely puts a violation off could bring it on.
            helps = peaks.min(axis=1) < np.minimum(peak[rows], 0.0)
            action[rows[helps]] = swerves[rows, peaks.argmin(axis=1)][helps]
        return action, peak <= 0
