"""How deep a barrier must be before it may end a rollout. That is found by simulation, never taken on its word."""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.ending import LONGEST, STAGES, Ending
from pncbf_gym.barriers.file import UNTRUSTED
from pncbf_gym.barriers.network import feature_bounds
from pncbf_gym.barriers.neural import NeuralBarrier

# In levels: the least depth, and what is added to that of the worst error seen, for the errors that were not seen.
LEAST_DEPTH, _SPARE = 0.25, 0.1
# In levels. A barrier that errs by more knows nothing, and a depth beyond its errors would only be one never tried.
_HOPELESS = 1.0
# Hostile agents leave the sampled states, so a barrier is also tried on states up to this many times as far out.
_STRETCH = 10.0
# Each shield tries its barrier again, on as many rollouts of 8 horizons as take so many microseconds, up to a number.
_AUDIT_TIME, _MOST_AUDITS = 2e5, 4096
# The steps of a stage where steps are dear.
_DEAR_STAGE = 4


def ending_at(barrier: NeuralBarrier, depth: float) -> Ending:
    """The shield's rule if this depth is trusted. A rollout stops at its first violation."""
    record, h_scale = barrier.record, np.array(barrier.record.h_scale)
    stage = _DEAR_STAGE if barrier.system.model.costly else -(-record.horizon // STAGES)
    data, tried = record.value.bounds, feature_bounds(barrier.system, lenient=False)
    return Ending(
        0 * h_scale,
        h_scale,
        stage,
        max(LONGEST * stage, record.horizon),
        values=barrier.program.address,
        parameters=record.value.parameters,
        depth=float(depth),
        fence=np.array([np.maximum(data[0], tried[0]), np.minimum(data[1], tried[1])]),
    )


def needed_depth(barrier: NeuralBarrier, x: Array, pushes: Array | None = None) -> float:
    """A depth at which the barrier would have ended none of the rollouts from x that go on to fail."""
    rollouts = barrier.backup.roll_out(x, ending_at(barrier, math.inf), pushes)
    error = -float(rollouts.deepest[rollouts.worst > 0].min(initial=0.0))
    return max(LEAST_DEPTH, error + _SPARE) if error < _HOPELESS else UNTRUSTED


def stretched(x: Array, rng: np.random.Generator) -> Array:
    """The states, with half of the entries of every other one moved away from their mean."""
    moved = (np.arange(len(x))[:, None] % 2) * (rng.random(x.shape) < 0.5)
    return x.mean(axis=0) + _STRETCH ** (moved * rng.random(x.shape)) * (x - x.mean(axis=0))


def shield_ending(barrier: NeuralBarrier) -> Ending:
    """The rule at the depth that training found, or a greater one if a few rollouts show that this is needed.

    A file can be older than the rule, or come from a training too thin to have met the barrier's errors.
    """
    depth, rng = barrier.record.depth, np.random.default_rng(0)
    if depth < UNTRUSTED and not barrier.system.model.costly:
        count = min(math.ceil(_AUDIT_TIME / (8 * barrier.record.horizon * barrier.backup.cost)), _MOST_AUDITS)
        depth = max(depth, needed_depth(barrier, stretched(barrier.system.sample(rng, count), rng)))
    return ending_at(barrier, depth)
