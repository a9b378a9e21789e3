"""A plan may end as the env comes to rest only if the env then stays so. One with a timer, or with traffic, does not.

So now and then the backup policy is followed for a long way, to see whether anything happens by itself. Until that
has been seen not to, every plan lasts for a horizon.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pncbf_gym.barriers.backup import after_steps
from pncbf_gym.barriers.untrained.stopping import is_quiet
from pncbf_gym.filtering.planner import Planner
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.models.model import Origin


class _Watched(Origin):
    def __init__(self, origin: Origin, stays_quiet: Callable[[int], bool]) -> None:
        super().__init__(origin.as_trained)
        self.in_python, self.stepping = origin.in_python, origin.stepping  # type: ignore[method-assign]
        self._stays_quiet = stays_quiet

    def is_foreseen(self, lead: int) -> bool:
        return self.as_trained or self._stays_quiet(lead)


class Lookout:
    """For `count` envs. Each look serves for a `span` of steps after those in the queue."""

    def __init__(self, count: int, span: int) -> None:
        self._span = span
        self._left, self._quiet = np.full(count, -1), np.zeros(count, bool)

    def restart(self, rows: Any) -> None:
        self._left[rows] = -1

    def _stays_quiet(self, planner: Planner, request: Request, row: int, lead: int) -> bool:
        """For a horizon after `lead` steps. It looks again if only that would reach so far."""
        assert request.places is not None
        env, reach = request.places[row], request.queue.shape[1] + self._span
        if self._left[env] < lead <= reach:
            system, terminal, one = planner.system, planner.terminal_set, request.of([row])
            h, steps = np.full((1, 1 + reach + system.horizon, system.n_h), np.nan), self._span + system.horizon
            plan = planner.roll_out(one, one.queue[:, :0], after_steps(system, steps, np.inf), course=h, kept=steps)
            self._quiet[env] = is_quiet(terminal, plan.states[0], h[0], planner.tightening * terminal.h_scale)
            self._left[env] = reach
        return bool(self._quiet[env] and lead <= self._left[env])

    def watching(self, planner: Planner, request: Request) -> Request:
        """The request, with origins that have a look if a plan needs one."""
        assert request.origins is not None
        looks = (partial(self._stays_quiet, planner, request, row) for row in range(len(request.x)))
        return request._replace(origins=np.array(list(map(_Watched, request.origins, looks))))

    def tick(self, rows: Any) -> None:
        self._left[rows] -= 1
