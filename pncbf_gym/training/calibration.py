"""Choose the filter's settings on fresh episodes: alpha, the margin, and how far the shield trusts the network."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pncbf_gym.agents.named import HOSTILE
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.depth import find_failures, needed_depth, stretched
from pncbf_gym.barriers.file import UNTRUSTED
from pncbf_gym.barriers.neural import NeuralBarrier, revised
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.models.system import System
from pncbf_gym.training.attack import hostile_episodes
from pncbf_gym.training.context import Context
from pncbf_gym.training.labels import future

_RATES = (3, 6, 12, 24, 48)  # These are the candidates for alpha, per horizon.
# These are the candidates for the margin, in levels.
_MARGINS = (0.01, 0.02, 0.04, 0.07, 0.11, 0.16, 0.23, 0.32, 0.45, 0.64, 0.9)
# A candidate's score is the share of the starts that it covers, less these costs.
_LEAK_COST = 20  # It multiplies the share of the episodes that leak.
_HALVING_COST = 0.02  # It is paid for each halving of alpha.
# Each hostile agent tries a candidate on these growing shares of `hostile_episodes`. That stops early once an agent
# has made `_ENOUGH_LEAKS`, or enough leaks to outweigh all the starts that the candidate covers.
_SAMPLES = (0.03, 0.15, 0.3, 0.6)
_ENOUGH_LEAKS = 5
_HORIZONS = 5  # Those episodes last at most this many horizons. A model with costly steps divides it by its stride.
# With the shield on, the QP may be bolder. Its alpha is at least this rate, and its margin is cut to this share.
_SHIELDED_RATE = 24
_SHIELDED_SHARE = 1 / 3
_DEPTH_ROLLOUTS = 16  # The depth is chosen on this many rollouts for each of `hostile_episodes`.
_MEASURED_PLANS = 128  # The mean length of a plan is measured on this many.


def alpha_at(system: System, rate: float) -> float:
    """Convert a rate per horizon to an alpha, which is per second."""
    return rate / (system.horizon * system.dt)


@dataclass(frozen=True)
class Candidate:
    """An alpha and a margin that were tried.

    Attributes:
        covered: The share of the savable starts that are in the safe set.
        leaked: The share of the episodes that broke a limit, for the hostile agent that broke most.
    """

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
    """Attack the unshielded filter, and return the share of episodes that leak for the agent that leaks most."""
    safety = SafetyFilter(barrier, shield=False, alpha=candidate.alpha, margin=candidate.margin)
    system = context.system
    leaks = np.zeros(len(HOSTILE))
    done = 0
    steps = min(system.episode_steps, _HORIZONS // system.model.effort.stride * system.horizon)
    sizes = [math.ceil(share * context.settings.hostile_episodes) for share in _SAMPLES]
    for size in sizes:
        if size > done and leaks.max() < min(_ENOUGH_LEAKS, sizes[-1] / _LEAK_COST):
            x = starts[np.arange(done, size) % len(starts)].repeat(len(HOSTILE), 0)
            outcome = hostile_episodes(context, safety, x, steps=steps)
            leaks += outcome.violated.reshape(-1, len(HOSTILE)).sum(axis=0)
            done = size
    return float(leaks.max() / done)


def _candidates(context: Context, barrier: NeuralBarrier, alphas: list[float], least: float) -> list[Candidate]:
    """Try the QP alone at rising `alphas`, and at each with ever wider margins, from `least` or the last one's best.

    A margin is not tried if it would not be the best even with no leak.
    """
    system = context.system
    tried: list[Candidate] = []
    x = system.sample(context.rng, 4 * context.settings.hostile_episodes)
    values = barrier(x)
    savable = max(1, (future(context, barrier.backup, x).max(axis=1) <= 0).sum())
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
    """Return the candidates that were tried.

    Where steps are too costly to try them all, the `initial` barrier's alpha is kept, and its margin may only widen.
    """
    system = context.system
    stride = system.model.effort.stride
    rates = _RATES[stride - 1 :: stride]
    near = []
    if len(rates) < len(_RATES) and initial is not None and initial.report.get("tuning"):
        near = _candidates(context, barrier, [initial.alpha], initial.margin)
    return near or _candidates(context, barrier, [alpha_at(system, rate) for rate in rates], 0.0)


def _with_shield(context: Context, barrier: NeuralBarrier) -> tuple[float, float]:
    """Return the QP's alpha and margin for when the shield is on."""
    first = barrier.shield_first
    bold = max(barrier.alpha, alpha_at(context.system, _SHIELDED_RATE))
    careful = (barrier.alpha, barrier.margin)
    halfway = (bold, max(_SHIELDED_SHARE * barrier.margin, _MARGINS[0]))
    if context.pushes.any():  # The shield can miss the worst disturbance.
        return careful
    if Uncertainty.declared(barrier).random:  # A shield that samples can miss a rare future.
        return halfway if first else careful
    # A QP that only corrects refused actions need keep no distance: the shield has let the state come this far.
    return (bold, _MARGINS[0]) if first else halfway


def _with_shortest_plans(context: Context, barrier: NeuralBarrier, choices: tuple[int, ...]) -> NeuralBarrier:
    """Return the barrier with the depth, and the one of some rising `deep_steps`, that make its plans shortest.

    The depth is such that V ends no trial rollout that goes on to fail. A rollout soon passes through a pocket where V
    errs. So the longer V must stay deep, the less deep it need be.
    """
    system = context.system
    # The evidence grows with the logarithm of the number of choices, since any of them might pass by luck.
    count = _DEPTH_ROLLOUTS * context.settings.hostile_episodes * len(choices).bit_length()
    x = stretched(system, context.starts(count, barrier.record.visited), context.rng)
    failures = find_failures(barrier.backup, barrier.recorded_terminal_set, x, context.pushes)
    best = revised(barrier, deep_steps=choices[-1], depth=UNTRUSTED)
    shortest = math.inf
    for steps in choices:
        if steps >= shortest:
            break
        untried = revised(barrier, deep_steps=steps)
        pardoned = 0 if steps else int(system.model.checks.misjudged * count)
        depth = needed_depth(untried.backup, untried.recorded_terminal_set, failures, pardoned)
        if depth == UNTRUSTED:
            continue
        candidate = revised(untried, depth=depth)
        length = candidate.backup.roll_out(x[:_MEASURED_PLANS], candidate.recorded_terminal_set).steps.mean()
        if length < shortest:
            best = candidate
            shortest = length
    return best


def calibrate(
    context: Context, barrier: NeuralBarrier, initial: NeuralBarrier | None, tunes: bool
) -> tuple[NeuralBarrier, list[dict[str, float]]]:
    """Return the barrier with its settings chosen, and the pairs of alpha and margin that were tried unshielded."""
    tried = _tuned(context, barrier, initial) if tunes else []
    if tried:
        best = _best(tried)
        barrier = revised(barrier, alpha=best.alpha, margin=best.margin)
    choices = context.system.model.deep_steps_to_try
    if initial is not None and not initial.record.deep_steps:  # A refined barrier ends its plans as it did before.
        choices = (0,)
    barrier = _with_shortest_plans(context, barrier, choices)
    alpha, margin = _with_shield(context, barrier)
    return revised(barrier, shielded_alpha=alpha, shielded_margin=margin), [vars(candidate) for candidate in tried]
