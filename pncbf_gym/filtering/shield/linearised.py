"""How h in each step of a rollout depends on the rollout's first action, and the QP on those slopes.

Actions are scaled to [-1, 1] here, and h is in units of h_scale.
"""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.qp import active_set
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.models.slopes import slopes_by_control
from pncbf_gym.plans.backup import after_steps

_NUDGE = 0.002  # This is the step of the finite differences.
_MOST_ROWS = 12  # A QP has at most so many constraints.
_FAINT = 0.002  # A control whose slope is less than this share of another's is left to the agent.
NEGLIGIBLE = 1e-6  # A smaller slope, or change of h, is only rounding.


@hot_kernel
def _solve(values: Array, slopes: Array, about: Array, bounds: Array, targets: Array, answers: Array) -> None:
    """Write each env's nearest action. The constraint that is broken most is added to its QP, until none is."""
    count, size, n_u = slopes.shape
    rows = np.empty((_MOST_ROWS, n_u))
    limits = np.empty(_MOST_ROWS)
    work = active_set.workspace(_MOST_ROWS, n_u)
    for n in range(count):
        for j in range(n_u):
            answers[n, j] = targets[n, j]
        for used in range(_MOST_ROWS):
            worst = -1
            highest = 1e-6
            for k in range(size):
                excess = values[n, k] - bounds[n, k]
                for j in range(n_u):
                    excess += slopes[n, k, j] * (answers[n, j] - about[n, j])
                if excess > highest:
                    worst = k
                    highest = excess
            if worst < 0:
                break
            limits[used] = bounds[n, worst] - values[n, worst]
            for j in range(n_u):
                rows[used, j] = slopes[n, worst, j]
                limits[used] += slopes[n, worst, j] * about[n, j]
            if not active_set.solve(rows[: used + 1], limits[: used + 1], targets[n], answers[n], work):
                break
        for j in range(n_u):
            answers[n, j] = min(max(answers[n, j], -1.0), 1.0) if np.isfinite(answers[n, j]) else about[n, j]


def courses(planner: Planner, request: Request, actions: Array, steps: int) -> Array:
    """Return h after each action of K tries (N, K, k, n_u), and in so many `steps` of the backup policy after them.

    The result is (N, K, k + steps, n_h). It is NaN where a rollout has failed, or has run out of time.
    """
    system = planner.system
    count, tries, length, n_u = actions.shape
    delay = request.queue.shape[1]
    u = system.actions.unscaled(actions.reshape(-1, length, n_u))
    h = np.full((len(u), delay + 1 + length + steps, system.n_h), np.nan)
    planner.roll_out(request.repeated(tries), u, after_steps(system, steps, np.inf), course=h)
    return np.asarray(h[:, delay + 1 :] / system.h_scale).reshape(count, tries, -1, system.n_h)


class Linearised(NamedTuple):
    """The course of h in each env's rollout is about `values + slopes @ (action - about)`.

    Attributes:
        about: The action at which the slopes were taken, (N, n_u).
        values: Each limit's h in each of T steps, or -inf after the rollout's end, (N, T, n_h).
        slopes: Their slopes by the action, (N, T, n_h, n_u).
    """

    about: Array
    values: Array
    slopes: Array

    @classmethod
    def by_rollouts(cls, planner: Planner, request: Request, about: Array, steps: Array) -> "Linearised":
        """Take the slopes from a rollout for each control that the filter may change, of so many `steps` (N,)."""
        free = ~planner.backup.grips

        def course_after(controls: Array) -> Array:
            tries = about[:, None].repeat(controls.shape[1], axis=1)
            tries[:, :, free] = controls
            return courses(planner, request, tries[:, :, None], steps.max()).reshape(*tries.shape[:2], -1)

        h, by_control = slopes_by_control(course_after, about[:, free], _NUDGE)
        slopes = np.zeros((*h.shape, len(free)))
        slopes[:, :, free] = by_control.swapaxes(1, 2)
        slopes[~np.isfinite(slopes)] = 0.0
        sizes = np.abs(slopes)
        slopes[sizes <= np.maximum(_FAINT * sizes.max(axis=2, keepdims=True), NEGLIGIBLE)] = 0.0
        # A rollout that has blown up or run out of time gives no constraint. The answer is still certified on its own.
        values = np.where(np.isfinite(h), h, -1.0).reshape(len(h), -1, planner.system.n_h)
        slopes = slopes.reshape(*values.shape, -1)
        # No env's answer may depend on the longer rollouts of another.
        is_past = np.arange(values.shape[1]) > steps[:, None]
        values[is_past] = -np.inf
        slopes[is_past] = 0.0
        return cls(about, values, slopes)

    def at(self, actions: Array) -> Array:
        """Return the values that the slopes foretell for other actions (N, n_u)."""
        return np.asarray(self.values + (self.slopes @ (actions - self.about)[:, None, :, None])[..., 0])

    def steps(self) -> Array:
        """Return the number of each step, (N, T)."""
        count, length, _ = self.values.shape
        return np.tile(np.arange(length), (count, 1))

    def of(self, rows: Array) -> "Linearised":
        """Return the slopes of some envs."""
        return Linearised(self.about[rows], self.values[rows], self.slopes[rows])

    def joined(self, other: "Linearised") -> "Linearised":
        """Return these steps followed by another's, so that a QP keeps within both."""
        values = np.hstack([self.values, other.at(self.about)])
        return Linearised(self.about, values, np.hstack([self.slopes, other.slopes]))

    def nearest(self, targets: Array, bounds: Array) -> Array:
        """Return the actions nearest to the `targets` (N, n_u) that keep the values within `bounds` (N, T, n_h)."""
        count, n_u = targets.shape
        values = contiguous(self.values).reshape(count, -1)
        slopes = contiguous(self.slopes).reshape(count, -1, n_u)
        answers = np.empty((count, n_u))
        _solve(values, slopes, contiguous(self.about), contiguous(bounds).reshape(count, -1), targets, answers)
        return answers
