"""An offline planner over the whole episode, which estimates what any filter could save."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.adjoint import action_gradients, knot_spacing, peak_weights, roll_out
from pncbf_gym.barriers.backup import BackupPolicy


def plan_peaks(
    policy: BackupPolicy, starts: Array, *, goal: float = 0.0, restarts: int = 4, iterations: int = 40, seed: int = 0
) -> Array:
    """The lowest peak level found for a whole episode from each start, (N,). At most 0 means savable.

    Each start gets its own action sequence, optimised by Adam on the peak until that is below `goal`. The
    sequence is added to `policy`, whose feedback keeps an unstable system's gradients in range. Restarts open
    with a random full-scale manoeuvre. The search is local, so a positive result proves nothing.
    """
    system, rng = policy.system, np.random.default_rng(seed)
    steps, best = system.episode_steps, np.full(len(starts), np.inf)
    knots = -(-steps // knot_spacing(steps))
    for restart in range(restarts):
        index = np.flatnonzero(best > goal)
        nudges, mean, square = np.zeros((3, knots, len(index), system.n_u))
        if restart:
            opening = np.arange(knots)[:, None, None] < rng.uniform(0, knots / 4, (len(index), 1))
            nudges += 1.5 * opening * rng.choice([-1.0, 1.0], (len(index), system.n_u))
        for iteration in range(iterations):
            if not len(index):
                break
            pushes = np.zeros((len(index), system.n_u))
            rollouts = roll_out(policy, starts[index], steps, pushes, nudges * system.control_radius)
            best[index] = np.minimum(best[index], rollouts.peaks)
            slope = action_gradients(policy, rollouts, peak_weights(rollouts.levels, 0.03), iteration)[2]
            slope = slope.transpose(1, 0, 2) * system.control_radius
            slope /= np.abs(slope).max(axis=(0, 2), keepdims=True) + 1e-12
            mean, square = 0.6 * mean + 0.4 * slope, 0.9 * square + 0.1 * slope**2
            rate = 0.25 * (1 - iteration / iterations)
            nudges = np.clip(nudges - rate * mean / (np.sqrt(square / (1 - 0.9 ** (iteration + 1))) + 0.05), -2, 2)
            going = best[index] > goal
            index, nudges, mean, square = index[going], nudges[:, going], mean[:, going], square[:, going]
    return best
