"""The policy that training starts from."""

import numpy as np
from scipy.linalg import solve_discrete_are

from pncbf_gym.arrays import Array
from pncbf_gym.systems.system import System
from pncbf_gym.training.collect import Policy


def home(system: System) -> tuple[Array, Array]:
    """A safe state at or near the centre of the box, and the control that comes closest to holding it."""
    scale = system.state_scale
    goal = (system.state_low + system.state_high) / 2
    if not system.h(goal).max() < 0:
        states = system.sample(np.random.default_rng(0), 1000)
        goal = states[np.argmin(np.linalg.norm((states - goal) / scale, axis=1) + system.levels(states).max(axis=1))]
    return goal, system.clip(np.linalg.lstsq(system.g(goal), -system.f(goal))[0])


def first_policy(system: System) -> Policy:
    """The system's own, or else LQR about its `home`, or a constant control if no LQR exists there."""
    if declared := system.declared_policy("policy"):
        return declared
    scale, radius, (goal, hold) = system.state_scale, system.control_radius, home(system)
    after = system.step(goal, hold)
    a = (system.step(goal + 1e-6 * np.diag(scale), np.tile(hold, (system.n_x, 1))) - after).T / 1e-6 / scale[:, None]
    b = system.sensitivity_rows(goal[None], hold[None], after[None])[0].T * radius / scale[:, None]
    try:
        cost = solve_discrete_are(a, b, np.eye(system.n_x), 0.3 * np.eye(system.n_u))
        gain = np.linalg.solve(0.3 * np.eye(system.n_u) + b.T @ cost @ b, b.T @ cost @ a)
    except (np.linalg.LinAlgError, ValueError):
        gain = np.zeros((system.n_u, system.n_x))

    def policy(x: Array) -> Array:
        return system.clip(hold - radius * (((x - goal) / scale) @ gain.T))

    return policy
