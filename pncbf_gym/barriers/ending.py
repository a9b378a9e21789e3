"""The rule that ends a rollout of the backup policy. docs/guarantees.md states it for users.

A rollout fails at its first violation. Otherwise it is looked at after each *stage*, and ends if

- it has *settled*: after twelve stages or more, no limit's trend reaches that limit within 4,000 more; or
- it is *home*: no limit's trend reaches that limit within two stages, and the barrier is deep in its safe set, at
  this look and the last, or more if stages are short, where it has had data and has been tried.

One that does neither in 128 stages is cut off, and reports how soon its trend would reach a limit. Random steps
have no trend to speak of, so a rollout of those has settled after a horizon.

Where steps are dear, a rollout that only decides about an agent's action is also *given up* once the barrier calls its
state lost, at two looks in a row. The backup policy saves some of those, but by luck, and an agent that was let go
there would soon be where the barrier's word is worth least.
"""

import math
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import inner

NEVER = 2**40
STAGES = 4  # In a horizon, unless steps are dear.
# In stages. A poor policy can take three horizons to turn from leaving a limit to coming back. The longest rollout
# bounds the run-up that an agent may take, and a slower drift than the reach counts as none.
FEWEST, LONGEST, REACH = 12, 128, 4000.0
# In stages: the shortest rollout that is home, and how far its trend is carried on.
NEAR = 2


class Ending(NamedTuple):
    """The rule's settings.

    Attributes:
        ceiling: A rollout has failed once h passes this, (n_h,).
        h_scale: The units of `Rollouts.worst`.
        stage: The steps of a stage.
        most_steps: Where it is cut off.
        fewest, reach: In stages: the shortest that settles, and how far its trend is carried on.
        near: In stages: how far the trend of one that is home is carried on.
        values, parameters: The barrier's program and weights, or 0 for no barrier.
        depth, looks: The barrier must be below minus this, at so many looks in a row.
        lost: It is given up where the barrier is above this.
        fence: The features must be within these, (2, n_features).
    """

    ceiling: Array
    h_scale: Array
    stage: int
    most_steps: int
    fewest: int = FEWEST
    reach: float = REACH
    near: float = float(NEAR)
    values: int = 0
    parameters: int = 0
    depth: float = math.inf
    looks: int = NEAR
    lost: float = math.inf
    fence: Array = np.empty((2, 0))


@inner
def _highest(peaks: Array, first: int, end: int, limit: int) -> float:
    highest = -np.inf
    for stage in range(first, end):
        highest = max(highest, peaks[stage, limit])
    return highest


@inner
def respite(peaks: Array, stages: int, h_scale: Array) -> float:
    """The stages until a trend reaches its limit, given the `peaks` (stages, n_h) of h in each stage so far.

    A trend is taken over the last three quarters of the rollout. It is the most by which h rose from one quarter to
    the next, or by which its fall slowed: a state that is leaving ever more slowly may be about to come back.
    """
    span, soonest = stages // 4, np.inf
    for i in range(len(h_scale)):
        first = _highest(peaks, stages - 3 * span, stages - 2 * span, i)
        second = _highest(peaks, stages - 2 * span, stages - span, i)
        third = _highest(peaks, stages - span, stages, i)
        rise = max(second - first, third - second, (third - second) - (second - first))
        gap = -third if third <= 0 else third + h_scale[i]  # Labels go on past a limit, where a slow drift is harmless.
        if rise > 0:
            soonest = min(soonest, span * gap / rise)
    return soonest


@inner
def is_calm(peaks: Array, stages: int, near: float) -> bool:
    """Whether h stays within every limit if it rises for `near` more stages as it did in the last."""
    calm = stages >= NEAR
    for i in range(peaks.shape[1] if calm else 0):
        calm &= peaks[stages - 1, i] + near * (peaks[stages - 1, i] - peaks[stages - 2, i]) <= 0
    return calm


@inner
def believed(values: Array, features: Array, fence: Array) -> float:
    """The worst of a barrier's values, or inf beyond the fence."""
    worst = -np.inf
    for value in values[:-1]:
        worst = max(worst, value) if value < np.inf else np.inf
    for i in range(len(features)):
        worst = worst if fence[0, i] <= features[i] <= fence[1, i] else np.inf
    return worst
