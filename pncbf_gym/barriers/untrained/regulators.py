"""LQRs about a safe state of rest, for a system whose step can be differentiated."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import least_squares

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.policies import LinearLaw
from pncbf_gym.models.system import System


@lru_cache(maxsize=8)
def equilibrium(system: System) -> tuple[Array, Array]:
    """Return a safe state near the box's centre that is as nearly at rest as can be, and the control for that."""
    scale = system.state_scale
    n_x = system.n_x
    near = (system.state_low + system.state_high) / 2
    if not system.h(near).max() < 0:
        states = system.sample(np.random.default_rng(0), 1000)
        near = states[np.argmin(np.linalg.norm((states - near) / scale, axis=1) + system.levels(states).max(axis=1))]

    def point(z: Array) -> tuple[Array, Array]:
        return near + scale * z[:n_x], system.actions.unscaled(z[n_x:])

    def residuals(z: Array) -> Array:
        x, u = point(z)
        drift = (system.step(x, u) - x) / scale * system.horizon
        nearness = 10 * np.maximum(system.levels(x) + 0.2, 0)
        return np.nan_to_num(np.concatenate([drift, 0.1 * z[:n_x], 1e-5 * z[n_x:], nearness]), nan=1e3)

    x, u = point(least_squares(residuals, np.zeros(n_x + system.n_u), bounds=(-1, 1), max_nfev=50).x)
    return (x if system.h(x).max() < 0 else near), system.clip(u)


def regulator(system: System, control_cost: float, weights: Array) -> tuple[LinearLaw, Array] | None:
    """Return an LQR about the `equilibrium`, if there is one, and its cost matrix for states scaled to their box."""
    scale = system.state_scale
    radius = system.control_radius
    goal, hold = equilibrium(system)
    after = system.step(goal, hold)
    a = (system.step(goal + 1e-6 * np.diag(scale), np.tile(hold, (system.n_x, 1))) - after).T / 1e-6 / scale[:, None]
    b = system.sensitivity_rows(goal[None], hold[None])[0].T * radius / scale[:, None]
    control_costs = control_cost * np.eye(system.n_u)
    # With a discount an LQR exists even if some state, such as a hazard's, cannot be steered.
    for discount in (1 - 0.1 / system.horizon, 1 - 5 / (system.horizon + 5)):
        try:
            cost = discount**2 * solve_discrete_are(discount * a, discount * b, np.diag(weights), control_costs)
            gain = radius[:, None] * np.linalg.solve(control_costs + b.T @ cost @ b, b.T @ cost @ a) / scale
            return LinearLaw.of(system, "steering to the middle", hold + gain @ goal, -gain), cost
        except (np.linalg.LinAlgError, ValueError):
            continue
    return None


def regulators(system: System) -> Iterator[LinearLaw]:
    """Yield gentle and stiff regulators, and then the constant control that holds the `equilibrium`."""
    for control_cost in (0.3, 3.0, 0.03):
        found = regulator(system, control_cost, np.ones(system.n_x))
        if found is not None:
            yield found[0]
    yield LinearLaw.of(system, "a constant action", equilibrium(system)[1])
