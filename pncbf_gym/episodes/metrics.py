"""From episodes to figures, with exact binomial bounds."""

import math
from typing import Any

from pncbf_gym.episodes.running import Outcome


def upper_bound(failures: int, trials: int, risk: float) -> float:
    """The failure rate ε at which BinomialCDF(failures; trials, ε) = risk: a bound at confidence 1 - risk."""
    from scipy.special import betaincinv

    return 1.0 if failures >= trials else 1 - float(betaincinv(trials - failures, failures + 1, risk))


def interval(failures: int, trials: int) -> tuple[float, float]:
    """The Clopper-Pearson 95% interval."""
    return 1 - upper_bound(trials - failures, trials, 0.025), upper_bound(failures, trials, 0.025)


def trials_needed(rate: float, risk: float) -> int:
    """The fewest trials that, with no failure, bound the failure rate by `rate` at confidence 1 - risk."""
    return math.ceil(math.log(risk) / math.log1p(-rate))


def needless_share(filtered: Outcome, alone: Outcome) -> float:
    """Of the interventions, those in episodes in which the agent broke no limit `alone`, from the same start."""
    return float(filtered.interventions[~alone.violated].sum() / max(filtered.interventions.sum(), 1))


def by_limit(outcome: Outcome, names: tuple[str, ...]) -> dict[str, dict[str, int]]:
    """For each limit: the episodes that broke it, and the actions that were changed for its sake."""
    counts = zip(names, outcome.broken.sum(axis=0).tolist(), outcome.interventions.sum(axis=0).tolist(), strict=True)
    return {name: {"violations": broken, "interventions": changed} for name, broken, changed in counts}


def summarise(outcome: Outcome) -> dict[str, Any]:
    """The figures of docs/command-line.md. Rates are per step, over all episodes."""
    count, failures, steps = len(outcome.peak), int(outcome.violated.sum()), float(outcome.steps.sum())
    low, high = interval(failures, count)
    return {
        "episodes": count,
        "unsafe_fraction": failures / count,
        "unsafe_low": low,
        "unsafe_high": high,
        "safe_set": float(outcome.safe_start.mean()),
        "leaks": int((outcome.safe_start & outcome.violated).sum()),
        "intervention_rate": float(outcome.interventions.sum()) / steps,
        "mean_correction": float(outcome.correction.sum()) / steps,
        "step_microseconds": 1e6 * outcome.seconds / steps,
    }
