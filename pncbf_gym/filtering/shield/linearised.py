"""How h in each step of a rollout depends on the rollout's first action, and the QP on those slopes.

Actions are scaled to [-1, 1] here, and h is in units of h_scale.
"""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import hot_kernel
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.qp import active_set
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.plans.backup import after_steps

_NUDGE = 0.01  # This is the step of the finite differences.
_MOST_ROWS = 12  # A QP has at most so many constraints.
NO_BEARING = 1e-6  # A smaller slope is only rounding.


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
    u = system.control_centre + system.control_radius * actions.reshape(-1, length, n_u)
    h = np.full((len(u), delay + 1 + length + steps, system.n_h), np.nan)
    planner.roll_out(request.repeated(tries), u, after_steps(system, steps, np.inf), course=h)
    return np.asarray(h[:, delay + 1 :] / system.h_scale).reshape(count, tries, -1, system.n_h)


class Linearised(NamedTuple):
    """The K values of h in each env's rollout are about `values + slopes @ (action - about)`.

    Attributes:
        about: The action at which the slopes were taken, (N, n_u).
        values: Each limit's h in each step, or -inf after the rollout's end, (N, K).
        slopes: Their slopes by the action, (N, K, n_u).
    """

    about: Array
    values: Array
    slopes: Array

    @classmethod
    def by_rollouts(cls, planner: Planner, request: Request, about: Array, steps: Array) -> "Linearised":
        """Take the slopes from a rollout for each control that the filter may change, of so many `steps` (N,)."""
        free = np.flatnonzero(~planner.backup.grips)
        nudges = np.where(about[:, free] > 0, -_NUDGE, _NUDGE)
        tried = about[:, None].repeat(1 + len(free), axis=1)
        tried[:, 1 + np.arange(len(free)), free] += nudges
        h = courses(planner, request, tried[:, :, None], steps.max()).reshape(*tried.shape[:2], -1)
        slopes = np.zeros((len(about), h.shape[2], planner.system.n_u))
        with np.errstate(invalid="ignore"):
            slopes[:, :, free] = ((h[:, 1:] - h[:, :1]) / nudges[:, :, None]).swapaxes(1, 2)
        # No env's answer may depend on the longer rollouts of another.
        is_past = np.arange(h.shape[2]) // planner.system.n_h > steps[:, None]
        slopes[~(np.abs(slopes) > NO_BEARING) | np.isinf(slopes) | is_past[:, :, None]] = 0.0
        values = np.where(np.isfinite(h[:, 0]), h[:, 0], -1.0)
        return cls(about, np.where(is_past, -np.inf, values), slopes)

    def at(self, actions: Array) -> Array:
        """Return the values that the slopes foretell for other actions (N, n_u)."""
        return np.asarray(self.values + (self.slopes @ (actions - self.about)[:, :, None])[:, :, 0])

    def of(self, rows: Array) -> "Linearised":
        return Linearised(self.about[rows], self.values[rows], self.slopes[rows])

    def joined(self, other: "Linearised", safe: Array, bounds: Array) -> "Linearised":
        """Return these values followed by another's, which are lowered until the `safe` actions meet their `bounds`."""
        values = other.at(self.about) - np.maximum(other.at(safe) - bounds, 0.0)
        return Linearised(self.about, np.hstack([self.values, values]), np.hstack([self.slopes, other.slopes]))

    def nearest(self, targets: Array, bounds: Array) -> Array:
        """Return the actions nearest to the `targets` (N, n_u) that keep the values within the `bounds` (N, K)."""
        answers = np.empty(targets.shape)
        _solve(self.values, self.slopes, self.about, bounds, targets, answers)
        return answers
