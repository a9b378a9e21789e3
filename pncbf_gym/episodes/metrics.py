"""Turn episodes into figures, with exact binomial bounds."""

import math

from pncbf_gym.episodes.running import Outcome


def upper_bound(failures: int, trials: int, risk: float) -> float:
    """Return the failure rate ε at which BinomialCDF(failures; trials, ε) = risk: a bound at confidence 1 - risk."""
    from scipy.special import betaincinv

    if failures >= trials:
        return 1.0
    return 1 - float(betaincinv(trials - failures, failures + 1, risk))


def interval(failures: int, trials: int) -> tuple[float, float]:
    """Return the Clopper-Pearson 95% interval of the failure rate."""
    return 1 - upper_bound(trials - failures, trials, 0.025), upper_bound(failures, trials, 0.025)


def trials_needed(rate: float, risk: float) -> int:
    """Return the fewest trials that, with no failure, bound the failure rate by `rate` at confidence 1 - risk."""
    return math.ceil(math.log(risk) / math.log1p(-rate))


def needless_share(filtered: Outcome, alone: Outcome) -> float:
    """Return the share of interventions that fell in episodes which the agent got through `alone`, with no filter."""
    return float(filtered.interventions[~alone.violated].sum() / max(filtered.interventions.sum(), 1))


def by_limit(outcome: Outcome, names: tuple[str, ...]) -> dict[str, dict[str, int]]:
    """Count, for each limit, the episodes that broke it and the actions that were changed for it."""
    counts = zip(names, outcome.broken.sum(axis=0).tolist(), outcome.interventions.sum(axis=0).tolist(), strict=True)
    return {name: {"violations": broken, "interventions": changed} for name, broken, changed in counts}


def summarise(outcome: Outcome) -> dict[str, float]:
    """Return the figures that docs/command-line.md lists. Rates are per step, over all episodes."""
    count = len(outcome.peak)
    failures = int(outcome.violated.sum())
    steps = float(outcome.steps.sum())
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
