"""Choose the room to leave for declared errors, by simulating them. Errors that no room covers are refused."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, row_maxima
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.envs.imperfections import Imperfections
from pncbf_gym.errors import ErrorsTooLarge
from pncbf_gym.filtering.estimator import Estimator
from pncbf_gym.filtering.shield import Shield
from pncbf_gym.filtering.uncertainty import Uncertainty
from pncbf_gym.systems.catalogue import training_command

_ROOMS = (0.03, 0.06, 0.1, 0.15, 0.22, 0.3)
_SAMPLES, _EDGES, _REPEATS, _BISECTIONS = 400, 96, 4, 5
_MOST_LEAD = 0.15
# The least share of the exact model's safe set that is worth having.
_LEAST_SHARE = 0.25


def _edge(shield: Shield, inside: Array, outside: Array, rng: np.random.Generator) -> Array:
    """States that the shield only just accepts. That is where a hostile agent keeps the system."""
    low, high = inside[rng.integers(len(inside), size=_EDGES)], outside[rng.integers(len(outside), size=_EDGES)]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        accepted = shield.vouches(middle)[:, None]
        low, high = np.where(accepted, middle, low), np.where(accepted, high, middle)
    return low


def _real_peaks(barrier: NeuralBarrier, errors: Uncertainty, x: Array, rng: np.random.Generator) -> Array:
    """The largest h / h_scale when the backup policy takes over at the readings x, under random errors."""
    system, rows, noise = barrier.system, slice(None), errors.noise / barrier.system.state_scale
    real = Imperfections(system, len(x), disturbance=errors.disturbance, sensor_noise=noise, action_delay=errors.delay)
    real.reset(rng, np.ones(len(x), bool))
    estimator, drifts = Estimator(system, len(x), errors), errors.drift * rng.choice([-1.0, 1.0], x.shape)
    reading, x, peaks = x, real.measured(rng, x), np.full(len(x), -np.inf)
    with np.errstate(all="ignore"):
        for _ in range(system.horizon):
            ahead = estimate = estimator.estimate(reading, rows)
            for k in range(errors.delay):
                ahead = system.step_rows(ahead, estimator.queue[:, k])
            action = barrier.backup.act(ahead)
            estimator.advance(estimate, action, rows)
            x = system.step_rows(x, real.applied(rng, action)) + drifts
            reading, peaks = real.measured(rng, x), np.maximum(peaks, row_maxima(system.h(x) / system.h_scale))
    return np.nan_to_num(peaks, nan=np.inf)


def _refusal(barrier: NeuralBarrier, errors: Uncertainty, reason: str) -> ErrorsTooLarge:
    system = barrier.system
    # A backup policy that can reject a larger disturbance also has control to spare for noise and delay.
    enough = max(errors.disturbance, barrier.disturbance) + 0.1 * (
        errors.disturbance <= barrier.disturbance or errors.noise.any()
    )
    return ErrorsTooLarge(
        f"A disturbance of {errors.disturbance:g}, sensor noise of {(errors.noise / system.state_scale).max():g} and a "
        f"delay of {errors.delay} are too much for this barrier of {system.name}: {reason}. Train one that allows for "
        f"more, with train(env, disturbance={min(enough, 0.9):.2g}) or:\n"
        f"    {training_command(system)} --disturbance {min(enough, 0.9):.2g}"
    )


def _search(barrier: NeuralBarrier, errors: Uncertainty) -> Uncertainty:
    system, rng = barrier.system, np.random.default_rng(0)
    x = system.sample(rng, _SAMPLES)
    exact = Shield(barrier, Uncertainty(0.0, 0 * errors.drift, 0 * errors.noise, 0)).vouches(x).sum()
    # States beyond the limits, in case that every sampled one is safe.
    beyond = x.mean(axis=0) + 2 * (x - x.mean(axis=0))
    for room in [errors.room] * (errors.room > 0) + [room for room in _ROOMS if room > errors.room]:
        shield = Shield(barrier, tried := errors._replace(room=room))
        accepted = shield.vouches(x)
        if accepted.sum() <= _LEAST_SHARE * exact:
            raise _refusal(barrier, errors, f"it would keep only {accepted.sum() / max(exact, 1):.0%} of its safe set")
        edge = _edge(shield, x[accepted], np.concatenate([x[~accepted], beyond[:40]]), rng)
        if _real_peaks(barrier, errors, np.repeat(edge, _REPEATS, axis=0), rng).max() <= -room / 2:
            # The QP should turn the agent away a little before the shield must.
            return tried._replace(extra_margin=float(np.clip(-np.median(barrier(edge)), room, room + _MOST_LEAD)))
    raise _refusal(barrier, errors, "its backup policy breaks a limit under them, whatever the room")


def with_room(barrier: NeuralBarrier, errors: Uncertainty) -> Uncertainty:
    """`errors` with the least room at which the backup policy held every simulated case with some to spare."""
    key: Any = (errors.disturbance, errors.delay, errors.room, errors.drift.tobytes(), errors.noise.tobytes())
    if key not in barrier.rooms:
        barrier.rooms[key] = _search(barrier, errors)
    return barrier.rooms[key]  # type: ignore[no-any-return]
