"""What a rollout returns: a plan for each state of a batch."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.models.model import ENDLESS

NEVER = ENDLESS  # This is the step of an event that does not come.
# These say why a plan ends. From IN_TERMINAL_SET on, each is a condition of the terminal set.
FAILED, GIVEN_UP, OUT_OF_STEPS, SETTLED, STEADY, DEEP_INSIDE, EPISODE_ENDS = range(7)
IN_TERMINAL_SET = SETTLED

Rows = slice | Array | list[int]  # This is an index of some rows of a batch.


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
        actions: The actions of the first K steps, (N, K, n_u).
        states: The start, and then the state that each of those actions leads to, (N, 1 + K, n_x).
        last: The state at which the plan ends, (N, n_x).
        peaks: The largest value of each h, (N, n_h).
        worst: The largest of peaks / h_scale, which belongs to the limit that comes closest, (N,).
        time_left: The checks after the end until a trend of h would meet a limit, or 0 if it is not known, (N,).
        deepest: The lowest V at a check that met every other condition. Training sets the depth by it, (N,).
        ending: Why the plan ends, (N,).
        violation: The first step with h > 0, or NEVER, (N,).
        steps: How many steps were simulated, (N,).
        kept: How many steps are held in `actions`, (N,).
        chosen: How many steps are not the backup policy's own, (N,).
        taken: How many steps have been carried out, (N,).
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
        """Return plans that have FAILED, with room for `kept` steps."""
        return cls(
            np.empty((count, kept, n_u)),
            np.empty((count, 1 + kept, n_x)),
            np.empty((count, n_x)),
            np.empty((count, n_h)),
            np.zeros(count),
            np.zeros(count),
            np.zeros(count),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
        )

    def state(self, ahead: int = 0) -> Array:
        """Return the states that the steps taken so far have led to, or those some steps `ahead`, (N, n_x)."""
        return np.asarray(self.states[np.arange(len(self.taken)), self.taken + ahead])

    def take(self, delay: int) -> tuple[Array, Array]:
        """Count a step as taken. Return the action to send now, which takes effect after a `delay`, and its result."""
        action = np.empty((len(self.taken), self.actions.shape[2]))
        after = np.empty(self.last.shape)
        _take(self.actions, self.states, self.taken, delay, action, after)
        return action, after

    def of(self, rows: Rows) -> "Plan":
        """Return the plans in some rows."""
        return Plan._make([column[rows] for column in self])

    def with_rows(self, rows: Rows, other: "Plan") -> "Plan":
        """Return these plans with `other` in some rows. They change in place, unless they must grow to hold it."""
        plan = self
        kept = other.actions.shape[1]
        if kept > self.actions.shape[1]:
            widths = [(0, 0), (0, kept - self.actions.shape[1]), (0, 0)]
            plan = self._replace(actions=np.pad(self.actions, widths), states=np.pad(self.states, widths))
        plan.actions[rows, :kept] = other.actions
        plan.states[rows, : 1 + kept] = other.states
        for column, new in zip(plan[2:], other[2:], strict=True):
            column[rows] = new
        return plan

    def preceded_by(self, states: Array, actions: Array) -> "Plan":
        """Return what is left of these plans, after steps that take `actions` (N, k, n_u) at `states` (N, k, n_x)."""
        rows = np.arange(len(self.taken))[:, None]
        room = self.actions.shape[1]
        places = self.taken[:, None] + np.arange(1 + room)
        shift = actions.shape[1] - self.taken
        return self._replace(
            actions=np.concatenate([actions, self.actions[rows, np.minimum(places[:, :-1], room - 1)]], axis=1),
            states=np.concatenate([states, self.states[rows, np.minimum(places, room)]], axis=1),
            violation=np.where(self.violation < NEVER, self.violation + shift, NEVER),
            steps=self.steps + shift,
            kept=self.kept + shift,
            chosen=self.chosen + shift,
            taken=np.zeros_like(self.taken),
        )


@hot_kernel
def matches(plans: Plan, places: Array, delay: int, scale: Array, x: Array, u: Array, out: Array) -> bool:
    """Write whether each state and action are those of the next chosen step of a certified plan. Return if any are.

    `places` are the rows of the plans. An entry of the state with an infinite `scale` is not compared.
    """
    for n, row in enumerate(places):
        step = plans.taken[row]
        out[n] = plans.ending[row] >= IN_TERMINAL_SET and step + delay < min(plans.chosen[row], plans.kept[row])
        if out[n]:
            for j in range(u.shape[1]):
                out[n] &= u[n, j] == plans.actions[row, step + delay, j]
            for i in range(x.shape[1]):
                out[n] &= x[n, i] == plans.states[row, step, i] or scale[i] == np.inf
    return bool(out.any())
