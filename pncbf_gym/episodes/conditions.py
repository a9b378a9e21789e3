"""Check a barrier's two defining conditions on sampled states."""

import math
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.depth import across_edge
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.filtering.qp.condition import TOLERATED
from pncbf_gym.filtering.qp.discrete import BarrierQp
from pncbf_gym.plans.backup import control_corners, when_settled

_EXAMPLES = 5  # The report lists this many states at which a condition fails.


def _regions(safety: SafetyFilter, rng: np.random.Generator, count: int) -> dict[str, Array]:
    """Sample states inside {B <= -margin}, and on its boundary by bisection toward states outside."""
    system = safety.system
    barrier = safety.barrier
    x = system.sample(rng, count)
    # Stretching the samples about their mean reaches states beyond the limits, where a barrier may be wrong.
    x = np.concatenate([x, x.mean(axis=0) + 1.5 * (x - x.mean(axis=0))])
    within = barrier(x) <= -safety.margin
    inside = x[within]
    outside = x[~within]
    if not (len(inside) and len(outside)):
        return {"interior": inside[:count], "boundary": x[:0]}
    low = inside[rng.integers(len(inside), size=count)]
    high = outside[rng.integers(len(outside), size=count)]
    low = across_edge(lambda x: barrier(x) <= -safety.margin, low, high, 16)[0]
    return {"interior": rng.permutation(inside)[:count], "boundary": low}


def _descent_shortfall(safety: SafetyFilter, x: Array) -> Array:
    """Return by how much the best control tried misses W(next) <= exp(-alpha dt) W(now), with W = B + margin."""
    system = safety.system
    barrier = safety.barrier
    allowed = math.exp(-safety.alpha * system.dt) * (barrier.evaluate(x) + safety.margin) - safety.margin
    corners = system.actions.unscaled(control_corners(system))
    tried = [np.tile(u, (len(x), 1)) for u in (system.control_centre, *corners)]
    if barrier.backup is not None:
        tried.append(barrier.backup.act(x))
    qp = BarrierQp(barrier, "compiled", safety.alpha, safety.margin, use_backup=False)
    tried += [qp.correct(x, u, Uncertainty.declared(barrier)).action for u in (tried[0], tried[-1])]
    return np.min([(barrier.evaluate(system.step_rows(x, u)) - allowed).max(axis=1) for u in tried], axis=0)


def check_conditions(safety: SafetyFilter, rng: np.random.Generator, count: int) -> dict[str, dict[str, Any]]:
    """Report how often, and where, V < h or no control makes V descend, in the interior and on the boundary.

    A `NeuralBarrier` cannot be below h. What can be wrong with it is that its backup policy fails from such a state.
    """
    barrier = safety.barrier
    report = {}
    if not barrier.differentiable:
        return {}
    for name, x in _regions(safety, rng, count).items():
        h = barrier.constraint_levels(x)
        below = h.max(axis=1) - barrier(x)
        shortfall = _descent_shortfall(safety, x)
        report[name] = {
            "samples": len(x),
            "below_h": int((below > TOLERATED).sum()),
            "outside_limits": int((h.max(axis=1) > 0).sum()),
            "no_descent": int((shortfall > TOLERATED).sum()),
            "worst_shortfall": float(shortfall.max(initial=0.0)),
            "below_h_at": _worst(x, below),
            "no_descent_at": _worst(x, shortfall),
        }
        if barrier.backup is not None:
            worst = barrier.backup.roll_out(x, when_settled(barrier.system, 0.0)).worst
            report[name]["backup_fails"] = int((worst > 0).sum())
    return report


def _worst(x: Array, amounts: Array) -> list[list[float]]:
    """Return the few states with the largest `amounts`, of those that exceed the tolerance."""
    return [x[i].tolist() for i in np.argsort(-amounts)[:_EXAMPLES] if amounts[i] > TOLERATED]
