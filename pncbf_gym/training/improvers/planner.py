"""An offline planner over the whole episode, which estimates what any filter could save."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.plans.backup import after_steps
from pncbf_gym.training.improvers.adjoint import Objective, adjoints
from pncbf_gym.training.improvers.manoeuvres import best_manoeuvres

# A plan changes its action at about this many steps.
_KNOTS = 50


def plan_peaks(policy: BackupPolicy, starts: Array, *, restarts: int = 4, iterations: int = 40, seed: int = 0) -> Array:
    """Return the lowest peak level that is found for a whole episode from each start, (N,). At most 0 means savable.

    Each start gets its own action sequence, optimised by Adam on the peak until that is at most 0. The
    sequence is added to `policy`, whose feedback keeps an unstable system's gradients in range. Restarts open
    with the best of some random manoeuvres. The search is local, so a positive result proves nothing.
    """
    system = policy.system
    rng = np.random.default_rng(seed)
    steps = system.episode_steps
    best = np.full(len(starts), np.inf)
    # Knots are closest at the start, where the actions matter most.
    knots = np.unique((steps * (np.arange(_KNOTS) / _KNOTS) ** 2).astype(int))
    widths = np.diff(knots, append=steps)
    for restart in range(restarts):
        index = np.flatnonzero(best > 0)
        nudges, mean, square = np.zeros((3, len(index), len(knots), system.n_u))
        pushes = np.zeros((len(index), system.n_u + system.n_x))
        if restart:
            opening = best_manoeuvres(policy, starts[index], after_steps(system, steps), pushes, rng, 8)[0]
            nudges += opening.over(steps)[:, knots] / system.control_radius
        for iteration in range(iterations):
            if not len(index):
                break
            each_step = np.repeat(nudges * system.control_radius, widths, axis=1)
            result = adjoints(policy, Objective(0.03), starts[index], each_step, pushes[: len(index)])
            best[index] = np.minimum(best[index], np.arcsinh(result.peaks))
            slope = np.add.reduceat(result.gradients, knots, axis=1) * system.control_radius
            slope /= np.abs(slope).max(axis=(1, 2), keepdims=True) + 1e-12
            mean = 0.6 * mean + 0.4 * slope
            square = 0.9 * square + 0.1 * slope**2
            rate = 0.25 * (1 - iteration / iterations)
            nudges = np.clip(nudges - rate * mean / (np.sqrt(square / (1 - 0.9 ** (iteration + 1))) + 0.05), -2, 2)
            going = best[index] > 0
            index = index[going]
            nudges = nudges[going]
            mean = mean[going]
            square = square[going]
    return best
