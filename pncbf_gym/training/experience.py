"""Where a model that was learned from nothing has had data, and so may be believed."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.residual import Experience
from pncbf_gym.models.angles import model_errors
from pncbf_gym.models.comparison import TOLERANCE
from pncbf_gym.models.system import System
from pncbf_gym.training.steps import Steps

_KEPT_STATES, _KEPT_STARTS = 2048, 256


def _bears_on_limits(system: System, x: Array, u: Array, reached: Array) -> Array:
    """From some shuffled steps: the states that h reads, and those that move such a one by more than the model errs."""
    h, after = system.h(x), system.step_rows(x, u)
    errors = np.abs(model_errors(system, x, u, after, reached)).mean(axis=0) + TOLERANCE * system.state_scale
    swapped = [np.where(own, x[::-1], x) for own in np.eye(system.n_x, dtype=bool)]
    bears = np.array([(system.h(other) != h).any() for other in swapped])
    moves = np.array([np.abs(system.step_rows(other, u) - after).mean(axis=0) > errors for other in swapped])
    for _ in range(system.n_x):
        bears |= (moves & bears).any(axis=1)
    return bears


def experience_of(system: System, steps: Steps, flags: Array, reach: float, rng: np.random.Generator) -> Experience:
    """The fence lies this share of each state's range, its `reach`, beyond the data.

    No policy could keep in a state that only moves one way, such as the time, and none need keep in one that has no
    bearing on the limits, such as a wandering target. Those are not fenced.
    """
    x, moves = np.concatenate([steps.x, steps.after]), steps.after - steps.x
    low, high, open_ended = x.min(axis=0), x.max(axis=0), np.array([[-np.inf], [np.inf]])
    returns, rows = (moves > 0).any(axis=0) & (moves < 0).any(axis=0), rng.permutation(len(steps.x))[:_KEPT_STATES]
    fenced = returns & _bears_on_limits(system, steps.x[rows], steps.u[rows], steps.after[rows])
    fence = np.where(fenced, [low, high], open_ended) + np.outer([-reach, reach], high - low)
    levels = np.where(flags | ((x == np.rint(x)).all(axis=0) & returns), [low, high], open_ended)
    starts = rng.permutation(steps.x[np.flatnonzero(np.diff(steps.episode, prepend=-1))])[:_KEPT_STARTS]
    arrays = steps.x[rows], starts, fence, levels
    return Experience(*(array.astype(np.float32).astype(float) for array in arrays))  # As its file will have them.
