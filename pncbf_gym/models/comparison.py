"""When a model's step counts as the env's. `from_env`, `compare_model` and a filter at work all ask this."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array

# In shares of each state's scale. Below the first, a state counts as the predicted one: float32 envs differ by about
# 1e-7. Above the second, the model is wrong.
SAME, TOLERANCE = 1e-6, 1e-4
# In h_scale. An action must leave this much room, so that rounding in a real env costs no violation.
CLEARANCE = 1e-3


class Comparison(NamedTuple):
    """The env's own state is judged on its scale. Reports, and the state again, are judged by what they do to h.

    Attributes:
        h: From states (N, n_x) to (N, n_h).
        scale: Of each state, and inf for a report.
        slack: In h_scale: the room that is left for what the model is known to miss.
    """

    h: Callable[[Array], Array]
    h_scale: Array
    scale: Array
    slack: float = 0.0

    def h_errors(self, actual: Array, errors: Array) -> Array:
        """In h_scale, (N, n_h), given the env's states and their `errors` against the model's."""
        return np.asarray(np.abs(self.h(actual) - self.h(actual - errors)) / self.h_scale)

    def excess(self, errors: Array, h_errors: Array) -> Array:
        """For each state and then each limit, the error over what is tolerated: above 1 is wrong, and so is NaN."""
        shares = np.hstack([np.abs(errors) / (TOLERANCE * self.scale), h_errors / (CLEARANCE + self.slack)])
        return np.where(np.isnan(shares), np.inf, shares)
