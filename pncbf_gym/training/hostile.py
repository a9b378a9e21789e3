"""Hostile agents behind the unshielded filter: the states that they reach, and the settings that hold them."""

from dataclasses import dataclass, replace

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST_LEVEL
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.evaluation.agents import make_agent
from pncbf_gym.evaluation.episodes import Outcome, run_episodes
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.shield import STAGES
from pncbf_gym.systems.system import System
from pncbf_gym.training.context import Context

_AGENTS = ("erratic", "bang-bang", "gradient")
_STATES_PER_EPISODE = 24
_VISIT_MARGIN = 0.05
_MOST_VISITED = 400_000
# Candidates for alpha, per horizon, from the least intrusive; and for the margin.
_RATES = (48, 24, 12, 6, 3)
_MARGINS = (0.01, 0.02, 0.04, 0.07, 0.11, 0.16, 0.23, 0.32)


def default_alpha(system: System) -> float:
    return _RATES[2] / (system.horizon * system.dt)


def _attack(
    barrier: NeuralBarrier, name: str, starts: Array, seed: int, alpha: float, margin: float, record: bool = False
) -> Outcome:
    safety = SafetyFilter(barrier, shield=False, alpha=alpha, margin=margin)
    agent = make_agent(name, barrier.system, np.random.default_rng(seed), barrier)
    return run_episodes(
        barrier.system, safety, agent, starts, seed=seed, record=record, disturbance=barrier.disturbance
    )


def _likeliest(barrier: NeuralBarrier, x: Array, count: int) -> Array:
    """The first `count` of x that the barrier calls safe, made up with the nearest misses."""
    return x[np.argsort(np.maximum(barrier(x), 0), kind="stable")[:count]]


def visit(context: Context, barrier: NeuralBarrier, visited: Array) -> tuple[Array, float]:
    """`visited` with the states of new hostile episodes added, and the share of those that broke a limit."""
    rng, count = context.rng, max(1, context.settings.hostile_episodes // len(_AGENTS))
    found, violated = [], []
    for name in _AGENTS:
        starts = _likeliest(barrier, context.starts(4 * count, visited), count)
        outcome = _attack(barrier, name, starts, int(rng.integers(2**31)), barrier.alpha, _VISIT_MARGIN, record=True)
        lengths, shape = outcome.steps.astype(np.int64)[:, None], (count, _STATES_PER_EPISODE)
        anywhere = (rng.random(shape) * lengths).astype(np.int64)
        before_end = (lengths - 1 - rng.exponential(context.system.horizon / 6, shape)).clip(0).astype(np.int64)
        rows = np.arange(count)[:, None]
        found += [outcome.states[anywhere, rows], outcome.states[before_end, rows][outcome.violated]]
        violated.append(outcome.violated)
    n_x = context.system.n_x
    reached = rng.permutation(np.concatenate(found).reshape(-1, n_x)).astype(np.float32)
    return np.concatenate([visited.reshape(-1, n_x), reached])[-_MOST_VISITED:], float(np.mean(violated))


@dataclass(frozen=True)
class Trial:
    """One (alpha, margin): the share of savable starts that it vouches for, and its worst agent's leaks."""

    alpha: float
    margin: float
    covered: float
    leaked: float

    @property
    def score(self) -> float:
        """Leaks cost twenty times as much as starts not covered. Halving alpha costs as much as 2% of those."""
        return self.covered - 20 * self.leaked + 0.02 * float(np.log2(self.alpha))


def tune(context: Context, barrier: NeuralBarrier) -> list[Trial]:
    """Walk the grid of rates and margins on fresh episodes, from the boldest corner toward safer ones.

    Each step takes the better of a lower rate and a wider margin. Badly leaking settings are judged on a
    small sample, and the walk ends when even no leak at all could not beat the best so far.
    """
    system, count = context.system, context.settings.hostile_episodes
    x = system.sample(context.rng, 4 * count)
    values, seed = barrier(x), int(context.rng.integers(2**31))
    savable = max(1, (barrier.backup.peak_levels(x, system.horizon, barrier.disturbance).max(axis=1) <= 0).sum())
    trials: dict[tuple[int, int], Trial] = {}

    def attempt(rate: int, margin: int) -> None:
        inside = x[values <= -_MARGINS[margin]]
        trial = Trial(_RATES[rate] / (system.horizon * system.dt), _MARGINS[margin], len(inside) / savable, 0.0)
        if not len(inside) or any(trial.score <= other.score for other in trials.values()):
            return
        for size in (max(1, count // 8), count):
            outcomes = [_attack(barrier, name, inside[:size], seed, trial.alpha, trial.margin) for name in _AGENTS]
            violations = max(int(outcome.violated.sum()) for outcome in outcomes)
            if violations >= 5:
                break
        trials[rate, margin] = replace(trial, leaked=violations / len(inside[:size]))

    options = [(0, 0)]
    while options:
        for option in options:
            attempt(*option)
        if not (tried := [option for option in options if option in trials]):
            break
        rate, margin = max(tried, key=lambda option: trials[option].score)
        options = [(r, m) for r, m in ((rate + 1, margin), (rate, margin + 1)) if r < len(_RATES) and m < len(_MARGINS)]
        context.tick(1 / (len(_RATES) + len(_MARGINS)))
    # The walk is greedy on noisy counts, and may have widened the margin where a lower rate would have done.
    while trials:
        rate, margin = max(trials, key=lambda option: trials[option].score)
        if margin == 0 or (rate, margin - 1) in trials:
            break
        attempt(rate, margin - 1)
        if (rate, margin - 1) not in trials:
            break
    return list(trials.values())


def trusted_depth(context: Context, barrier: NeuralBarrier, visited: Array) -> float:
    """How far below zero the barrier must be for the shield to end a rollout early.

    That is 0.1 deeper than the lowest value seen, at any of the shield's checks, on a rollout that later failed.
    """
    system = context.system
    x = context.starts(max(1, context.settings.labels // 2), visited)
    stage, pushes = -(-system.horizon // STAGES), np.zeros((len(x), system.n_u))
    peaks, values, safe = np.full((len(x), system.n_h), -np.inf), [], []
    for steps in [stage] * (STAGES - 1) + [system.horizon]:
        barrier.backup.follow(x, pushes, peaks, steps, np.zeros(system.n_h))
        values.append(np.nan_to_num(barrier(x), nan=LOST_LEVEL))
        safe.append(peaks.max(axis=1) <= 0)
    misleading = np.array(values[:-1])[np.array(safe[:-1]) & ~safe[-1]]
    return 0.1 + max(0.1, -float(misleading.min(initial=0.0)))
