"""A plan may end as the env comes to rest only if the env then stays so. One with a timer, or with traffic, does not.

So now and then the backup policy is followed for a long way, to see whether anything happens by itself. Until that
has been seen not to, every plan lasts for a horizon.
"""

from copy import copy
from typing import Any

import numpy as np

from pncbf_gym.barriers.backup import after_steps
from pncbf_gym.barriers.untrained.stopping import is_quiet
from pncbf_gym.filtering.planner import Planner
from pncbf_gym.filtering.proposal import Request


class Lookout:
    """For `count` envs. Each look serves for a `span` of steps."""

    def __init__(self, count: int, span: int) -> None:
        self._span = span
        self._left, self._quiet = np.zeros(count, np.int64), np.zeros(count, bool)

    def restart(self, rows: Any) -> None:
        self._left[rows] = 0

    def _is_quiet(self, planner: Planner, request: Request) -> bool:
        system, terminal, steps = planner.system, planner.terminal_set, self._span + planner.system.horizon
        h = np.full((1, 1 + steps, system.n_h), np.nan)
        plan = planner.roll_out(request, request.queue[:, :0], after_steps(system, steps, np.inf), course=h, kept=steps)
        return is_quiet(terminal, plan.states[0], h[0], planner.tightening * terminal.h_scale)

    def seen(self, planner: Planner, request: Request, leads: Any) -> Request:
        """The request, in which each origin says so if it will be quiet for a horizon after its `leads` actions."""
        assert request.origins is not None and request.places is not None
        origins = request.origins.copy()
        for row, (env, lead) in enumerate(np.broadcast(request.places, leads)):
            if not origins[row].as_trained and max(self._left[env], 0) < lead <= self._span:
                self._quiet[env], self._left[env] = self._is_quiet(planner, request.of([row])), self._span
            if self._quiet[env] and self._left[env] >= max(lead, 1):
                origins[row] = copy(origins[row])
                origins[row].as_trained = True
        return request._replace(origins=origins)

    def tick(self, rows: Any) -> None:
        self._left[rows] -= 1
