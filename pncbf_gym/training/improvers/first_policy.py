"""The policy that training starts from."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import least_squares

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import control_corners
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.episodes.running import Policy
from pncbf_gym.models.system import System


@lru_cache(maxsize=8)
def home(system: System) -> tuple[Array, Array]:
    """A safe state near the centre of the box that is as nearly at rest as can be, and the control that holds it."""
    scale, n_x = system.state_scale, system.n_x
    near = (system.state_low + system.state_high) / 2
    if not system.h(near).max() < 0:
        states = system.sample(np.random.default_rng(0), 1000)
        near = states[np.argmin(np.linalg.norm((states - near) / scale, axis=1) + system.levels(states).max(axis=1))]

    def point(z: Array) -> tuple[Array, Array]:
        return near + scale * z[:n_x], system.control_centre + system.control_radius * z[n_x:]

    def residuals(z: Array) -> Array:
        x, u = point(z)
        drift = (system.step(x, u) - x) / scale * system.horizon
        return np.nan_to_num(
            np.concatenate([drift, 0.1 * z[:n_x], 1e-5 * z[n_x:], 10 * np.maximum(system.levels(x) + 0.2, 0)]), nan=1e3
        )

    x, u = point(least_squares(residuals, np.zeros(n_x + system.n_u), bounds=(-1, 1), max_nfev=50).x)
    return (x if system.h(x).max() < 0 else near), system.clip(u)


def _affine(system: System, goal: Array, hold: Array, gain: Array) -> Policy:
    return lambda x: system.clip(hold - system.control_radius * (((x - goal) / system.state_scale) @ gain.T))


def regulator(system: System, price: float, weights: Array) -> tuple[Policy, Array] | None:
    """An LQR about `home` and its cost matrix, for states and controls scaled to their boxes, if there is one."""
    scale, radius, (goal, hold) = system.state_scale, system.control_radius, home(system)
    after = system.step(goal, hold)
    a = (system.step(goal + 1e-6 * np.diag(scale), np.tile(hold, (system.n_x, 1))) - after).T / 1e-6 / scale[:, None]
    b = system.sensitivity_rows(goal[None], hold[None], after[None])[0].T * radius / scale[:, None]
    prices = price * np.eye(system.n_u)
    # With a discount an LQR exists even if some state, such as a hazard's, cannot be steered.
    for discount in (1 - 0.1 / system.horizon, 1 - 5 / (system.horizon + 5)):
        try:
            cost = discount**2 * solve_discrete_are(discount * a, discount * b, np.diag(weights), prices)
            return _affine(system, goal, hold, np.linalg.solve(prices + b.T @ cost @ b, b.T @ cost @ a)), cost
        except (np.linalg.LinAlgError, ValueError):
            continue
    return None


def _candidates(system: System) -> Iterator[Policy]:
    """LQRs about `home`, gentle and stiff, and constant controls, which suit a system that cannot stop."""
    radius, (goal, hold) = system.control_radius, home(system)
    for price in (0.3, 3.0, 0.03):
        if found := regulator(system, price, np.ones(system.n_x)):
            yield found[0]
    for control in (hold, *(system.control_centre + radius * control_corners(system, 8))):
        yield _affine(system, goal, control, np.zeros((system.n_u, system.n_x)))


def survival(system: System, policy: Policy, starts: Array, steps: int) -> Array:
    """The share of `steps` for which `policy` keeps each start within the limits, (N,)."""
    outcome = run_episodes(system, None, lambda x, step: policy(x), starts, steps=steps)
    return np.asarray((outcome.steps - outcome.violated) / steps)


@lru_cache(maxsize=8)
def first_policy(system: System) -> Policy:
    """The system's own, or else the one of some simple policies that keeps sampled states safe for longest."""
    if declared := system.declared_policy("policy"):
        return declared
    starts = system.sample(np.random.default_rng(0), 256)
    return max(_candidates(system), key=lambda policy: survival(system, policy, starts, 2 * system.horizon).mean())
