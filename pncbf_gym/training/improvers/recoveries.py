"""Episodes in which a policy must recover from a shove. The shoves grow as the policy gets better."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST_LEVEL, levels_of
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.models.system import System
from pncbf_gym.training.labels import Labels

# The shares of starts from the env's resets, from the system's sampler, and from states that were handed in.
# The rest go on from a state from which the policy has recovered.
_RESETS, _SAMPLED, _GIVEN = 0.1, 0.05, 0.35
_REMEMBERED = 40_000
_FAILURES = 0.25  # The share of recoveries that are meant to fail.
# The share of shoves that begin with a kick, and the hardest, in the model's own sizes of them.
_KICKED, _HARDEST_KICK = 0.3, 0.6
# The longest recovery, in horizons, and the change in the features' mean below which one has settled.
LONGEST_RECOVERY, _STILL = 3, 0.15


class Stretch(NamedTuple):
    """Some steps of every env, each array (steps, envs, ...).

    Attributes:
        x, after: The state before and after each step. An env restarts from another after it has `ended`.
        age: The steps for which the policy has acted, or a negative number during the shove.
        levels: At `after`.
    """

    x: Array
    after: Array
    levels: Array
    age: Array
    ended: Array

    def labels(self, system: System, rng: np.random.Generator) -> Labels:
        """Some states at which the policy was acting, and the largest levels from there to the episode's end.

        Episodes settle, so early states are kept most. Those too near the end to have shown their future are not.
        """
        peaks, known, horizon = self.levels.copy(), self.ended.copy(), system.horizon
        for step in range(len(peaks) - 2, -1, -1):
            going = ~self.ended[step]
            peaks[step, going] = np.maximum(peaks[step, going], peaks[step + 1, going])
            known[step] |= known[step + 1]
        likely = (self.age < (LONGEST_RECOVERY - 1) * horizon) * (horizon / 6) / (np.abs(self.age) + horizon / 20)
        kept = known & (self.age >= 0) & (rng.random(known.shape) < likely)
        return Labels(self.x[kept], np.maximum(peaks[kept], levels_of(system, system.h(self.x[kept]))))


def _recent(states: Array, rng: np.random.Generator, count: int) -> Array:
    """Random rows, most of them late ones."""
    return states[(len(states) * np.sqrt(rng.random(count))).astype(np.int64)]


class Recoveries:
    """`count` envs. An episode is a shove, by a kick to the state or by hostile actions, and then the policy.

    It ends when the policy has settled, at a violation, or after a horizon. With `to_the_end` it goes on until the
    state is lost, and for up to LONGEST_RECOVERY horizons.

    Attributes:
        given: More states to start from.
        x: The present states.
    """

    def __init__(
        self, system: System, count: int, to_the_end: bool, disturbance: float, rng: np.random.Generator
    ) -> None:
        self._system, self._rng, self._to_the_end = system, rng, to_the_end
        self.given = np.empty((0, system.n_x))
        self._envs = SystemVectorEnv(system, count, -1, terminate_on_violation=False, disturbance=disturbance)
        self._envs.survives_overflow = True
        self._resets = system.sample_start(rng, 256)
        self._saved, self._saves = np.resize(self._resets, (_REMEMBERED, system.n_x)), len(self._resets)
        self._force = 0.05  # The mean length of a shove, in half horizons.
        self._age, self._pushes = np.zeros(count, np.int64), np.zeros((count, system.n_u))
        self._redraws, self._let_go, self._shares = np.zeros(count), np.zeros(count), np.zeros((count, 1))
        # A state of each episode, to be remembered if the policy gets through, and the age at which it is taken.
        self._sample, self._sampled_at = np.zeros((count, system.n_x)), np.zeros(count, np.int64)
        self._broken, self._handed = np.zeros((2, count), bool)
        self.x, self._means = np.zeros((count, system.n_x)), np.zeros((2, count, system.n_features))
        self._restart(np.ones(count, bool), int(rng.integers(2**31)))

    def _remembered(self, count: int) -> Array:
        """Half are the nearer to a limit of two, which leads the episodes to limits that random actions never reach."""
        pairs = self._saved[self._rng.integers(min(self._saves, _REMEMBERED), size=(2, count))]
        nearer = np.diff(self._system.levels(pairs).max(axis=2), axis=0)[0] > 0
        return np.where((nearer & (self._rng.random(count) < 0.5))[:, None], pairs[1], pairs[0])

    def _restart(self, mask: Array, seed: int | None = None) -> None:
        system, rng, count = self._system, self._rng, int(mask.sum())
        x, draw, reach = self._remembered(count), rng.random(count), np.ones(count)
        self._handed[mask], self._let_go[mask] = False, -rng.uniform(0, 1.1, count)
        bounds = np.cumsum([0, _RESETS, _SAMPLED, _GIVEN * bool(len(self.given))])
        for low, high, source in zip(bounds, bounds[1:], (self._resets, None, self.given), strict=False):
            if (rows := (low <= draw) & (draw < high)).any():
                x[rows] = system.sample(rng, rows.sum()) if source is None else _recent(source, rng, rows.sum())
                reach[rows] = 2.0 if source is self._resets else 0.2
                self._handed[np.flatnonzero(mask)[rows]] = source is not self._resets
        kicks = (rng.random(count) < _KICKED) * rng.random(count) * _HARDEST_KICK * min(10 * self._force, 1) * reach
        x += kicks[:, None] * system.model.kicks * rng.normal(size=x.shape)
        self.x[mask], self._broken[mask], self._means[:, mask] = x, False, 0
        self._age[mask] = -np.rint(rng.exponential(reach * self._force * system.horizon / 2)).clip(0, system.horizon)
        self._redraws[mask] = rng.choice([0.0, 0.1, 1.0], count, p=[0.5, 0.3, 0.2])
        self._shares[mask], self._pushes[mask] = np.minimum(rng.uniform(0.2, 1.8, (count, 1)), 1), self._random(count)
        self._sample[mask], self._sampled_at[mask] = self._resets[0], rng.random(count) ** 3 * system.horizon
        self._envs.reset(seed=seed, options={"state": self.x, "reset_mask": mask})

    def _random(self, count: int) -> Array:
        system = self._system
        return system.clip(
            system.control_centre + system.control_radius * self._rng.uniform(-2, 2, (count, system.n_u))
        )

    def _have_settled(self) -> Array:
        """Whether the features' mean over a part of a horizon is as it was before. A policy may chatter at rest."""
        window, (mean, earlier) = -(-self._system.horizon // (4 if self._to_the_end else 6)), self._means
        mean += (self._age > 0)[:, None] * self._system.features(self.x) / window
        due = (self._age > 0) & (self._age % window == 0)
        settled = due & (self._age > window) & (np.abs(mean - earlier).max(axis=1) < _STILL)
        earlier[due], mean[due] = mean[due], 0
        return settled | (self._age >= LONGEST_RECOVERY * self._system.horizon)

    def _step(self, policy: Callable[[Array], Array]) -> Stretch:
        system, x, age = self._system, self.x.copy(), self._age.copy()
        redraw = self._rng.random(len(x)) < self._redraws
        self._pushes[redraw] = self._random(int(redraw.sum()))
        u, taken = policy(x), age == self._sampled_at
        self._sample[taken] = x[taken]
        shoved = system.clip(u) + self._shares * (self._pushes - system.clip(u))
        info = self._envs.step(np.where(age[:, None] < 0, shoved, u))[4]
        levels = levels_of(system, info["constraint_values"])
        worst = row_maxima(levels)
        self.x, self._age, self._broken = info["state"].copy(), age + 1, self._broken | (worst > 0)
        # A shove lets go near a limit. Long ones would otherwise end there, and never reach the slower dangers.
        self._age[(age < 0) & (worst > self._let_go)] = 0
        if self._to_the_end:
            ended = self._have_settled() | (worst >= LOST_LEVEL) | (self._broken & (age < 0))
        else:
            ended = self._have_settled() | self._broken | (self._age == system.horizon)
        if ended.any():
            saved = self._sample[ended & ~self._broken]
            self._saved[(self._saves + np.arange(len(saved))) % _REMEMBERED] = saved
            self._saves += len(saved)
            # A state that was handed in may have been lost already, and one that fails at once teaches little.
            failed = self._broken[ended & ~self._handed & (self._age > system.horizon / 30)]
            self._force = np.clip(self._force * np.exp(0.006 * (_FAILURES - failed).sum()), 0.01, 1.0)
            self._restart(ended)
        return Stretch(x, info["state"], levels, age, ended)

    def run(self, policy: Callable[[Array], Array], steps: int) -> Stretch:
        """The next `steps` steps of every env, where `policy` gives the controls for a batch of states."""
        return Stretch(*map(np.array, zip(*(self._step(policy) for _ in range(steps)), strict=True)))
