"""Why an action was changed: the limit that it would have broken, and when, even with the backup policy taking over."""

from functools import cached_property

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
        system, barrier, found = self._system, self._barrier, np.tile([0.0, np.inf], (len(request.x), 1))
        first = np.concatenate([request.queue, request.nominal[:, None]], axis=1)
        rows = np.arange(len(found))
        if barrier.program is not None:
            values = barrier.evaluate(after_queue(system, request.x, first))
            found[:, 0], rows = values.argmax(axis=1), rows[~(values.max(axis=1) <= 0)]
        if len(rows) and request.has_time():
            doomed, first = request.of(rows), first[rows]
            terminal = self._terminal if request.budget is None else request.budget.limited(self._terminal)
            plans = self._backup.roll_out(
                doomed.x,
                terminal,
                first=first,
                origins=doomed.origins,
                memory=doomed.memory,
                unjudged=first.shape[1],
            )
            found[rows] = reasons_in(plans, system.h_scale)
        return found
