"""The filter's answer for a batch, and the info that a user gets of it."""

import math
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.proposal import STATUS_NAMES
from pncbf_gym.filtering.shield.budget import Budget
from pncbf_gym.models.system import System
from pncbf_gym.plans.plan import Plan

_STATUS_NAMES = np.array(STATUS_NAMES, dtype=object)


class Decision(NamedTuple):
    """The filter's answer for N states.

    Attributes:
        nominal, action: The agent's actions and those to send, (N, n_u).
        correction: The distance between them, in half-ranges, (N,).
        status: How each action came about, (N,).
        after: The states that the actions lead to, (N, n_x).
        value, safe: The barrier's value there, and whether that is in the safe set, (N,).
        reasons: For each changed action, the limit in danger and the steps until it, if they were asked for, (N, 2).
        plan: The shield's plans, if there is a shield.
    """

    nominal: Array
    action: Array
    correction: Array
    status: Array
    after: Array
    value: Array
    safe: Array
    reasons: Array
    plan: Plan | None

    def info(self, system: System, budget: Budget | None) -> dict[str, Array]:
        """Return the info of a vector env."""
        changed = self.correction > 0
        names = np.array([*system.constraint_names, None], object)
        info = {
            "nominal_action": system.actions.for_env(self.nominal),
            "executed_action": system.actions.for_env(self.action),
            "intervened": changed,
            "correction": self.correction,
            "filter_status": _STATUS_NAMES[self.status],
            "barrier_value": self.value,
            "in_safe_set": self.safe,
            "limit": names[np.where(changed, self.reasons[:, 0], -1).astype(int)],
            "time_to_limit": np.where(changed, self.reasons[:, 1] * system.dt, np.inf),
        }
        if budget is not None:
            info["out_of_time"] = np.full(len(changed), budget.ran_out)
        return info

    def info_of_one(self, system: System, budget: Budget | None) -> dict[str, Any]:
        """Return the info of a single env, in Python's own numbers."""
        correction = self.correction.item()
        info = {
            "nominal_action": system.actions.for_env(self.nominal[0]),
            "executed_action": system.actions.for_env(self.action[0]),
            "intervened": correction > 0,
            "correction": correction,
            "filter_status": STATUS_NAMES[self.status.item()],
            "barrier_value": self.value.item(),
            "in_safe_set": self.safe.item(),
            "limit": None,
            "time_to_limit": math.inf,
        }
        if correction:
            limit, steps = self.reasons[0].tolist()
            info["limit"] = system.constraint_names[int(limit)]
            info["time_to_limit"] = steps * system.dt
        if budget is not None:
            info["out_of_time"] = budget.ran_out
        return info
