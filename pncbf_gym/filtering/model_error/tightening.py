"""Choose how far to tighten the limits for declared errors, by simulating them. Too large ones are refused."""

import math
from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.depth import across_edge
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.envs.imperfections import Imperfections
from pncbf_gym.envs.registration import how_to_train
from pncbf_gym.errors import ErrorsTooLarge
from pncbf_gym.filtering.core import FilterCore
from pncbf_gym.filtering.model_error.estimator import Estimator, after_queue
from pncbf_gym.filtering.model_error.tube import measured_tube
from pncbf_gym.filtering.model_error.uncertainty import Uncertainty
from pncbf_gym.plans.backup import seeds_for

_ROOMS = (0.03, 0.06, 0.1, 0.15, 0.22, 0.3)  # The tightenings to try, in levels.
_SAMPLES = 400  # The states that show how much of the safe set is left.
_EDGES = 96  # The pairs of those that are bisected to the edge of the safe set.
_BISECTIONS = 5
_REPEATS = 4  # The runs under random errors from each state at the edge.
# Where a step takes more microseconds than this, the search takes fewer of those states, and leaves more room.
_QUICK_STEP = 20.0
_FEWEST = 1 / 12
_LEAST_BRIEF_ROOM = 0.1
_QUIET_SECONDS = 2.0  # A search that takes longer shows its progress.
# A backup policy that can reject a larger disturbance, by this many half-ranges, has control to spare for noise too.
_SPARE_CONTROL = 0.1
_MISSED_SHARE = 0.5  # Of the cycles that may be missed, the share that is.
_LEAST_SHARE = 0.25  # The least share of the exact model's safe set that is worth having.


def _real_peaks(barrier: Barrier, errors: Uncertainty, readings: Array, rng: np.random.Generator) -> Array:
    """Return the largest h / h_scale when the backup policy takes over at some `readings`, under random errors."""
    assert barrier.backup is not None
    system = barrier.system
    count = len(readings)
    everyone = slice(None)
    noise = errors.noise / system.state_scale
    real = Imperfections(system, count, disturbance=errors.disturbance, sensor_noise=noise, action_delay=errors.delay)
    real.reset(rng, np.ones(count, bool))
    estimator = Estimator(system, count, errors)
    drifts = errors.drift * rng.choice([-1.0, 1.0], readings.shape)
    x = real.measured(rng, readings)
    memory = barrier.backup.fresh_memory(x)
    seeds = seeds_for(x[:1], count)
    action = np.zeros((count, system.n_u))
    missed = np.zeros(count, int)
    peaks = np.full(count, -np.inf)
    with np.errstate(all="ignore"):
        for step in range(system.horizon):
            estimate = estimator.estimate(readings, everyone)
            chosen = barrier.backup.act(after_queue(system, estimate, estimator.queue), memory)
            if errors.missed and step:
                misses = (rng.random(count) < _MISSED_SHARE) & (missed < errors.missed)
                missed = np.where(misses, missed + 1, 0)
            action = np.where(missed[:, None] > 0, action, chosen)
            estimator.advance(estimate, action, everyone)
            memory = np.hstack([action, estimate])
            x = system.model.sampled_steps(x, real.applied(rng, action), seeds + step) + drifts
            readings = real.measured(rng, x)
            peaks = np.maximum(peaks, row_maxima(system.h(x) / system.h_scale))
    return np.nan_to_num(peaks, nan=np.inf)


def _described(barrier: Barrier, errors: Uncertainty) -> str:
    noise = (errors.noise / barrier.system.state_scale).max()
    text = f"A disturbance of {errors.disturbance:g}, sensor noise of {noise:g} and a delay of {errors.delay}"
    return f"{text}, with {errors.missed} missed steps," if errors.missed else text


def _refusal(barrier: Barrier, errors: Uncertainty, reason: str) -> ErrorsTooLarge:
    system = barrier.system
    enough = max(errors.disturbance, barrier.disturbance)
    if errors.disturbance <= barrier.disturbance or errors.noise.any():
        enough += _SPARE_CONTROL
    return ErrorsTooLarge(
        f"{_described(barrier, errors)} are too much for this barrier of {system.name}: {reason}",
        f"Train one that allows for more:{how_to_train(system, disturbance=min(enough, 1 - _SPARE_CONTROL))}",
    )


def _search(barrier: Barrier, errors: Uncertainty) -> Uncertainty:
    """Return the errors with the least room at which the backup policy held every simulated case with some to spare."""
    assert barrier.backup is not None
    system = barrier.system
    share = min(max(_QUICK_STEP / barrier.backup.cost, _FEWEST), 1.0)
    least = errors.room if share == 1 else max(errors.room, _LEAST_BRIEF_ROOM)
    rooms = [room for room in sorted({least, *_ROOMS}) if room >= least and room > 0]
    edges = math.ceil(share * _EDGES)

    rng = np.random.default_rng(0)
    x = system.sample(rng, math.ceil(share * _SAMPLES))
    far = (2 * x - x.mean(axis=0))[: len(x) // 10]  # These may lie beyond the limits, where no sampled state does.
    none = replace(errors.without_bounds(), delay=0, room=0.0, missed=0, random=errors.random)
    core = FilterCore(system, barrier, 0.0, [], [None], none, shield=True)
    exact = core.is_safe(x).sum()
    title = "pncbf_gym is finding the room for the declared errors"
    with tqdm(desc=title, total=len(rooms) * (_BISECTIONS + 1), delay=_QUIET_SECONDS, leave=False) as progress:
        for room in rooms:
            tried = replace(errors, room=room)

            def is_safe(states: Array, shield: FilterCore = core.allowing_for(tried)) -> Array:  # noqa: B008
                safe = shield.is_safe(states)
                progress.update()
                return safe

            accepted = is_safe(x)
            if accepted.sum() <= _LEAST_SHARE * exact:
                kept = accepted.sum() / max(exact, 1)
                raise _refusal(barrier, errors, f"it would keep only {kept:.0%} of its safe set")
            # A hostile agent keeps the system at states that the shield only just accepts.
            inside = rng.choice(x[accepted], edges)
            outside = rng.choice(np.concatenate([x[~accepted], far]), edges)
            edge = across_edge(is_safe, inside, outside, _BISECTIONS)[0]
            if _real_peaks(barrier, errors, np.repeat(edge, _REPEATS, axis=0), rng).max() <= -room / 2:
                return tried
    reason = "its backup policy breaks a limit under them, however much the limits are tightened"
    raise _refusal(barrier, errors, reason)


def _with_room(barrier: Barrier, errors: Uncertainty) -> Uncertainty:
    """Return the errors with a servo arm's tube, or else with the room that a search finds."""
    tube = measured_tube(barrier, errors)
    if tube is None:
        return _search(barrier, errors)
    system = barrier.system
    gaps = -system.h(system.first_start()[0])[0] / system.h_scale
    if gaps.min() <= tube.width:
        limit = int(gaps.argmin())
        raise ErrorsTooLarge(
            f"{_described(barrier, errors)} are too much for {system.name}: they can change its limit "
            f"{system.constraint_names[limit]!r} by {tube.width * system.h_scale[limit]:.3g}, and its start is only "
            f"{gaps[limit] * system.h_scale[limit]:.3g} from that",
            "Declare smaller errors, or start further from that limit. sensor_noise is in units of system.state_scale, "
            "and disturbance in half-ranges of the controls.",
        )
    return replace(errors, tube=tube)


def tightened(barrier: Barrier, errors: Uncertainty) -> Uncertainty:
    """Return the `errors` with what the shield needs to allow for them. The barrier remembers the result."""
    key = (errors.disturbance, errors.delay, errors.missed, errors.room, *errors.drift, *errors.noise)
    if key not in barrier.worked_out:
        barrier.worked_out[key] = _with_room(barrier, errors)
    return barrier.worked_out[key]  # type: ignore[no-any-return]
