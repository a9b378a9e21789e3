"""Where a model that was learned from nothing has had data, and so may be believed."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.residual import Experience
from pncbf_gym.models.angles import model_errors
from pncbf_gym.models.comparison import TOLERANCE
from pncbf_gym.models.system import System
from pncbf_gym.training.steps import Steps

_KEPT_STATES = 2048
_KEPT_STARTS = 256
_UNBOUNDED = np.array([[-np.inf], [np.inf]])


def _bears_on_limits(system: System, x: Array, u: Array, reached: Array) -> Array:
    """Return which state entries bear on the limits, (n_x,), judged on some shuffled steps from x to `reached`.

    An entry bears on them if h reads it, or if it moves such an entry by more than the model's error. Each entry is
    tried by swapping its values between the steps.
    """
    h = system.h(x)
    after = system.step_rows(x, u)
    errors = np.abs(model_errors(system, x, u, after, reached)).mean(axis=0) + TOLERANCE * system.state_scale
    swapped = [np.where(own, x[::-1], x) for own in np.eye(system.n_x, dtype=bool)]
    bears = np.array([(system.h(other) != h).any() for other in swapped])
    moves = np.array([np.abs(system.step_rows(other, u) - after).mean(axis=0) > errors for other in swapped])
    for _ in range(system.n_x):
        bears |= (moves & bears).any(axis=1)
    return bears


def experience_of(system: System, steps: Steps, flags: Array, reach: float, rng: np.random.Generator) -> Experience:
    """Return where the data lie, with a fence that is `reach` times each entry's range beyond them.

    No policy could keep in a state that only moves one way, such as the time, and none need keep in one that has no
    bearing on the limits, such as a wandering target. Those are not fenced. `flags` marks the entries that are 0 or 1.
    """
    x = np.concatenate([steps.x, steps.after])
    low = x.min(axis=0)
    high = x.max(axis=0)
    moves = steps.after - steps.x
    moves_both_ways = (moves > 0).any(axis=0) & (moves < 0).any(axis=0)
    rows = rng.permutation(len(steps.x))[:_KEPT_STATES]
    is_fenced = moves_both_ways & _bears_on_limits(system, steps.x[rows], steps.u[rows], steps.after[rows])
    fence = np.where(is_fenced, [low, high], _UNBOUNDED) + np.outer([-reach, reach], high - low)
    is_whole = flags | ((x == np.rint(x)).all(axis=0) & moves_both_ways)
    levels = np.where(is_whole, [low, high], _UNBOUNDED)
    first_steps = np.flatnonzero(np.diff(steps.episode, prepend=-1))
    starts = rng.permutation(steps.x[first_steps])[:_KEPT_STARTS]
    # They are rounded to float32 now, so that the barrier acts the same before and after it is saved.
    return Experience(*(array.astype(np.float32).astype(float) for array in (steps.x[rows], starts, fence, levels)))
