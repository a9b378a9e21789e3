"""Episodes in which a policy must recover, spent where their outcome is in doubt. The others teach little."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import LOST_LEVEL, levels_of
from pncbf_gym.training.labels import Labels

# From states (N, n_x) to estimates (N, k), of which the first is the chance that the policy fails from each.
Risk = Callable[[Array], Array]

# The shares of candidate starts from the env's resets, from the system's sampler, and from states that were handed in.
# The rest are remembered from earlier episodes.
_RESETS, _SAMPLED, _GIVEN = 0.05, 0.05, 0.6
# How many states are remembered, and how many of an episode in each horizon, besides the end of its shove.
_REMEMBERED, _REMEMBERED_RATE = 40_000, 4
# A start is one of so many candidates, with a weight of risk × (1 - risk) and this much more, since what looks safe or
# lost may not be.
_CANDIDATES, _MISJUDGED = 6, 0.025
# The share of candidates that get a kick, and that are pulled toward a given state, so that other gaits lie among them;
# and the most, in the states' spreads and in shares of the way.
_MOVED, _FURTHEST_MOVE = 0.5, 0.55
_SHOVED, _LONGEST_SHOVE = 0.5, 0.3  # The share of episodes that begin with hostile actions, and the most, in horizons.
_SURE = 0.03  # A risk within this of 0 or 1 leaves no doubt.
# In horizons: the longest recovery; and for how long one goes on that is in no doubt, at least and on average beyond
# that. Labels must see further than a search, which has a critic to end its episodes in.
LONGEST_RECOVERY, _PATIENCE = 3, {False: (0.0, 1 / 6), True: (1 / 5, 1 / 3)}


class Stretch(NamedTuple):
    """Some steps of every env, each array (steps, envs, ...).

    Attributes:
        x, after: The state before and after each step. An env restarts from another after it has `ended`.
        age: The steps for which the policy has acted, or a negative number during the shove.
        levels, estimates: At `after`. The estimates are those of the `Risk`.
    """

    x: Array
    after: Array
    levels: Array
    estimates: Array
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


class Recoveries:
    """`count` envs. An episode is a shove by hostile actions, or none, and then the policy.

    It ends at a violation, or once it has been in no doubt for a while. With `to_the_end` it goes on past a violation
    until the state is lost, and only one that looks safe ends early.

    Attributes:
        given: More states to start from.
        x: The present states.
    """

    def __init__(
        self, system: System, count: int, to_the_end: bool, disturbance: float, given: Array, rng: np.random.Generator
    ) -> None:
        self._system, self._rng, self._to_the_end = system, rng, to_the_end
        self._envs = SystemVectorEnv(system, count, -1, terminate_on_violation=False, disturbance=disturbance)
        self._envs.survives_overflow = True
        self.given, self._resets, self._stock = given, system.sample_start(rng, 256), np.empty((0, system.n_x))
        self._saved, self._saves = np.resize(self._resets, (_REMEMBERED, system.n_x)), len(self._resets)
        kicks = np.asarray(system.model.kicks)
        self._kicks = np.maximum(kicks, given.std(axis=0)) * (kicks > 0) if len(given) else kicks
        self._age, self._pushes = np.zeros(count, np.int64), np.zeros((count, system.n_u))
        self._redraws, self._let_go, self._patience = np.zeros((3, count))
        self._shares, self.x = np.zeros((count, 1)), np.zeros((count, system.n_x))
        self._restart(np.ones(count, bool), lambda x: np.zeros((len(x), 1)), int(rng.integers(2**31)))

    def _remembered(self, count: int) -> Array:
        """Half are the nearer to a limit of two, which leads the episodes to limits that random actions never reach."""
        pairs = self._saved[self._rng.integers(min(self._saves, _REMEMBERED), size=(2, count))]
        nearer = np.diff(self._system.levels(pairs).max(axis=2), axis=0)[0] > 0
        return np.where((nearer & (self._rng.random(count) < 0.5))[:, None], pairs[1], pairs[0])

    def _starts(self, count: int, risk: Risk) -> Array:
        system, rng, many = self._system, self._rng, _CANDIDATES * count
        x = [rng.choice(self._resets, int(_RESETS * many)), system.sample(rng, int(_SAMPLED * many))]
        x += [rng.choice(self.given, int(_GIVEN * many))] if len(self.given) else []
        plain = np.concatenate([*x, self._remembered(many - sum(map(len, x)))])
        kicks, pulls = (rng.random((2, many, 1)) < _MOVED) * rng.uniform(0, _FURTHEST_MOVE, (2, many, 1))
        others = rng.choice(self.given, many) if len(self.given) else plain
        moved = plain + kicks * self._kicks * rng.normal(size=plain.shape) + pulls * (others - plain)
        candidates = np.where(row_maxima(system.h(moved))[:, None] < 0, moved, plain)
        weights = (chance := risk(candidates)[:, 0]) * (1 - chance) + _MISJUDGED
        return rng.choice(candidates, count, p=weights / weights.sum())

    def _restart(self, mask: Array, risk: Risk, seed: int | None = None) -> None:
        rng, count, horizon = self._rng, int(mask.sum()), self._system.horizon
        if len(self._stock) < count:
            self._stock = self._starts(len(mask), risk)
        self.x[mask], self._stock = self._stock[:count], self._stock[count:]
        self._age[mask] = -np.rint((1 + _LONGEST_SHOVE * horizon) ** rng.random(count)) * (rng.random(count) < _SHOVED)
        least, mean = _PATIENCE[self._to_the_end]
        self._let_go[mask], self._patience[mask] = rng.random(count), horizon * (least + rng.exponential(mean, count))
        self._redraws[mask] = rng.choice([0.0, 0.1, 1.0], count, p=[0.5, 0.3, 0.2])
        self._shares[mask], self._pushes[mask] = np.minimum(rng.uniform(0.2, 1.8, (count, 1)), 1), self._random(count)
        self._envs.reset(seed=seed, options={"state": self.x, "reset_mask": mask})

    def _random(self, count: int) -> Array:
        system = self._system
        return system.clip(
            system.control_centre + system.control_radius * self._rng.uniform(-2, 2, (count, system.n_u))
        )

    def _step(self, policy: Callable[[Array], Array], risk: Risk) -> Stretch:
        system, rng, x, age = self._system, self._rng, self.x.copy(), self._age.copy()
        redraw = rng.random(len(x)) < self._redraws
        self._pushes[redraw] = self._random(int(redraw.sum()))
        u = policy(x)
        shoved = system.clip(u) + self._shares * (self._pushes - system.clip(u))
        info = self._envs.step(np.where(age[:, None] < 0, shoved, u))[4]
        levels, estimates = levels_of(system, info["constraint_values"]), risk(info["state"])
        self.x, self._age, worst, chance = info["state"].copy(), age + 1, row_maxima(levels), estimates[:, 0]
        # A shove lets go while the policy has a chance, or near a limit. It would otherwise only end in a violation.
        self._age[(age < 0) & ((chance > self._let_go) | (worst > (self._let_go - 1) / 2))] = 0

        worth_keeping = (self._age == 0) | (rng.random(len(x)) < _REMEMBERED_RATE / system.horizon)
        saved = self.x[worth_keeping & (worst < 0) & (chance < 0.5)]
        self._saved[(self._saves + np.arange(len(saved))) % _REMEMBERED] = saved
        self._saves += len(saved)

        safe, lost = chance < _SURE, (chance > 1 - _SURE) & (not self._to_the_end)
        self._patience -= (age >= 0) & (safe | lost)
        ended = (self._patience < 0) | (self._age >= LONGEST_RECOVERY * system.horizon)
        ended |= np.where(self._to_the_end & (age >= 0), worst >= LOST_LEVEL, worst > 0)
        if ended.any():
            self._restart(ended, risk)
        return Stretch(x, info["state"], levels, estimates, age, ended)

    def run(self, policy: Callable[[Array], Array], risk: Risk, steps: int) -> Stretch:
        """The next `steps` steps of every env, where `policy` gives the controls for a batch of states."""
        return Stretch(*map(np.array, zip(*(self._step(policy, risk) for _ in range(steps)), strict=True)))
