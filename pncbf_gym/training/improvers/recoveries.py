"""Episodes in which a policy must recover, spent where their outcome is in doubt. The others teach little."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import LOST_LEVEL, levels_of
from pncbf_gym.training.labels import Labels

# A risk maps states (N, n_x) to estimates (N, k). The first column is the chance that the policy fails from each.
Risk = Callable[[Array], Array]

# These shares of the candidate starts come from each source. The rest are remembered from earlier episodes.
_RESET_SHARE = 0.05
_SAMPLED_SHARE = 0.05
_GIVEN_SHARE = 0.6
_REMEMBERED = 40_000  # This many states are remembered.
_REMEMBERED_RATE = 4  # An episode adds this many in each horizon, besides the state at the end of its shove.
# Each start is drawn from `_CANDIDATES`, with the weight risk × (1 - risk) + `_LEAST_WEIGHT`. That last term is there
# because a state that looks safe or lost may not be.
_CANDIDATES = 6
_LEAST_WEIGHT = 0.025
# This share of the candidates gets a random kick. As many are pulled toward a given state, to reach other gaits.
_MOVED_SHARE = 0.5
_FURTHEST_MOVE = 0.55  # A kick is at most this share of the states' spread, and a pull this share of the way.
_SHOVED_SHARE = 0.5  # This share of the episodes begins with a shove, which is some steps of hostile actions.
_LONGEST_SHOVE = 0.3  # In horizons.
_SURE = 0.03  # A risk within this of 0 or 1 leaves no doubt.
LONGEST_RECOVERY = 3  # In horizons.
# An episode whose outcome is in no doubt goes on for a least time plus a random one of some mean, both in horizons.
# Labels must see further than a search, whose critic estimates what follows.
_SEARCH_PATIENCE = (0.0, 1 / 6)
_LABEL_PATIENCE = (1 / 5, 1 / 3)


class Stretch(NamedTuple):
    """Some steps of every env, each array (steps, envs, ...).

    Attributes:
        x, after: The state before and after each step. An env restarts from another after it has `ended`.
        age: The steps for which the policy has acted, or a negative number during the shove.
        levels, estimates: The limits' levels, and the estimates of the `Risk`, at the states `after`.
    """

    x: Array
    after: Array
    levels: Array
    estimates: Array
    age: Array
    ended: Array

    def labels(self, system: System, rng: np.random.Generator) -> Labels:
        """Label some states at which the policy was acting with the highest levels from there to the episode's end.

        Episodes settle, so early states are kept most. No state is kept of an episode that has not ended.
        """
        horizon = system.horizon
        peaks = self.levels.copy()
        known = self.ended.copy()
        for step in range(len(peaks) - 2, -1, -1):
            going = ~self.ended[step]
            peaks[step, going] = np.maximum(peaks[step, going], peaks[step + 1, going])
            known[step] |= known[step + 1]
        likely = (self.age < (LONGEST_RECOVERY - 1) * horizon) * (horizon / 6) / (np.abs(self.age) + horizon / 20)
        kept = known & (self.age >= 0) & (rng.random(known.shape) < likely)
        return Labels(self.x[kept], np.maximum(peaks[kept], levels_of(system, system.h(self.x[kept]))))


class Recoveries:
    """Runs episodes in `count` envs. An episode may begin with a shove by hostile actions, and then the policy acts.

    It ends at a violation, or once its outcome has been in no doubt for a while. With `to_the_end`, as labels need, it
    goes on past a violation until the state is lost, and ends early only if it looks safe.

    Attributes:
        given: More states to start from.
        x: The present states.
    """

    def __init__(
        self, system: System, count: int, to_the_end: bool, disturbance: float, given: Array, rng: np.random.Generator
    ) -> None:
        self.given = given
        self._system = system
        self._rng = rng
        self._to_the_end = to_the_end
        self._envs = SystemVectorEnv(system, count, -1, terminate_on_violation=False, disturbance=disturbance)
        self._envs.survives_overflow = True
        self._resets = system.sample_start(rng, 256)
        self._next_starts = np.empty((0, system.n_x))
        self._memory = np.resize(self._resets, (_REMEMBERED, system.n_x))  # This is a ring buffer of visited states.
        self._written = len(self._resets)
        self._kicks = np.asarray(system.model.kicks)
        if len(given):
            self._kicks = np.maximum(self._kicks, given.std(axis=0)) * (self._kicks > 0)

        # The rest have a row for each env.
        self.x = np.zeros((count, system.n_x))
        self._age = np.zeros(count, np.int64)  # It is negative during the shove.
        self._patience = np.zeros(count)  # The episode ends after this many more steps that are in no doubt.
        self._shove = np.zeros((count, system.n_u))
        self._shove_share = np.zeros((count, 1))  # The action moves this share of the way from the policy's to that.
        self._redraw_chance = np.zeros(count)  # The shove changes with this chance in each step.
        self._let_go = np.zeros(count)  # The shove ends early when the risk passes this.
        self._restart(np.ones(count, bool), lambda x: np.zeros((len(x), 1)), int(rng.integers(2**31)))

    def _remembered(self, count: int) -> Array:
        """Draw remembered states.

        Half are the nearer to a limit of two draws, which leads the episodes to limits that random actions never reach.
        """
        pairs = self._memory[self._rng.integers(min(self._written, _REMEMBERED), size=(2, count))]
        levels = self._system.levels(pairs).max(axis=2)
        takes_second = (levels[1] > levels[0]) & (self._rng.random(count) < 0.5)
        return np.where(takes_second[:, None], pairs[1], pairs[0])

    def _starts(self, count: int, risk: Risk) -> Array:
        """Draw starts, mostly where it is in doubt whether the policy will fail."""
        system = self._system
        rng = self._rng
        many = _CANDIDATES * count
        parts = [rng.choice(self._resets, int(_RESET_SHARE * many)), system.sample(rng, int(_SAMPLED_SHARE * many))]
        if len(self.given):
            parts.append(rng.choice(self.given, int(_GIVEN_SHARE * many)))
        plain = np.concatenate([*parts, self._remembered(many - sum(map(len, parts)))])
        kicks, pulls = (rng.random((2, many, 1)) < _MOVED_SHARE) * rng.uniform(0, _FURTHEST_MOVE, (2, many, 1))
        others = rng.choice(self.given, many) if len(self.given) else plain
        moved = plain + kicks * self._kicks * rng.normal(size=plain.shape) + pulls * (others - plain)
        candidates = np.where(row_maxima(system.h(moved))[:, None] < 0, moved, plain)
        chance = risk(candidates)[:, 0]
        weights = chance * (1 - chance) + _LEAST_WEIGHT
        return rng.choice(candidates, count, p=weights / weights.sum())

    def _restart(self, mask: Array, risk: Risk, seed: int | None = None) -> None:
        """Begin new episodes in the envs of the `mask`."""
        rng = self._rng
        count = int(mask.sum())
        horizon = self._system.horizon
        if len(self._next_starts) < count:
            self._next_starts = self._starts(len(mask), risk)
        self.x[mask], self._next_starts = np.split(self._next_starts, [count])
        shove_steps = np.rint((1 + _LONGEST_SHOVE * horizon) ** rng.random(count))
        self._age[mask] = np.where(rng.random(count) < _SHOVED_SHARE, -shove_steps, 0)
        self._let_go[mask] = rng.random(count)
        least, mean = _LABEL_PATIENCE if self._to_the_end else _SEARCH_PATIENCE
        self._patience[mask] = horizon * (least + rng.exponential(mean, count))
        self._redraw_chance[mask] = rng.choice([0.0, 0.1, 1.0], count, p=[0.5, 0.3, 0.2])
        self._shove_share[mask] = np.minimum(rng.uniform(0.2, 1.8, (count, 1)), 1)
        self._shove[mask] = self._random_controls(count)
        self._envs.reset(seed=seed, options={"state": self.x, "reset_mask": mask})

    def _random_controls(self, count: int) -> Array:
        system = self._system
        shares = self._rng.uniform(-2, 2, (count, system.n_u))
        return system.clip(system.actions.unscaled(shares))

    def _step(self, policy: Policy, risk: Risk) -> Stretch:
        """Take one step in every env, and restart those whose episodes end."""
        system = self._system
        x = self.x.copy()
        age = self._age
        is_shoved = age < 0
        redraws = self._rng.random(len(x)) < self._redraw_chance
        self._shove[redraws] = self._random_controls(int(redraws.sum()))
        u = policy(x)
        shoved = system.clip(u) + self._shove_share * (self._shove - system.clip(u))
        info = self._envs.step(np.where(is_shoved[:, None], shoved, u))[4]
        self.x = info["state"].copy()
        self._age = age + 1

        levels = levels_of(system, info["constraint_values"])
        worst = row_maxima(levels)
        estimates = risk(info["state"])
        chance = estimates[:, 0]
        # A shove lets go while the policy has a chance, or near a limit. It would otherwise only end in a violation.
        self._age[is_shoved & ((chance > self._let_go) | (worst > (self._let_go - 1) / 2))] = 0

        worth_keeping = (self._age == 0) | (self._rng.random(len(x)) < _REMEMBERED_RATE / system.horizon)
        kept = self.x[worth_keeping & (worst < 0) & (chance < 0.5)]
        self._memory[(self._written + np.arange(len(kept))) % _REMEMBERED] = kept
        self._written += len(kept)

        in_no_doubt = chance < _SURE
        has_failed = worst > 0
        if self._to_the_end:
            has_failed = np.where(is_shoved, has_failed, worst >= LOST_LEVEL)
        else:
            in_no_doubt |= chance > 1 - _SURE
        self._patience -= in_no_doubt & ~is_shoved
        ended = has_failed | (self._patience < 0) | (self._age >= LONGEST_RECOVERY * system.horizon)
        if ended.any():
            self._restart(ended, risk)
        return Stretch(x, info["state"], levels, estimates, age, ended)

    def run(self, policy: Policy, risk: Risk, steps: int) -> Stretch:
        """Take the next `steps` steps in every env, and return them."""
        taken = [self._step(policy, risk) for _ in range(steps)]
        return Stretch(*map(np.array, zip(*taken, strict=True)))
