"""What a rollout returns: a plan for each state of a batch."""

from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import hot_kernel

NEVER = 2**40
# These say why a plan ends. From IN_TERMINAL_SET on, each is a condition of the terminal set.
FAILED, GIVEN_UP, OUT_OF_STEPS, SETTLED, STEADY, DEEP_INSIDE, EPISODE_ENDS = range(7)
IN_TERMINAL_SET = SETTLED


@hot_kernel
def _take(actions: Array, states: Array, taken: Array, delay: int, action: Array, after: Array) -> None:
    for n in range(len(taken)):
        for j in range(action.shape[1]):
            action[n, j] = actions[n, taken[n] + delay, j]
        taken[n] += 1
        for i in range(after.shape[1]):
            after[n, i] = states[n, taken[n] + delay, i]


class Plan(NamedTuple):
    """Some chosen actions, and then the backup policy's. A state or an h that is not finite counts as an infinite h.

    Attributes:
        actions, states: Of its first steps, (N, K, n_u); and its start, then where each leads, (N, 1 + K, n_x).
        last: The state at which it ends, (N, n_x).
        peaks: The largest value of each h, (N, n_h).
        worst: The largest of peaks / h_scale, which is that of the limit that comes closest, (N,).
        time_left: The checks after its end until a trend would meet a limit, if that was looked at, (N,).
        deepest: The lowest that the barrier was at any check at which only a large enough depth was lacking, (N,).
        ending: One of the reasons above, (N,).
        violation: The first step with h > 0, or NEVER, (N,).
        steps: How many were simulated, (N,).
        kept: How many of those it holds, (N,).
        chosen: How many are not the backup policy's own, (N,).
        taken: How many have been carried out, (N,).
    """

    actions: Array
    states: Array
    last: Array
    peaks: Array
    worst: Array
    time_left: Array
    deepest: Array
    ending: Array
    violation: Array
    steps: Array
    kept: Array
    chosen: Array
    taken: Array

    @classmethod
    def blank(cls, count: int, kept: int, n_x: int, n_u: int, n_h: int) -> "Plan":
        """Plans that have FAILED, and hold nothing."""
        empty, zeros, whole = np.empty, np.zeros, np.int64
        steps = empty((count, kept, n_u)), empty((count, 1 + kept, n_x)), empty((count, n_x)), empty((count, n_h))
        counts = [zeros(count, whole) for _ in range(6)]
        return cls._make([*steps, zeros(count), zeros(count), zeros(count), *counts])

    def state(self) -> Array:
        """Where the steps that were taken have led, (N, n_x)."""
        return np.asarray(self.states[np.arange(len(self.taken)), self.taken])

    def take(self, delay: int) -> tuple[Array, Array]:
        """Count a step as taken. Returns the action to send now, which takes effect after a `delay`, and its result."""
        action, after = np.empty((len(self.taken), self.actions.shape[2])), np.empty(self.last.shape)
        _take(self.actions, self.states, self.taken, delay, action, after)
        return action, after

    def of(self, rows: Any) -> "Plan":
        return Plan._make([column[rows] for column in self])

    def with_rows(self, rows: Any, other: "Plan") -> "Plan":
        """With `other` in place of some. This is changed in place, unless it must grow to hold more steps."""
        plan, kept = self, other.actions.shape[1]
        if (more := kept - self.actions.shape[1]) > 0:
            plan = Plan._make([*(np.pad(steps, [(0, 0), (0, more), (0, 0)]) for steps in self[:2]), *self[2:]])
        plan.actions[rows, :kept], plan.states[rows, : 1 + kept] = other[:2]
        for column, new in zip(plan[2:], other[2:], strict=True):
            column[rows] = new
        return plan


@hot_kernel
def follow(plans: Plan, places: Array, delay: int, scale: Array, x: Array, u: Array, out: Array) -> bool:
    """Write whether each state and action are those of the next chosen step of a certified plan. Returns if any are."""
    for n, row in enumerate(places):
        step = plans.taken[row]
        out[n] = plans.ending[row] >= IN_TERMINAL_SET and step + delay < min(plans.chosen[row], plans.kept[row])
        for j in range(u.shape[1] if out[n] else 0):
            out[n] &= u[n, j] == plans.actions[row, step + delay, j]
        for i in range(x.shape[1] if out[n] else 0):
            out[n] &= x[n, i] == plans.states[row, step, i] or scale[i] == np.inf
    return bool(out.any())
