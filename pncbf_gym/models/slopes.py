"""The slopes of any function by the controls, by finite differences."""

from collections.abc import Callable

import numpy as np

from pncbf_gym.arrays import Array


def slopes_by_control(
    function: Callable[[Array], Array], u: Array, step: Array | float, middle: Array | float = 0.0
) -> tuple[Array, Array]:
    """Evaluate a function at the controls u (N, n_u), and with each control nudged in turn, in one call.

    Each nudge points to the middle of its control's range, since a system may clip a control at its limit.

    Args:
        function: It maps controls (N, K, n_u) to values (N, K, m). The K tries of a row start from the same state.
        step: The size of the nudges, in the units of u.
        middle: The middle of each control's range, in the units of u.

    Returns:
        The values at u, (N, m), and their slopes by each control, (N, n_u, m).
    """
    n_u = u.shape[1]
    nudges = np.where(u > middle, -step, step)
    # The first try is u itself, and try 1 + j has control j nudged.
    values = function(u[:, None] + np.eye(1 + n_u, n_u, -1) * nudges[:, None])
    with np.errstate(invalid="ignore"):  # A value that is infinite has a slope of NaN.
        return values[:, 0], (values[:, 1:] - values[:, :1]) / nudges[:, :, None]
