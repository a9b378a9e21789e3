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
        closest = 0
        for i in range(len(h_scale)):
            if peaks[n, i] / h_scale[i] > peaks[n, closest] / h_scale[closest]:
                closest = i
        out[n, 0] = closest
        out[n, 1] = steps[n] if ending[n] == FAILED else np.inf


@hot_kernel
def _foresee(model: CompiledModel, barrier: int, weights: int, size: int, x: Array, u: Array, out: Array) -> None:
    """Write the limit whose value is highest after the action u, and 0 steps where that value is over 0."""
    after = np.empty(x.shape)
    values = np.empty((len(x), size))
    call(model.step, len(x), x, u, 0, after)
    call(barrier, len(x), after, after, weights, values)
    for n in range(len(out)):
        limit = values[n, : model.n_h].argmax()
        out[n, 0] = limit
        out[n, 1] = np.inf if values[n, limit] <= 0 else 0.0


def reasons_in(plans: Plan, h_scale: Array) -> Array:
    """Return the limit that each plan comes closest to, and the steps until it failed or else inf, (N, 2)."""
    reasons = np.empty((len(plans.steps), 2))
    _read(plans.peaks, h_scale, plans.ending, plans.steps, reasons)
    return reasons


class Reasons(Transient):
    """Finds the reasons for actions that no plan began with, as where the QP has changed them first."""

    def __init__(self, barrier: Barrier) -> None:
        self._barrier = barrier
        self._system = system = barrier.system
        self._terminal = after_steps(system, min(system.horizon, system.model.effort.explained), 0.0)

    @cached_property
    def _backup(self) -> Backup:
        """The barrier's backup policy. If it has none, the action is held."""
        return self._barrier.backup or LinearLaw.of(self._system, "", 0.0, on_last=np.eye(self._system.n_u))

    def __call__(self, request: Request) -> Array:
        """Return the `reasons_in` the agent's plans. No rollout is made where V calls the action safe."""
        system = self._system
        program = self._barrier.program
        found = np.zeros((len(request.x), 2))
        if program is not None:
            x = contiguous(after_queue(system, request.x, request.queue))
            shared = (system.model.compiled, program.address, self._barrier.parameters, program.size)
            cost = program.cost + system.model.stepper.cost
            system.model.run(_foresee, shared, (x, contiguous(request.nominal), found), cost)
        rows = (found[:, 1] == 0).nonzero()[0]
        if not len(rows):
            return found
        found[:, 1] = np.inf
        if not request.has_time():
            return found
        if len(rows) < len(found):
            request = request.of(rows)
        first = np.concatenate([request.queue, request.nominal[:, None]], axis=1)
        terminal = request.within_time(self._terminal)
        plans = self._backup.roll_out(request.starts, terminal, first=first, unjudged=first.shape[1])
        found[rows] = reasons_in(plans, system.h_scale)
        return found
