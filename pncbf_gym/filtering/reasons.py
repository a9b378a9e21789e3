"""Why an action was changed: the limit that it would have broken, and when, even with the backup policy taking over."""

from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import Backup, after_steps
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.plan import FAILED, Plan
from pncbf_gym.barriers.untrained.policies import LinearLaw
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.filtering.estimator import after_queue
from pncbf_gym.filtering.proposal import Request

_COSTLY_STEPS = 16  # The most that a reason is worth where steps are costly.


@hot_kernel
def _read(peaks: Array, h_scale: Array, ending: Array, steps: Array, out: Array) -> None:
    for n in range(len(out)):
        out[n, 0], out[n, 1] = 0, steps[n] if ending[n] == FAILED else np.inf
        for i in range(len(h_scale)):
            if peaks[n, i] / h_scale[i] > peaks[n, int(out[n, 0])] / h_scale[int(out[n, 0])]:
                out[n, 0] = i


@hot_kernel
def _doomed(values: Array, n_h: int, out: Array) -> Array:
    """Write the limit whose value is highest, and return the rows where that is over 0."""
    rows, count = np.empty(len(out), np.int64), 0
    for n in range(len(out)):
        limit = values[n, :n_h].argmax()
        out[n, 0], out[n, 1], rows[count] = limit, np.inf, n
        count += not values[n, limit] <= 0
    return rows[:count]


def reasons_in(plans: Plan, h_scale: Array) -> Array:
    """For each plan, the limit that comes closest, and the steps until it is broken or else inf: (N, 2)."""
    _read(plans.peaks, h_scale, plans.ending, plans.steps, out := np.empty((len(plans.steps), 2)))
    return out


class Reasons(Transient):
    """For actions that no plan began with, as where the QP has changed them first."""

    def __init__(self, barrier: Barrier) -> None:
        self._barrier, self._system = barrier, (system := barrier.system)
        self._terminal = after_steps(system, _COSTLY_STEPS if system.model.checks.prunes else system.horizon, 0.0)

    @cached_property
    def _backup(self) -> Backup:
        """With none, the action is held."""
        return self._barrier.backup or LinearLaw.of(self._system, "", 0.0, on_last=np.eye(self._system.n_u))

    def __call__(self, request: Request) -> Array:
        """`reasons_in` their plans. None is made where the barrier says that the backup policy would hold."""
        system, barrier, found = self._system, self._barrier, np.empty((len(request.x), 2))
        if barrier.program is None:
            values = np.ones((len(found), 1))
        else:
            after = system.step_rows(after_queue(system, request.x, request.queue), request.nominal)
            values = system.model.apply(barrier.program, after, None, barrier.parameters)
        if len(rows := _doomed(values, system.n_h, found)) and request.has_time():
            request = request if len(rows) == len(found) else request.of(rows)
            first = np.concatenate([request.queue, request.nominal[:, None]], axis=1)
            terminal = self._terminal if request.budget is None else request.budget.limited(self._terminal)
            options: dict[str, Any] = {"origins": request.origins, "memory": request.memory, "unjudged": first.shape[1]}
            found[rows] = reasons_in(self._backup.roll_out(request.x, terminal, first=first, **options), system.h_scale)
        return found
