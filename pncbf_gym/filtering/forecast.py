"""What the backup policy would make of a state: on the plain model, or against the worst errors that can be found."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, row_maxima
from pncbf_gym.barriers.backup import LOST
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.rollouts import STAGES, Adversary, Ending
from pncbf_gym.compiled.transient import Transient

# In horizons: the longest rollout, and how far off a limit may be for an approach to it to keep a rollout going.
_LONGEST, _REACH = 32, 1000.0
# Under errors: how many limits are attacked, and how often in a horizon the adversary may change its signs.
_TARGETS, _SWITCHES = 3, 12


def shield_ending(barrier: NeuralBarrier, ceiling: float) -> Ending:
    """The rule that ends the shield's rollouts. They stop at once where h / h_scale passes `ceiling`."""
    record, h_scale = barrier.record, np.array(barrier.record.h_scale)
    stage = -(-record.horizon // STAGES)
    settling = (stage, _LONGEST * STAGES * stage, STAGES, _REACH * STAGES)
    network = (barrier.program.address, record.value.parameters, float(record.depth), float(record.late_depth))
    return Ending(ceiling * h_scale, h_scale, *settling, *network)


class Forecast(NamedTuple):
    """The worst of a state's rollouts, one for each limit that is attacked. The fields are those of `Rollouts`."""

    worst: Array
    violation: Array
    steps: Array


class Forecaster(Transient):
    """`plans` (N, steps, n_u) are actions that come before the backup policy takes over."""

    def __init__(self, barrier: NeuralBarrier) -> None:
        self._barrier, self._backup = barrier, barrier.backup

    @cached_property
    def _ending(self) -> Ending:
        return shield_ending(self._barrier, 0.0)

    @property
    def most_steps(self) -> int:
        return self._ending.most_steps

    def plain(self, x: Array, plans: Array | None = None) -> Forecast:
        """Up to the first violation."""
        return Forecast(*self._backup.roll_out(x, self._ending, plans=plans)[2:5])

    def to_the_end(self, x: Array) -> Forecast:
        """On past a violation, until the state is lost, and with no say for the network."""
        return Forecast(
            *self._backup.roll_out(x, self._ending._replace(ceiling=LOST * self._ending.h_scale, values=0))[2:5]
        )

    def attacked(self, x: Array, plans: Array, values: Array, sizes: Array) -> Forecast:
        """With errors of the `sizes` of `Adversary`, against each limit that the barrier's `values` put nearest."""
        targets = (-values).argsort(axis=1)[:, :_TARGETS]
        cases, every = targets.shape[1], -(-self._barrier.record.horizon // _SWITCHES)
        attack = Adversary(self._barrier.adversary.address, self._ending.parameters, every, sizes), targets.ravel()
        rollouts = self._backup.roll_out(x.repeat(cases, 0), self._ending, plans=plans.repeat(cases, 0), attack=attack)
        worst, violation, steps = (array.reshape(-1, cases) for array in rollouts[2:5])
        return Forecast(row_maxima(worst), np.minimum.reduce(violation, 1), np.maximum.reduce(steps, 1))
