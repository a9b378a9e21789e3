"""Decide whether a model's step counts as the env's. `from_env`, `compare_model` and a running filter all use this."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array

# Within this share of each state's scale, a state counts as the predicted one. Envs in float32 differ by about 1e-7.
SAME = 1e-6
TOLERANCE = 1e-4  # Beyond this share of a state's scale, the model is wrong.
# An action must leave this much room, in h_scale, so that rounding in a real env causes no violation.
CLEARANCE = 1e-3


class Comparison(NamedTuple):
    """Judges a model's errors in two ways: each state against its own scale, and all states by their effect on h.

    Attributes:
        h: The limits, from states (N, n_x) to (N, n_h).
        scale: The size of a large change in each state. It is inf for a report, which is judged through h alone.
        slack: The room that is left for what the model is known to miss, in h_scale.
    """

    h: Callable[[Array], Array]
    h_scale: Array
    scale: Array
    slack: float = 0.0

    def h_errors(self, actual: Array, errors: Array) -> Array:
        """Return the error of h in h_scale, (N, n_h), given the env's states and their `errors` against the model's."""
        return np.asarray(np.abs(self.h(actual) - self.h(actual - errors)) / self.h_scale)

    def excess(self, errors: Array, h_errors: Array) -> Array:
        """Return each error over its tolerance, (N, n_x + n_h). Above 1, the model is wrong. NaN counts as inf."""
        shares = np.hstack([np.abs(errors) / (TOLERANCE * self.scale), h_errors / (CLEARANCE + self.slack)])
        return np.where(np.isnan(shares), np.inf, shares)
