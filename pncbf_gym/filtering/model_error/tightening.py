"""Choose how far to tighten the limits for declared errors, by simulating them. Too large ones are refused."""

from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.depth import across_edge
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.envs.imperfections import Imperfections
from pncbf_gym.envs.registration import how_to_train
from pncbf_gym.errors import ErrorsTooLarge
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.model_error.estimator import Estimator, after_queue
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.plans.backup import dice_for

# The tightenings to try, in levels.
_TIGHTENINGS = (0.03, 0.06, 0.1, 0.15, 0.22, 0.3)
# States are sampled, some pairs of them are bisected to the edge of the safe set, and each result is tried a few times.
_SAMPLES, _EDGES, _REPEATS, _BISECTIONS = 400, 96, 4, 5
# A backup policy that can reject a larger disturbance, by this many half-ranges, has control to spare for noise too.
_SPARE_CONTROL = 0.1
_MISSED_SHARE = 0.5  # Of the cycles that may be missed, the share that is.
# The least share of the exact model's safe set that is worth having.
_LEAST_SHARE = 0.25


def _edge(shield: FilterCore, inside: Array, outside: Array, rng: np.random.Generator) -> Array:
    """States that the shield only just accepts. That is where a hostile agent keeps the system."""
    low, high = inside[rng.integers(len(inside), size=_EDGES)], outside[rng.integers(len(outside), size=_EDGES)]
    return across_edge(shield.is_safe, low, high, _BISECTIONS)[0]


def _real_peaks(barrier: Barrier, errors: Uncertainty, x: Array, rng: np.random.Generator) -> Array:
    """The largest h / h_scale when the backup policy takes over at the readings x, under random errors."""
    system, rows, noise = barrier.system, slice(None), errors.noise / barrier.system.state_scale
    real = Imperfections(system, len(x), disturbance=errors.disturbance, sensor_noise=noise, action_delay=errors.delay)
    real.reset(rng, np.ones(len(x), bool))
    estimator, drifts = Estimator(system, len(x), errors), errors.drift * rng.choice([-1.0, 1.0], x.shape)
    reading, x, peaks = x, real.measured(rng, x), np.full(len(x), -np.inf)
    assert barrier.backup is not None
    memory = barrier.backup.fresh_memory(x)
    action, held, dice = np.zeros((len(x), system.n_u)), np.zeros(len(x), int), dice_for(x[:1], len(x))
    with np.errstate(all="ignore"):
        for step in range(system.horizon):
            estimate = estimator.estimate(reading, rows)
            chosen = barrier.backup.act(after_queue(system, estimate, estimator.queue), memory)
            if errors.missed and step:
                held = (held + 1) * ((rng.random(len(x)) < _MISSED_SHARE) & (held < errors.missed))
            action = np.where(held[:, None] > 0, action, chosen)
            estimator.advance(estimate, action, rows)
            memory = np.hstack([action, estimate])
            x = system.model.sampled_steps(x, real.applied(rng, action), dice + step) + drifts
            reading, peaks = real.measured(rng, x), np.maximum(peaks, row_maxima(system.h(x) / system.h_scale))
    return np.nan_to_num(peaks, nan=np.inf)


def _refusal(barrier: Barrier, errors: Uncertainty, reason: str) -> ErrorsTooLarge:
    system = barrier.system
    trained_for = errors.disturbance <= barrier.disturbance or errors.noise.any()
    enough = min(max(errors.disturbance, barrier.disturbance) + _SPARE_CONTROL * trained_for, 1 - _SPARE_CONTROL)
    delay = f"{errors.delay}, with {errors.missed} missed steps," if errors.missed else errors.delay
    return ErrorsTooLarge(
        f"A disturbance of {errors.disturbance:g}, sensor noise of {(errors.noise / system.state_scale).max():g} and a "
        f"delay of {delay} are too much for this barrier of {system.name}: {reason}",
        f"Train one that allows for more:{how_to_train(system, disturbance=enough)}",
    )


def _search(barrier: Barrier, errors: Uncertainty) -> Uncertainty:
    system, rng = barrier.system, np.random.default_rng(0)
    x = system.sample(rng, _SAMPLES)
    none = Uncertainty(0.0, 0 * errors.drift, 0 * errors.noise, 0, random=errors.random)
    exact = (core := FilterCore(system, barrier, 0.0, [], [None], none, shield=True)).is_safe(x).sum()
    # States beyond the limits, in case that every sampled one is safe.
    far = x.mean(axis=0) + 2 * (x - x.mean(axis=0))
    for room in [errors.room] * (errors.room > 0) + [room for room in _TIGHTENINGS if room > errors.room]:
        shield = core.allowing_for(tried := replace(errors, room=room))
        accepted = shield.is_safe(x)
        if accepted.sum() <= _LEAST_SHARE * exact:
            raise _refusal(barrier, errors, f"it would keep only {accepted.sum() / max(exact, 1):.0%} of its safe set")
        edge = _edge(shield, x[accepted], np.concatenate([x[~accepted], far[: _SAMPLES // 10]]), rng)
        if _real_peaks(barrier, errors, np.repeat(edge, _REPEATS, axis=0), rng).max() <= -room / 2:
            return tried
    raise _refusal(
        barrier, errors, "its backup policy breaks a limit under them, however much the limits are tightened"
    )


def tightened(barrier: Barrier, errors: Uncertainty) -> Uncertainty:
    """`errors` with the least tightening at which the backup policy held every simulated case with some to spare."""
    key: Any = (errors.disturbance, errors.delay, errors.missed, errors.room, *errors.drift, *errors.noise)
    if key not in barrier.worked_out:
        barrier.worked_out[key] = _search(barrier, errors)
    return barrier.worked_out[key]  # type: ignore[no-any-return]
