"""The descent loss of the two learned baselines, on simulated steps from the states that their filters meet."""

import math
from collections.abc import Callable

import numpy as np
import torch

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.baselines.states import filtered_states
from pncbf_gym.filtering.qp.nearest_miss import lowest_step

# New steps are simulated after this many updates.
STEPS_EVERY = 10
# New episodes are run behind the filter after this many updates, and their states replace this share of the pool.
_EPISODES_EVERY = 250
_NEW_SHARE = 0.06
_BATCH = 256
# The steps form `_STARTS` chains, each of `_LINKS` steps.
_STARTS = 256
_LINKS = 3
# Each link holds its action for the horizon divided by this.
_STEPS_A_HORIZON = 40
# Descent is asked for up to about this value, so that the filter also finds its way back from outside the safe set.
_REACH = 1.5
# Along a doomed path B must rise somewhere. The plain loss is the same wherever it does, and so never learns that the
# path is doomed. With this share of the gradient on the later state of a step, the rise moves back to the path's start.
_LATER = 0.8
GAP = 0.1  # Known states are held this far from B = 0, and descent is asked for from B = -GAP upward.
_STRICT = 0.03  # B must fall at least at alpha times this, so that staying level is not enough.


class Descent:
    """Holds pairs of a state and the lowest one that it can reach by holding an action for a fortieth of a horizon.

    A loss on dB/dt itself is met by a B whose best control chatters, which no held action can follow.

    Args:
        pool: The states to begin from. Those of filtered episodes come to replace two thirds of them.
        inputs: It maps states to what the barrier in training reads.
    """

    def __init__(self, pool: Array, inputs: Callable[[Array], torch.Tensor], rng: np.random.Generator) -> None:
        self.pool = pool.copy()
        self._inputs = inputs
        self._rng = rng
        self._renewals = 0

    def renew(self, barrier: Barrier, suspects: Array | None = None) -> None:
        """Find the steps for the barrier as it now is, from some of the pool and from any `suspects`."""
        system = barrier.system
        rng = self._rng
        pool = self.pool
        if self._renewals % (_EPISODES_EVERY // STEPS_EVERY) == 0:
            rows = rng.choice(len(pool) * 2 // 3, int(_NEW_SHARE * len(pool)), replace=False)
            pool[rows] = filtered_states(barrier, rng, len(rows))
        self._renewals += 1
        x = pool[rng.integers(len(pool), size=4 * _STARTS)]
        x = x[system.h(x).max(axis=1) <= 0]
        x = x[np.argsort(np.maximum(barrier.evaluate(x)[:, 0], _REACH + 0.5), kind="stable")[:_STARTS]]
        path = [x if suspects is None else np.concatenate([suspects, x])]
        hold = math.ceil(system.horizon / _STEPS_A_HORIZON)
        u = np.tile(system.control_centre, (len(path[0]), 1))
        for _ in range(_LINKS):
            u, after, _ = lowest_step(barrier, path[-1], u, hold)
            path.append(after)
        inputs = self._inputs(np.concatenate(path)).unflatten(0, (len(path), -1))
        self._pairs = torch.stack([inputs[:-1], inputs[1:]], dim=2).flatten(0, 1)
        self._seconds = hold * system.dt

    def batch(self) -> torch.Tensor:
        """Return the inputs of a batch of steps, each state followed by its successor. `loss` takes their values."""
        return self._pairs[self._rng.integers(len(self._pairs), size=_BATCH)].flatten(0, 1)

    def loss(self, values: torch.Tensor, alpha: float) -> torch.Tensor:
        """Return the mean of [dB/dt + alpha (min(B + 0.1, 0) + 0.03)]₊ over the steps of a `batch`."""
        now = values[::2]
        after = values[1::2]
        after = torch.lerp(after.detach(), after, _LATER)
        excess = (after - now) / self._seconds + alpha * ((now + GAP).clamp(max=0) + _STRICT)
        return (torch.sigmoid(5 * (_REACH - now.detach())) * excess.relu()).mean()
