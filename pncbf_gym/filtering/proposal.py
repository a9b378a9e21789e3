"""What one stage of the filter hands to the next."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.plans.detours import Starts
from pncbf_gym.plans.plan import Plan
from pncbf_gym.plans.terminal import TerminalSet

PASSED, CORRECTED, BACKUP, BEST_EFFORT = range(4)
STATUS_NAMES = ("passed", "corrected", "backup", "best effort")


class Request(NamedTuple):
    """A batch to filter.

    Attributes:
        x, nominal: The states (N, n_x) and the agent's actions (N, n_u).
        queue: The earlier actions that have yet to take effect, (N, delay, n_u).
        episodes: A number for each, which is the same at the next step of its episode, and in no other, (N,).
        allowed: Which of the discrete actions the env allows, (N, K), or None if it has no masks.
        simulators: The `Simulator` of each, (N,), or None if the model's own step will do for all.
        memory: That of a backup policy that has one, (N, n_u + n_x).
        patient: Whether many costly steps may be spent on avoiding or shrinking a correction, (N,). None is yes.
        steps_left: For how many steps the limits must hold, (N,), or None if they must hold for good.
        danger: Once the agent's plan has been refused, the limit that it came nearest and the steps until then, (N, 2).
        last: Each env's row of `Pacing.last`, (N, n_u + 1), or None if corrections remember nothing.
        places, stored: The row of each among the plans that were last certified, if any are kept.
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
    last: Array | None = None
    places: Array | None = None
    stored: Plan | None = None
    budget: Budget | None = None

    def of(self, rows: Any) -> "Request":
        return Request._make([*(None if column is None else column[rows] for column in self[:-2]), *self[-2:]])

    def has_time(self) -> bool:
        return self.budget is None or self.budget.left() > 0

    def repeated(self, times: int) -> "Request":
        return self if times == 1 else self.of(np.arange(len(self.x)).repeat(times))

    def within_time(self, terminal: TerminalSet) -> TerminalSet:
        """Return a terminal set whose rollouts are cut short when the time is up."""
        return terminal if self.budget is None else self.budget.limited(terminal)

    @property
    def starts(self) -> Starts:
        """Where its rollouts begin."""
        return Starts(self.x, self.memory, self.simulators, self.steps_left)


class Proposal(NamedTuple):
    """Actions (N, n_u) that float32 holds exactly, their int8 status codes (N,), the states that they lead to
    (N, n_x), and the barrier's values there (N, n_b)."""

    action: Array
    status: Array
    after: Array
    values: Array

    @classmethod
    def taking(cls, barrier: Barrier, x: Array, action: Array, status: Array | int = PASSED) -> "Proposal":
        """These actions at the states x. A value that is NaN counts as inf."""
        after = barrier.system.step_rows(x, action)
        return cls(action.copy(), np.full(len(x), status, np.int8), after, np.fmin(barrier.evaluate(after), np.inf))

    def of(self, rows: Array) -> "Proposal":
        return Proposal(*(column[rows] for column in self))

    def put(self, rows: Array, other: "Proposal") -> None:
        for column, new in zip(self, other, strict=True):
            column[rows] = new


class Corrector(Protocol):
    def correct(self, x: Array, nominal: Array, errors: Uncertainty, episodes: Array | None = None) -> Proposal:
        """Propose actions near `nominal` (N, n_u) for the states x (N, n_x). `episodes` are those of a `Request`."""


@runtime_checkable
class HasOwnCorrector(Protocol):
    """A barrier whose method may replace the CBF-QP with a rule of its own."""

    def corrector(self, solver: str, alpha: float, margin: float, condition: str) -> Corrector | None: ...
