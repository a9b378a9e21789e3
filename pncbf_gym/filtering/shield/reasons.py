"""Why an action was changed: the limit that it would have broken, and when, even with the backup policy taking over."""

from functools import cached_property

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.untrained.policies import LinearLaw
from pncbf_gym.compiled.jit import call, hot_kernel
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.filtering.model_error.estimator import after_queue
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.models.model import CompiledModel
from pncbf_gym.plans.backup import Backup, after_steps
from pncbf_gym.plans.plan import FAILED, Plan


@hot_kernel
def _read(peaks: Array, h_scale: Array, ending: Array, steps: Array, out: Array) -> None:
    for n in range(len(out)):
        out[n, 0], out[n, 1] = 0, steps[n] if ending[n] == FAILED else np.inf
        for i in range(len(h_scale)):
            if peaks[n, i] / h_scale[i] > peaks[n, int(out[n, 0])] / h_scale[int(out[n, 0])]:
                out[n, 0] = i


@hot_kernel
def _foresee(model: CompiledModel, barrier: int, weights: int, size: int, x: Array, u: Array, out: Array) -> None:
    """Write the limit whose value after u is highest, and 0 steps where that is over 0."""
    after, values = np.empty(x.shape), np.empty((len(x), size))
    call(model.step, len(x), x, u, 0, after)
    call(barrier, len(x), after, after, weights, values)
    for n in range(len(out)):
        limit = values[n, : model.n_h].argmax()
        out[n, 0], out[n, 1] = limit, np.inf if values[n, limit] <= 0 else 0.0


def reasons_in(plans: Plan, h_scale: Array) -> Array:
    """For each plan, the limit that comes closest, and the steps until it is broken or else inf: (N, 2)."""
    _read(plans.peaks, h_scale, plans.ending, plans.steps, out := np.empty((len(plans.steps), 2)))
    return out


class Reasons(Transient):
    """For actions that no plan began with, as where the QP has changed them first."""

    def __init__(self, barrier: Barrier) -> None:
        self._barrier, self._system = barrier, (system := barrier.system)
        self._terminal = after_steps(system, min(system.horizon, system.model.effort.explained), 0.0)

    @cached_property
    def _backup(self) -> Backup:
        """With none, the action is held."""
        return self._barrier.backup or LinearLaw.of(self._system, "", 0.0, on_last=np.eye(self._system.n_u))

    def __call__(self, request: Request) -> Array:
        """`reasons_in` their plans. None is made where the barrier says that the backup policy would hold."""
        system, program, found = self._system, self._barrier.program, np.zeros((len(request.x), 2))
        if program is not None:
            x, u = contiguous(after_queue(system, request.x, request.queue)), contiguous(request.nominal)
            shared = system.model.compiled, program.address, self._barrier.parameters, program.size
            system.model.run(_foresee, shared, (x, u, found), program.cost + system.model.stepper.cost)
        if not len(rows := (found[:, 1] == 0).nonzero()[0]):
            return found
        found[:, 1] = np.inf
        if request.has_time():
            request = request if len(rows) == len(found) else request.of(rows)
            first = np.concatenate([request.queue, request.nominal[:, None]], axis=1)
            plans = self._backup.roll_out(
                request.starts, request.within_time(self._terminal), first=first, unjudged=first.shape[1]
            )
            found[rows] = reasons_in(plans, system.h_scale)
        return found
