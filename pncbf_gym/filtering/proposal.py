"""What one stage of the filter hands to the next."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.filtering.shield.pacing import Pacing
from pncbf_gym.plans.detours import Starts
from pncbf_gym.plans.plan import Plan, Rows
from pncbf_gym.plans.terminal import TerminalSet

PASSED, CORRECTED, BACKUP, BEST_EFFORT = range(4)
STATUS_NAMES = ("passed", "corrected", "backup", "best effort")


class Request(NamedTuple):
    """A batch of N states and actions to filter.

    Attributes:
        x: The states, (N, n_x).
        nominal: The agent's actions, (N, n_u).
        queue: The earlier actions that have yet to take effect, (N, delay, n_u).
        episodes: A number for each state, which is the same at the next step of its episode and in no other, (N,).
        allowed: Which of the discrete actions the env allows, (N, K), or None if it has no masks.
        simulators: The `Simulator` of each state, (N,), or None if the model's own step will do for all.
        memory: The last action and state, for a backup policy that reads them, (N, n_u + n_x).
        patient: Whether many costly steps may be spent on avoiding or shrinking a correction, (N,). None means yes.
        steps_left: For how many steps the limits must hold, (N,), or None if they must hold for good.
        danger: Once the agent's plan has been refused, the limit that it came nearest and the steps until then, (N, 2).
        places: The row of each state in `stored` and in `pacing`, (N,).
        stored: The plans that were last certified, if any are kept.
        pacing: What corrections remember of earlier steps, if anything.
        budget: The time that is left, if that is limited.
    """

    x: Array
    nominal: Array
    queue: Array
    episodes: Array | None = None
    allowed: Array | None = None
    simulators: Array | None = None
    memory: Array | None = None
    patient: Array | None = None
    steps_left: Array | None = None
    danger: Array | None = None
    places: Array | None = None
    stored: Plan | None = None
    pacing: Pacing | None = None
    budget: Budget | None = None

    def of(self, rows: Rows) -> "Request":
        """Return the request for some of the states."""
        columns = [column[rows] if isinstance(column, np.ndarray) else column for column in self]
        return Request._make(columns)

    def repeated(self, times: int) -> "Request":
        """Return a request in which each state comes so many times in a row."""
        return self if times == 1 else self.of(np.arange(len(self.x)).repeat(times))

    def has_time(self) -> bool:
        return self.budget is None or self.budget.left() > 0

    def within_time(self, terminal: TerminalSet) -> TerminalSet:
        """Return a terminal set whose rollouts are cut short when the time is up."""
        return terminal if self.budget is None else self.budget.limited(terminal)

    def own_plans(self) -> Plan | None:
        """Return a copy of each state's stored plan, if any are kept."""
        if self.stored is None or self.places is None:
            return None
        return self.stored.of(self.places)

    @property
    def starts(self) -> Starts:
        """Where the request's rollouts begin."""
        return Starts(self.x, self.memory, self.simulators, self.steps_left)


class Proposal(NamedTuple):
    """What a QP proposes for a batch.

    Attributes:
        action: The actions, which float32 holds exactly, (N, n_u).
        status: The status of each, as int8, (N,).
        after: The states that the actions lead to, (N, n_x).
        values: The barrier's values there, (N, n_b).
    """

    action: Array
    status: Array
    after: Array
    values: Array

    @classmethod
    def taking(cls, barrier: Barrier, x: Array, action: Array, status: Array | int = PASSED) -> "Proposal":
        """Return the proposal of these actions at the states x. A value that is NaN counts as inf."""
        after = barrier.system.step_rows(x, action)
        return cls(action.copy(), np.full(len(x), status, np.int8), after, np.fmin(barrier.evaluate(after), np.inf))

    def of(self, rows: Array) -> "Proposal":
        return Proposal(*(column[rows] for column in self))

    def put(self, rows: Array, other: "Proposal") -> None:
        for column, new in zip(self, other, strict=True):
            column[rows] = new


class Corrector(Protocol):
    """The CBF-QP, or a rule that takes its place."""

    def correct(self, x: Array, nominal: Array, errors: Uncertainty, episodes: Array | None = None) -> Proposal:
        """Propose actions near `nominal` (N, n_u) for the states x (N, n_x). `episodes` are as in a `Request`."""


@runtime_checkable
class HasOwnCorrector(Protocol):
    """A barrier whose method may replace the CBF-QP with a rule of its own."""

    def corrector(self, solver: str, alpha: float, margin: float, condition: str) -> Corrector | None: ...
