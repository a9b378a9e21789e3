"""Plans that begin with given actions and go on with the backup policy, and the test that certifies them."""

from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, Info
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.plans.plan import IN_TERMINAL_SET, Plan
from pncbf_gym.plans.terminal import TerminalSet


@hot_kernel
def _find_refused(ending: Array, worst: Array, highest: float, rows: Array) -> int:
    count = 0
    for row in range(len(worst)):
        if not (ending[row] >= IN_TERMINAL_SET and worst[row] <= highest):
            rows[count] = row
            count += 1
    return count


class Planner(Transient):
    """Rolls out a barrier's backup policy into its terminal set, on the exact model.

    A `RobustPlanner` allows for `errors` too.

    Args:
        tightening: How far from every limit a plan must stay to be certified, in h_scale.

    Attributes:
        prunes: Whether a rollout may be given up once the barrier calls it lost.
    """

    def __init__(self, barrier: Barrier, errors: Uncertainty, tightening: float) -> None:
        assert barrier.backup is not None
        self.system = barrier.system
        self.backup = barrier.backup
        self.tightening = tightening
        self.errors = errors
        self.prunes = errors.is_certain and barrier.program is not None and self.system.model.checks.prunes
        self._barrier = barrier
        self._kept = self.system.model.effort.kept

    @cached_property
    def _terminal_sets(self) -> tuple[TerminalSet, TerminalSet]:
        """The terminal set with the barrier's values, and the same without them."""
        terminal = self._barrier.terminal_set
        terminal = terminal._replace(ceiling=-self.tightening * terminal.h_scale)
        return terminal, terminal._replace(values=0)

    @property
    def terminal_set(self) -> TerminalSet:
        """Where rollouts end. Once h has changed, the barrier's values are of other limits, and end no rollout."""
        return self._terminal_sets[self.system.model.functions.h_has_changed]

    def refused(self, plans: Plan) -> Array:
        """Return the rows of the plans that cannot be certified."""
        rows = np.empty(len(plans.worst), np.int64)
        return rows[: _find_refused(plans.ending, plans.worst, -self.tightening, rows)]

    def plan(self, request: Request, chosen: Array, patience: Array | int | None = None, **detours: Any) -> Plan:
        """Return the plans in which the actions `chosen` (N, k, n_u) follow those that are already in flight.

        An action that the env forbids is replaced by the nearest that it allows.

        Args:
            patience: After so many steps, a plan is given up if the planner `prunes` and the barrier calls it lost.
            detours: Further options of `Backup.roll_out`.
        """
        first = self._first_actions(request, chosen, patience, detours)
        terminal = request.within_time(self.terminal_set)
        return self.backup.roll_out(request.starts, terminal, first=first, kept=self._kept, **detours)

    def _first_actions(self, request: Request, chosen: Array, patience: Array | int | None, detours: Info) -> Array:
        """Return the actions in flight and the `chosen` ones together, and add the options for them to `detours`."""
        first = self.system.actions.nearest_allowed(chosen, request.allowed)
        if request.queue.shape[1]:
            first = np.concatenate([request.queue, first], axis=1)
        if self.prunes and patience is not None:
            detours["patience"] = np.full(len(first), patience)
        if chosen.shape[1]:  # No action can change the states that those in flight lead to.
            detours["unjudged"] = request.queue.shape[1] + 1
        return first

    def first_certified(self, request: Request, options: Array) -> Plan:
        """Return each state's plan for the first of its `options` (N, K, n_u) that can be certified, if any can."""
        count = min(options.shape[1], self.system.model.effort.options)
        plans = self.plan(request.repeated(count), options[:, :count].reshape(-1, 1, self.system.n_u), patience=0)
        if count > 1:
            certified = np.ones(len(plans.worst), bool)
            certified[self.refused(plans)] = False
            plans = plans.of(certified.reshape(-1, count).argmax(axis=1) + np.arange(0, len(certified), count))
        if count == options.shape[1]:
            return plans
        rows = self.refused(plans)
        if len(rows) and request.has_time():
            return plans.with_rows(rows, self.first_certified(request.of(rows), options[rows, count:]))
        return plans

    def nothing(self, count: int) -> Plan:
        """Return so many plans that have failed."""
        system = self.system
        return Plan.blank(count, self.errors.delay + 1 + self._kept, system.n_x, system.n_u, system.n_h)

    def roll_out(self, request: Request, chosen: Array, terminal: TerminalSet, **detours: Any) -> Plan:
        """Roll out the actions `chosen` on the exact model, into another terminal set. This certifies nothing."""
        first = np.concatenate([request.queue, chosen], axis=1)
        terminal = request.within_time(terminal)
        unjudged = request.queue.shape[1] + 1
        return self.backup.roll_out(request.starts, terminal, first=first, unjudged=unjudged, **detours)


class RobustPlanner(Planner):
    """The base of the planners in `model_error`. Each makes the rollouts that its errors need, in `_plan`."""

    def plan(self, request: Request, chosen: Array, patience: Array | int | None = None, **detours: Any) -> Plan:
        first = self._first_actions(request, chosen, patience, detours)
        return self._plan(request, first, **detours)

    def _plan(self, request: Request, first: Array, **detours: Any) -> Plan:
        """Roll out the actions `first`, which begin with those in flight, and then the backup policy."""
        terminal = request.within_time(self.terminal_set)
        return self.backup.roll_out(request.starts, terminal, first=first, kept=self._kept, **detours)
