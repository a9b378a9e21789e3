"""What the backup policy would make of a state: on the plain model, or against the worst errors that can be found."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import dice_for
from pncbf_gym.barriers.ending import Ending
from pncbf_gym.barriers.network import beyond, feature_bounds
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.rollouts import Adversary, Rollouts
from pncbf_gym.barriers.trust import shield_ending
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.compiled.transient import Transient

# Under errors: how many limits are attacked, which with the rollout that has no errors fills the vector lanes; and how
# often in a horizon the adversary may change its signs.
_TARGETS, _SWITCHES = 3, 12
# In levels: a rollout that passes the barrier's value by the first, and comes within the second of a limit, belies it.
_MISSED, _CLOSE = 0.05, 0.45
# Of a random model: the rollouts from each state, and the standard deviations that must fit between their mean and each
# limit. So few say little of the tails, and an agent tries its luck at every step.
_SAMPLES, _DEVIATIONS = 8, 5.0


@kernel
def _keep_worst(cases: int, worst: Array, violation: Array, respite: Array) -> None:
    """Make the first of each state's `cases` rollouts stand for them all."""
    for first in range(0, len(worst), cases):
        worst[first], respite[first] = worst[first : first + cases].max(), respite[first : first + cases].min()
        violation[first] = violation[first : first + cases].min()


def _is_chancy(courses: Array, h_scale: Array) -> Array:
    """From h in `courses` (N, samples, steps, n_h), whether the mean level is ever too few deviations from a limit.

    Each step is judged apart. Peaks would not do: where most lie at the start, they hide how far the others scatter.
    A step that not all samples reached has NaN, and passes.
    """
    with np.errstate(all="ignore"):
        mean, spread = courses.mean(axis=1) / h_scale, courses.std(axis=1, ddof=1) / h_scale
        return np.asarray((np.arcsinh(mean) + _DEVIATIONS * spread / np.sqrt(1 + mean**2) > 0).any(axis=(1, 2)))


@kernel
def _belied(values: Array, h: Array, peaks: Array, h_scale: Array) -> Array:
    """Where the barrier calls a state lost, or misses a close call that is still to come."""
    belied = np.zeros(len(values), np.bool_)
    for n in range(len(values)):
        for i in range(len(h_scale)):
            expected = max(values[n, i], math.asinh(h[n, i] / h_scale[i])) + _MISSED
            belied[n] |= values[n, i] > 0 or math.asinh(peaks[n, i] / h_scale[i]) > max(expected, -_CLOSE)
    return belied


class Forecaster(Transient):
    """Rollouts by the shield's rule. `plans` (N, steps, n_u) are actions that come before the backup policy's.

    Where up to `missed` cycles in a row may be missed, there is a rollout with none missed, and others with all that
    may be, one for each step at which the backup policy may first act.

    A random model has several of each. They leave no room if they scatter too near a limit.
    """

    def __init__(self, barrier: NeuralBarrier, missed: int = 0) -> None:
        self._barrier, self._backup, self.missed = barrier, barrier.backup, missed
        self._samples = _SAMPLES if barrier.system.model.random else 1
        self._holds = np.array([(1, 1), *((first, 1 + missed) for first in range(1, 2 + missed))], float)

    @cached_property
    def _screening(self) -> Ending:
        return shield_ending(self._barrier, screens=True)

    @cached_property
    def _ending(self) -> Ending:
        return shield_ending(self._barrier)

    @cached_property
    def _sampled(self) -> Array:
        return feature_bounds(self._barrier.system, lenient=False)

    def plain(self, x: Array, screened: bool = False, **detours: Any) -> Rollouts:
        """With no error of any kind, and typical steps. One that is `screened` may be given up."""
        return self._backup.roll_out(x, self._screening if screened else self._ending, **detours)

    def planned(self, x: Array, plans: Array, targets: Array | None = None, adversary: Any = None) -> Rollouts:
        """The first of each state's rollouts, with the `worst`, `violation` and `respite` of them all.

        There is one for each of the `targets` (N, cases) of the `adversary`, if those are given.
        """
        targets = np.full((len(x), 1), -1) if targets is None else targets
        targets, holds = targets.repeat(self._samples, 1), None
        if self.missed:
            holds = np.tile(self._holds.repeat(targets.shape[1], 0), (len(x), 1))
            targets = np.tile(targets, len(self._holds))
        cases, attack = targets.shape[1], adversary and (adversary, targets.ravel())
        roll_out = partial(self.plain, x.repeat(cases, 0), plans=plans.repeat(cases, 0), attack=attack, holds=holds)
        if self._samples == 1:
            rollouts = roll_out()
        else:
            h_scale, steps = self._ending.h_scale, self._barrier.record.horizon + 1
            courses = np.full((len(x) * cases // self._samples, self._samples, steps, len(h_scale)), np.nan)
            rollouts = roll_out(dice=dice_for(x, cases), course=courses.reshape(-1, steps, len(h_scale)))
            worst = rollouts.worst[:: self._samples]
            np.maximum(worst, 0.0, out=worst, where=_is_chancy(courses, h_scale))
        _keep_worst(cases, rollouts.worst, rollouts.violation, rollouts.respite)
        return Rollouts(*(column[::cases].copy() for column in rollouts))

    def attacked(self, x: Array, plans: Array, values: Array, sizes: Array) -> Rollouts:
        """With errors of the `sizes` of `Adversary`, against each limit that the barrier's `values` put nearest.

        One rollout has no errors. Where the backup wavers between two ways out, any push is a help.
        """
        targets = np.full((len(x), min(_TARGETS, values.shape[1]) + 1), -1, np.int64)
        targets[:, 1:] = (-values).argsort(axis=1)[:, :_TARGETS]
        every = -(-self._barrier.record.horizon // _SWITCHES)
        adversary = Adversary(self._barrier.adversary.address, self._ending.parameters, every, sizes)
        first = self.planned(x, plans, targets, adversary)
        np.maximum(first.worst, 0.0, out=first.worst, where=self._is_blind(x, values, first.peaks, first.last))
        return first

    def _is_blind(self, x: Array, values: Array, peaks: Array, ends: Array) -> Array:
        """Where the adversary, which steers by the barrier, cannot be relied on. Such a state has no room.

        That is where the rollout with no errors, of these `peaks` and `ends`, belies the barrier; or where it comes
        back from far beyond the sampled states, as when an integrator unwinds. A state that stays out does no harm.
        """
        system = self._barrier.system
        blind = _belied(values, system.h(x), peaks, self._ending.h_scale)
        if (far := beyond(self._sampled, system.features(x))).any():
            blind |= (far & ~beyond(self._sampled, system.features(ends))).any(axis=1)
        return blind
