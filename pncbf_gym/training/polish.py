"""Improve the backup policy by gradient descent on the worst level of its rollouts."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.adjoint import Rollouts, action_gradients, peak_weights, roll_out
from pncbf_gym.barriers.backup import BackupPolicy, sampled_pushes
from pncbf_gym.training.context import Context
from pncbf_gym.training.optimiser import Learner

_ROLLOUTS = 128
_RESAMPLE_EVERY = 25
_RATE = 5e-3
_TEMPERATURE = 0.05
# The weight of a running cost that draws rollouts to the middle of the limits, where they can stay for ever.
_SETTLING = 0.3


def _weights(rollouts: Rollouts) -> Array:
    """The derivative of the objective by every level."""
    levels, peaks = rollouts.levels, rollouts.peaks
    running = (
        np.exp(2 * np.minimum(levels, 0))
        * np.where(peaks < -0.05, 1.0, 0.2 * (peaks < 1))[:, None]
        * (4 * _SETTLING / len(levels))
    )
    return peak_weights(levels, _TEMPERATURE) * (1 / (1 + (peaks / 0.5) ** 2))[:, None] + running


def _hard_starts(context: Context, policy: BackupPolicy, visited: Array) -> Array:
    """Starts for the next steps, drawn mostly from those that the policy only just saves or loses."""
    count = _ROLLOUTS * _RESAMPLE_EVERY
    x = context.starts(count, visited)
    peaks = policy.peak_levels(x, context.settings.polish_horizons * context.system.horizon).max(axis=1)
    gain = peaks - context.system.levels(x).max(axis=1)
    odds = 0.1 + (gain > 0.01) / (1 + ((peaks - 0.1) / 0.4) ** 2)
    return x[context.rng.choice(count, count, p=odds / odds.sum())]


def polish(context: Context, policy: BackupPolicy, visited: Array, steps: int) -> BackupPolicy:
    system, rng = context.system, context.rng
    learner = Learner(policy.network, _RATE, steps, context.device)
    pushes = sampled_pushes(system, context.settings.disturbance)
    settled = np.empty((0, system.n_x))
    for step in range(steps):
        if step % _RESAMPLE_EVERY == 0:
            batches = _hard_starts(context, policy, visited).reshape(_RESAMPLE_EVERY, _ROLLOUTS, system.n_x)
        starts = batches[step % _RESAMPLE_EVERY]
        # Some rollouts go on from where others ended, so that the policy stays safe past the horizon.
        starts[: len(settled)] = settled
        length = system.horizon * (1 + step % context.settings.polish_horizons)
        rollouts = roll_out(policy, starts, length, pushes[rng.integers(len(pushes), size=_ROLLOUTS)])
        settled = rng.permutation(rollouts.states[-1, rollouts.peaks < 0])[: _ROLLOUTS // 16]
        knots, outputs, gradients = action_gradients(policy, rollouts, _weights(rollouts), int(rng.integers(2**16)))
        gradients *= system.control_radius
        # An action at its limit cannot go further, but a little overshoot keeps it there.
        gradients[(np.abs(outputs) > 1.5) & (outputs * gradients < 0)] = 0
        # Unstable rollouts have huge gradients, which must not drown the rest.
        sizes = np.abs(gradients).sum(axis=(1, 2))
        gradients /= np.maximum(sizes, np.quantile(sizes, 0.7) + 1e-12)[:, None, None]
        raw = learner(learner.tensor(system.features(knots.reshape(-1, system.n_x))))
        surrogate = (raw * learner.tensor(gradients.reshape(raw.shape))).sum() / _ROLLOUTS
        learner.descend(surrogate + 0.01 * (raw.abs() - 3).relu().square().mean())
        policy = BackupPolicy(system, learner.network())
        context.tick(1 / steps)
    return policy
