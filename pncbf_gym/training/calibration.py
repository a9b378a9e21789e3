"""Choose the filter's settings on fresh rollouts: alpha, the margin, and how far the shield trusts the network."""

from dataclasses import dataclass, replace

import numpy as np

from pncbf_gym.barriers.backup import when_settled
from pncbf_gym.barriers.file import NOTHING_VISITED, Record
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.barriers.trust import needed_depth, stretched
from pncbf_gym.episodes.agents import mixed
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.systems.system import System
from pncbf_gym.training.context import Context
from pncbf_gym.training.hostile import AGENTS, attack

# Candidates for alpha, per horizon, from the least intrusive; and for the margin.
_RATES = (48, 24, 12, 6, 3)
_MARGINS = (0.01, 0.02, 0.04, 0.07, 0.11, 0.16, 0.23, 0.32)
# With the shield on, the QP may be so bold that this share of hostile episodes needs the shield.
_LEFT_TO_SHIELD = 0.2


def default_alpha(system: System) -> float:
    return _RATES[2] / (system.horizon * system.dt)


@dataclass(frozen=True)
class Candidate:
    """One (alpha, margin): the share of savable starts that it vouches for, and its worst agent's leaks."""

    alpha: float
    margin: float
    covered: float
    leaked: float

    @property
    def score(self) -> float:
        """Leaks cost twenty times as much as starts not covered. Halving alpha costs as much as 2% of those."""
        return self.covered - 20 * self.leaked + 0.02 * float(np.log2(self.alpha))


def _tune(context: Context, barrier: NeuralBarrier) -> list[Candidate]:
    """Walk the grid of rates and margins on fresh episodes, from the boldest corner toward safer ones.

    Each step takes the better of a lower rate and a wider margin. Badly leaking settings are judged on a
    small sample, and the walk ends when even no leak at all could not beat the best so far.
    """
    system, count = context.system, context.settings.hostile_episodes
    x = system.sample(context.rng, 4 * count)
    values, seed = barrier(x), int(context.rng.integers(2**31))
    savable = max(
        1, (barrier.backup.future_levels(x, when_settled(system, 0.0), context.pushes).max(axis=1) <= 0).sum()
    )
    trials: dict[tuple[int, int], Candidate] = {}

    def attempt(rate: int, margin: int) -> None:
        inside = x[values <= -_MARGINS[margin]]
        trial = Candidate(_RATES[rate] / (system.horizon * system.dt), _MARGINS[margin], len(inside) / savable, 0.0)
        if not len(inside) or any(trial.score <= other.score for other in trials.values()):
            return
        safety = SafetyFilter(barrier, shield=False, alpha=trial.alpha, margin=trial.margin)
        for size in (max(1, count // 8), count):
            agent, starts = (
                mixed(AGENTS, system, np.random.default_rng(seed), barrier),
                inside[:size].repeat(len(AGENTS), 0),
            )
            violations = int(attack(safety, agent, starts, seed).violated.reshape(-1, len(AGENTS)).sum(axis=0).max())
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


def calibrate(context: Context, record: Record) -> tuple[Record, list[dict[str, float]]]:
    """`record` with its settings chosen, and the pairs of alpha and margin that were tried."""
    barrier, rng = NeuralBarrier(record, context.system), context.rng
    trials, x = _tune(context, barrier), context.starts(max(1, context.settings.labels // 6), record.visited)
    depth = needed_depth(barrier, stretched(x, rng), rng.choice(context.pushes, len(x)))
    record = replace(record, depth=depth, visited=NOTHING_VISITED)
    if trials:
        best = max(trials, key=lambda trial: trial.score)
        # A robust shield can miss the worst disturbance, so it is given less to do.
        light = [trial for trial in trials if trial.leaked <= _LEFT_TO_SHIELD / (1 + context.pushes.any())]
        bold = max([best, *light], key=lambda trial: np.log2(trial.alpha) - 20 * trial.margin)
        record = replace(
            record, alpha=best.alpha, margin=best.margin, shielded_alpha=bold.alpha, shielded_margin=bold.margin
        )
    return record, [vars(trial) for trial in trials]
