"""The shield: let an action through only if the backup policy can still save the state that it leads to."""

import math
from copy import copy

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.rollouts import Rollouts
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.filtering.estimator import after_queue
from pncbf_gym.filtering.forecast import Forecaster
from pncbf_gym.filtering.last_resort import after_each, last_resort
from pncbf_gym.filtering.proposal import BACKUP, BEST_EFFORT, CORRECTED, Corrector, Proposal, Request
from pncbf_gym.filtering.uncertainty import Uncertainty
from pncbf_gym.models.comparison import CLEARANCE


@kernel
def _unclear(worst: Array, respite: Array, highest: float) -> Array:
    """The rollouts that leave too little room, or were cut off."""
    rows, count = np.empty(len(worst), np.int64), 0
    for row in range(len(rows)):
        rows[count] = row
        count += not (worst[row] <= highest and respite[row] == np.inf)
    return rows[:count]


class Shield:
    """Checks actions by rolling out the barrier's backup policy on the model.

    A `queue` (N, delay, n_u) holds the actions that take effect before the one in question.

    Args:
        margin: The least room to leave, in levels.
    """

    def __init__(self, barrier: NeuralBarrier, errors: Uncertainty, margin: float = 0.0) -> None:
        self._barrier, self._system, self._margin = barrier, barrier.system, margin
        self._forecaster = Forecaster(barrier, errors.missed)
        self._allow_for(errors)

    def _allow_for(self, errors: Uncertainty) -> None:
        self._room, self._errors = math.sinh(max(errors.room, self._margin)) + self._system.slack, errors
        self._highest = -max(self._room, CLEARANCE)
        sizes = np.concatenate([errors.disturbance * self._system.control_radius, errors.drift, errors.noise])
        self._sizes = errors.inflation * sizes if errors.is_bounded_error else None
        # The highest peak at which the backup's own action will do. On an exact model it may use up the room.
        self._enough = -self._room if errors.needs_room else 0.0

    def allowing_for(self, errors: Uncertainty) -> "Shield":
        (shield := copy(self))._allow_for(errors)
        return shield

    def vouches(self, x: Array, queue: Array | None = None) -> Array:
        """Whether the backup policy keeps each state within the limits, with the room, from the start of an episode."""
        queue = np.tile(self._system.control_centre, (len(x), self._errors.delay, 1)) if queue is None else queue
        values = None if self._sizes is None else self._barrier.evaluate(after_queue(self._system, x, queue))
        return self._under_errors(x, queue, values).worst <= -self._room

    def _under_errors(self, x: Array, plans: Array, values: Array | None) -> Rollouts:
        if self._sizes is None or values is None:
            return self._forecaster.planned(x, plans)
        return self._forecaster.attacked(x, plans, values, self._sizes)

    def _follow_up(self, x: Array, action: Array, after: Array, covered: Array | None, screened: bool) -> Rollouts:
        """The backup policy's rollouts with no bounded error, after actions that typically lead from x to `after`."""
        if self._errors.missed:
            return self._forecaster.planned(x, action[:, None])
        return self._forecaster.plain(after, screened, covered=covered)

    def _forecast(self, request: Request, ahead: Array, proposal: Proposal) -> Rollouts:
        if self._sizes is not None or self._errors.random:
            plans = np.concatenate([request.queue, proposal.action[:, None]], axis=1)
            return self._under_errors(request.x, plans, proposal.values)
        covered = None if request.covered is None else (request.covered - 1) * (proposal.status == BACKUP)
        return self._follow_up(ahead, proposal.action, proposal.after, covered, screened=True)

    def _refused(self, forecast: Rollouts) -> Array:
        return _unclear(forecast.worst, forecast.respite, self._highest)

    def guard(self, request: Request, ahead: Array, proposal: Proposal, second: Corrector | None = None) -> Array:
        """Replace, in place, each proposed action that the backup policy could not follow up safely.

        A `second` proposal is asked for and checked before the backup policy acts. `ahead` is where the model puts the
        states once the queue has taken effect. Returns the backup's steps from each next state that have been
        simulated, and found safe.
        """
        forecast = self._forecast(request, ahead, proposal)
        if len(rows := self._refused(forecast)) and second is not None:
            other = second.correct(ahead[rows], request.nominal[rows], self._errors, request.episodes[rows])
            if (new := other.status == CORRECTED).any():  # The backup's own action is tried below.
                proposal.put(rows := rows[new], other := other.of(new))
                for column, again in zip(forecast, self._forecast(request.of(rows), ahead[rows], other), strict=True):
                    column[rows] = again
                rows = self._refused(forecast)
        if len(rows):
            refused = Rollouts(*(column[rows] for column in forecast))
            action, status, forecast.steps[rows] = self._instead(
                request.of(rows), ahead[rows], proposal.of(rows), refused
            )
            proposal.put(rows, Proposal.taking(self._barrier, ahead[rows], action, status))
        return forecast.steps

    def _instead(self, request: Request, x: Array, proposal: Proposal, forecast: Rollouts) -> tuple[Array, ...]:
        """The action at x in place of each refused one of this `forecast`, its status, and its cover."""
        action, refused, random = self._barrier.backup.act(x), proposal.action, self._errors.random
        action = np.where(np.isfinite(action), action, refused)
        after = self._system.step_rows(x, action)
        own = self._follow_up(x, action, after, None if request.covered is None else request.covered - 1, False)
        holds = own.worst <= self._enough
        # Where not even the backup settles, as under a drift that nothing stops, the agent may do as well as it.
        # Under random steps it would have done so by luck.
        no_worse = holds & (forecast.worst <= self._highest) & (forecast.respite >= own.respite) & (not random)
        action[no_worse], status = refused[no_worse], np.where(no_worse, proposal.status, BACKUP)
        covered, settled = own.steps * (holds & ~no_worse), holds
        # Only the plain model is asked about other actions, so under errors none is taken.
        if not (self._errors.needs_room or random) and (others := self._system.actions.others(refused)).size:
            tried, clear = self._forecaster.plain(after_each(self._system, x, others)), np.ones(others.shape[:2], bool)
            clear.flat[self._refused(tried)] = False
            rows = np.flatnonzero(clear.any(axis=1) & ~no_worse)
            action[rows], covered[rows], settled[rows] = others[rows, clear[rows].argmax(axis=1)], 0, True
        if (lost := ~settled).any():
            known = np.stack([action, request.nominal, refused], axis=1)[lost]
            action[lost], saved = last_resort(self._forecaster, self._barrier, x[lost], known, self._enough)
            status[lost] = np.where(saved, BACKUP, BEST_EFFORT)
        return action, status, covered
