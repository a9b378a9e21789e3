"""For how long the limits must yet hold in episodes that are certain to end."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.plans.plan import NEVER, Rows


class EpisodeEnds:
    """Counts the steps of `count` envs, each of which is truncated after `limit` steps.

    Where they can, the limits hold for a `grace` of some steps more. So an agent gains nothing by a last rush at a
    limit, and a caller who steps on past the end finds the env in a state that can still be saved.
    """

    def __init__(self, count: int, limit: int, grace: int) -> None:
        self._limit = limit
        self._grace = grace
        self._left = np.full(count, limit)
        self._graces = np.full(count, grace)

    def restart(self, rows: Rows) -> None:
        self._left[rows] = self._limit
        self._graces[rows] = self._grace

    def tick(self, rows: Rows) -> None:
        self._left[rows] -= 1

    def give_up_grace(self, rows: Array) -> bool:
        """Let some envs do without their grace, since they are not safe with it. Return whether any still had it."""
        had_grace = bool(self._graces[rows].any())
        self._graces[rows] = 0
        return had_grace

    def steps_left(self, rows: Rows) -> Array:
        """Return the steps for which each env's limits must hold. One that has gone on past its end has no end."""
        left = self._left[rows]
        return np.where(left > 0, left + self._graces[rows], NEVER)
