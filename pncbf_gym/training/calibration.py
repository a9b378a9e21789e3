"""Choose the filter's settings on fresh episodes: alpha, the margin, and how far the shield trusts the network."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pncbf_gym.agents.named import HOSTILE
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.depth import needed_depth, stretched
from pncbf_gym.barriers.neural import NeuralBarrier, revised
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.models.system import System
from pncbf_gym.training.attack import hostile_episodes
from pncbf_gym.training.context import Context
from pncbf_gym.training.labels import future

# Candidates for alpha, per horizon; and for the margin, in levels.
_RATES = (3, 6, 12, 24, 48)
_MARGINS = (0.01, 0.02, 0.04, 0.07, 0.11, 0.16, 0.23, 0.32, 0.45, 0.64, 0.9)
# Against 1 for a start that is not covered: the cost of a leak, and that of halving alpha for every start.
_LEAK_COST, _HALVING_COST = 20, 0.02
# A candidate is tried on these shares of `hostile_episodes` for each agent, until one has leaked so often, or often
# enough to outweigh all the starts that it covers.
_SAMPLES, _ENOUGH_LEAKS = (0.03, 0.15, 0.3, 0.6), 5
_HORIZONS = 5  # The longest that its episodes are.
# With the shield on, the QP may be bolder: at least this rate, and this share of its own margin.
_SHIELDED_RATE, _SHIELDED_SHARE = 24, 1 / 3
_DEPTH_ROLLOUTS = 16  # On which the depth is chosen, for each of `hostile_episodes`.


def alpha_at(system: System, rate: float) -> float:
    return rate / (system.horizon * system.dt)


@dataclass(frozen=True)
class Candidate:
    """One (alpha, margin): the share of savable starts in its safe set, and its worst agent's leaks."""

    alpha: float
    margin: float
    covered: float
    leaked: float

    @property
    def score(self) -> float:
        return self.covered - _LEAK_COST * self.leaked + _HALVING_COST * math.log2(self.alpha)


def _best(candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.score)


def _leaked(context: Context, barrier: NeuralBarrier, candidate: Candidate, starts: Array) -> float:
    safety = SafetyFilter(barrier, shield=False, alpha=candidate.alpha, margin=candidate.margin)
    system, leaks, done = context.system, np.zeros(len(HOSTILE)), 0
    steps = min(system.episode_steps, _HORIZONS * system.horizon)
    sizes = [math.ceil(share * context.settings.hostile_episodes) for share in _SAMPLES]
    for size in sizes:
        if size > done and leaks.max() < min(_ENOUGH_LEAKS, sizes[-1] / _LEAK_COST):
            x = starts[np.arange(done, size) % len(starts)].repeat(len(HOSTILE), 0)
            outcome = hostile_episodes(context, safety, x, steps=steps)
            leaks, done = leaks + outcome.violated.reshape(-1, len(HOSTILE)).sum(axis=0), size
    return float(leaks.max() / done)


def _candidates(context: Context, barrier: NeuralBarrier, alphas: list[float], least: float) -> list[Candidate]:
    """Try the QP alone at rising `alphas`, and at each with ever wider margins, from `least` or the last one's best.

    A margin is not tried if it would not be the best even with no leak.
    """
    system, tried = context.system, list[Candidate]()
    x = system.sample(context.rng, 4 * context.settings.hostile_episodes)
    values, savable = barrier(x), max(1, (future(context, barrier.backup, x).max(axis=1) <= 0).sum())
    for alpha in alphas:
        earlier = len(tried)
        for margin in (margin for margin in _MARGINS[:: system.model.effort.stride] if margin >= least):
            inside = x[values <= -margin]
            flawless = Candidate(alpha, margin, len(inside) / savable, 0.0)
            if not len(inside) or any(flawless.score <= other.score for other in tried):
                break
            tried.append(replace(flawless, leaked=_leaked(context, barrier, flawless, inside)))
        least = _best(tried[earlier:]).margin if tried[earlier:] else least
        context.tick(1 / len(alphas))
    return tried


def _tuned(context: Context, barrier: NeuralBarrier, initial: NeuralBarrier | None) -> list[Candidate]:
    """Where not all can be tried, the choice for the `initial` barrier is kept, or given a wider margin."""
    system, stride = context.system, context.system.model.effort.stride
    rates = _RATES[stride - 1 :: stride]
    known = initial if len(rates) < len(_RATES) and initial is not None and initial.report.get("tuning") else None
    near = [] if known is None else _candidates(context, barrier, [known.alpha], known.margin)
    return near or _candidates(context, barrier, [alpha_at(system, rate) for rate in rates], 0.0)


def _with_shield(context: Context, barrier: NeuralBarrier) -> tuple[float, float]:
    """The QP's alpha and margin when the shield is on."""
    bold, first = max(barrier.alpha, alpha_at(context.system, _SHIELDED_RATE)), barrier.shield_first
    careful, halfway = (barrier.alpha, barrier.margin), (bold, max(_SHIELDED_SHARE * barrier.margin, _MARGINS[0]))
    if context.pushes.any():  # The shield can miss the worst disturbance.
        return careful
    if Uncertainty.declared(barrier).random:  # A shield that samples can miss a rare future.
        return halfway if first else careful
    # A QP that only corrects refused actions need keep no distance: the shield has let the state come this far.
    return (bold, _MARGINS[0]) if first else halfway


def calibrate(
    context: Context, barrier: NeuralBarrier, initial: NeuralBarrier | None, tunes: bool
) -> tuple[NeuralBarrier, list[dict[str, float]]]:
    """The barrier with its settings chosen, and the pairs of alpha and margin that were tried without the shield."""
    rng, tried = context.rng, _tuned(context, barrier, initial) if tunes else []
    best = _best(tried or [Candidate(barrier.alpha, barrier.margin, 0.0, 0.0)])
    x = context.starts(_DEPTH_ROLLOUTS * context.settings.hostile_episodes, barrier.record.visited)
    depth = needed_depth(
        barrier.backup, barrier.recorded_terminal_set, stretched(context.system, x, rng), context.pushes
    )
    barrier = revised(barrier, alpha=best.alpha, margin=best.margin, depth=depth)
    alpha, margin = _with_shield(context, barrier)
    return revised(barrier, shielded_alpha=alpha, shielded_margin=margin), [vars(candidate) for candidate in tried]
