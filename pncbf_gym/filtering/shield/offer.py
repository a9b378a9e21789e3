"""What a candidate of the shield returns."""

from typing import NamedTuple, Protocol

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.plans.plan import Plan


class Offer(NamedTuple):
    """A plan for each of N states. It has FAILED where a candidate has none to offer.

    Attributes:
        status: The status of each plan's first action, (N,).
        values: The barrier's values after that action, if they are known.
        reasons: The `reasons_in` the plans that begin with the agent's actions, if such plans were made.
    """

    plans: Plan
    status: Array
    values: Array | None = None
    reasons: Array | None = None

    @classmethod
    def of(cls, plans: Plan, status: int) -> "Offer":
        """Return an offer in which all plans have the same status."""
        return cls(plans, np.full(len(plans.worst), status, np.int8))

    def with_rows(self, rows: Array, other: "Offer") -> "Offer":
        """Return this offer with `other` in some rows. It may be changed in place."""
        reasons = self.reasons
        if other.reasons is not None:
            reasons = np.zeros((len(self.status), 2))
            reasons[rows] = other.reasons
        if len(rows) == len(self.status):
            return other._replace(reasons=reasons)
        self.status[rows] = other.status
        return Offer(self.plans.with_rows(rows, other.plans), self.status, None, reasons)


class Corrections(Protocol):
    """A source of actions near the agent's, such as a QP."""

    def __call__(self, planner: Planner, request: Request, *, refused: bool) -> Offer:
        """Offer a plan for each state. Unless the agent's own action has been `refused`, a plan may begin with it."""
