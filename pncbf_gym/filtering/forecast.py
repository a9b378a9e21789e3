"""What the backup policy would make of a state: on the plain model, or against the worst errors that can be found."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array, row_maxima
from pncbf_gym.barriers.backup import LOST, sampled_pushes
from pncbf_gym.barriers.ending import NEVER, Ending
from pncbf_gym.barriers.network import feature_bounds
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.rollouts import Adversary, Rollouts
from pncbf_gym.barriers.trust import shield_ending
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.compiled.transient import Transient

# Under errors: how many limits are attacked, and how often in a horizon the adversary may change its signs.
_TARGETS, _SWITCHES = 3, 12
_MISSED, _CLOSE = 0.05, 0.45  # In levels.
# In horizons: how long a last resort may hold a control at its limit.
_SWERVES = np.array([0.04, 0.12, 0.3])


class Forecast(NamedTuple):
    """The worst of a state's rollouts, one for each limit that is attacked. The fields are those of `Rollouts`."""

    worst: Array
    violation: Array
    steps: Array
    respite: Array


def _worst_case(rollouts: Rollouts, cases: int) -> Forecast:
    worst, *others = (array.reshape(-1, cases) for array in rollouts[2:6])
    return Forecast(row_maxima(worst), *(np.minimum.reduce(array, 1) for array in others))


@kernel
def _any_outside(bounds: Array, rows: Array) -> bool:
    outside = False
    for n in range(len(rows)):
        for i in range(rows.shape[1]):
            outside |= rows[n, i] < bounds[0, i] or rows[n, i] > bounds[1, i]
    return outside


@kernel
def _in_doubt(values: Array, levels_now: Array, peaks: Array, h_scale: Array) -> Array:
    """The rows at which the barrier calls the state lost, or misses a close call that is to come with no errors."""
    rows, count = np.empty(len(values), np.int64), 0
    for n in range(len(values)):
        rows[count], doubtful = n, False
        for i in range(len(h_scale)):
            expected = max(values[n, i], levels_now[n, i]) + _MISSED
            doubtful |= values[n, i] > 0 or math.asinh(peaks[n, i] / h_scale[i]) > max(expected, -_CLOSE)
        count += doubtful
    return rows[:count]


class Forecaster(Transient):
    """`plans` (N, steps, n_u) are actions that come before the backup policy takes over."""

    def __init__(self, barrier: NeuralBarrier) -> None:
        self._barrier, self._backup = barrier, barrier.backup

    @cached_property
    def _ending(self) -> Ending:
        return shield_ending(self._barrier)

    @cached_property
    def _fence(self) -> Array:
        return feature_bounds(self._barrier.system, lenient=False)

    def _features(self, x: Array) -> Array:
        model = self._barrier.system.model
        return model.apply(model.functions["features"].program, x)

    def _far_out(self, features: Array) -> Array:
        return np.asarray((features < self._fence[0]) | (features > self._fence[1]))

    def plain(self, x: Array, plans: Array | None = None) -> Forecast:
        """Up to the first violation."""
        return Forecast(*self._backup.roll_out(x, self._ending, plans=plans)[2:6])

    def plain_unless(self, x: Array, covered: Array) -> Forecast:
        """With no rollout where an earlier one has `covered` more than a stage from x."""
        forecast = Forecast(np.full(len(x), -np.inf), np.full(len(x), NEVER), covered.copy(), np.full(len(x), np.inf))
        rows = covered < self._ending.stage
        for whole, part in zip(forecast, self.plain(x[rows]), strict=True):
            whole[rows] = part
        return forecast

    def to_the_end(self, x: Array) -> Forecast:
        """On past a violation until the state is lost."""
        return Forecast(*self._backup.roll_out(x, self._ending._replace(ceiling=LOST * self._ending.h_scale))[2:6])

    def swerving(self, x: Array, nudges: Array) -> Array:
        """For N × K states, the lowest peak (N, K) if their row of `nudges` (K, n_u) is held for a while."""
        lengths = np.unique(np.ceil(_SWERVES * self._barrier.record.horizon))
        manoeuvres = np.tile(nudges, (len(x) // len(nudges), 1)).repeat(len(lengths), 0), np.tile(lengths, len(x))
        worst = self._backup.roll_out(x.repeat(len(lengths), 0), self._ending, manoeuvre=manoeuvres).worst
        return np.asarray(worst.reshape(-1, len(nudges), len(lengths)).min(axis=2))

    def attacked(self, x: Array, plans: Array, values: Array, sizes: Array) -> Forecast:
        """With errors of the `sizes` of `Adversary`, against each limit that the barrier's `values` put nearest.

        One rollout has no errors. Where the backup wavers between two ways out, any push is a help.
        """
        targets = np.full((len(x), min(_TARGETS, values.shape[1]) + 1), -1)
        targets[:, 1:] = (-values).argsort(axis=1)[:, :_TARGETS]
        cases, every = targets.shape[1], -(-self._barrier.record.horizon // _SWITCHES)
        attack = Adversary(self._barrier.adversary.address, self._ending.parameters, every, sizes), targets.ravel()
        rollouts = self._backup.roll_out(x.repeat(cases, 0), self._ending, plans=plans.repeat(cases, 0), attack=attack)
        forecast = _worst_case(rollouts, cases)
        self._refuse_strays(x, rollouts.last[::cases], forecast)
        if len(rows := self._doubtful(x, values, rollouts.peaks[::cases].copy(), forecast)):
            held = self._held(x[rows], plans[rows], sizes)
            for whole, part, worse in zip(forecast, held, (np.maximum, *[np.minimum] * 3), strict=True):
                whole[rows] = worse(whole[rows], part)
        return forecast

    def _refuse_strays(self, x: Array, ends: Array, forecast: Forecast) -> None:
        """Leave no room to a state far beyond the sampled ones, unless the backup's rollout `ends` as far out.

        There, as where an integrator has wound up, its way home is too erratic for a few rollouts to stand for all.
        """
        if _any_outside(self._fence, features := self._features(x)):
            strayed = self._far_out(features) & ~self._far_out(self._features(ends))
            forecast.worst[:] = np.where(strayed.any(axis=1), np.maximum(forecast.worst, 0.0), forecast.worst)

    def _doubtful(self, x: Array, values: Array, peaks: Array, forecast: Forecast) -> Array:
        """The rows that seem safe where the barrier is in doubt. Its slopes mean little, and the adversary may help."""
        h_scale = self._ending.h_scale
        if len(rows := _in_doubt(values, values, peaks, h_scale)):
            rows = _in_doubt(values, np.arcsinh(self._barrier.system.h(x) / h_scale), peaks, h_scale)
            rows = rows[forecast.worst[rows] < 0]
        return rows

    def _held(self, x: Array, plans: Array, sizes: Array) -> Forecast:
        """With the errors of the controls and of each step held at corners of their box."""
        system = self._barrier.system
        pushes = sampled_pushes(
            system, (sizes[: system.n_u] / system.control_radius).max(), sizes[system.n_u : -system.n_x]
        )
        cases, ending = len(pushes), self._ending
        rollouts = self._backup.roll_out(
            x.repeat(cases, 0), ending, np.tile(pushes, (len(x), 1)), plans=plans.repeat(cases, 0)
        )
        return _worst_case(rollouts, cases)
