"""Improve the backup policy by gradient descent on the worst level of its rollouts.

Where a manoeuvre saves a start that the policy loses, the policy imitates that manoeuvre instead.
"""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.elementary import clip
from pncbf_gym.compiled.graph import Value
from pncbf_gym.plans.backup import after_steps, levels_of, when_settled
from pncbf_gym.plans.detours import Manoeuvres
from pncbf_gym.plans.plan import NEVER
from pncbf_gym.training.context import Context
from pncbf_gym.training.improvers.adjoint import Adjoints, Objective, adjoints
from pncbf_gym.training.improvers.manoeuvres import best_manoeuvres

_ROLLOUTS = 128  # One update takes this many rollouts.
_CONTINUED = 8  # Up to this many of them go on from where those of the last update ended.
_SAMPLES = 1536  # The update is made on this many of their steps.
_RESAMPLE_EVERY = 16  # New starts are drawn after this many updates.
_OBJECTIVE = Objective(temperature=0.05, settling=0.3)
# The rollouts take these lengths in turn, in horizons. Short ones give less noisy gradients, and long ones keep the
# policy from being short-sighted.
_LENGTHS = (0.3, 1.0, 0.6)
_TRIES = 6  # This many manoeuvres are tried from each lost start.


class _Cases(NamedTuple):
    """The starts of some rollouts, their constant errors, and the `Manoeuvres` with which they open."""

    starts: Array
    pushes: Array
    nudges: Array
    holds: Array


def _nearer_to_failure(policy: BackupPolicy, x: Array, pushes: Array, violation: Array, length: int) -> None:
    """Move on, in place, the starts whose violation comes too late to be seen in `length` steps."""
    stride = max(1, length // 2)
    while len(late := np.flatnonzero((violation > 0.9 * length + 1) & (violation < NEVER))):
        x[late] = policy.roll_out(x[late], after_steps(policy.system, stride), pushes[late]).last
        violation[late] -= stride


def _hard_cases(context: Context, policy: BackupPolicy, visited: Array, length: int) -> list[_Cases]:
    """Draw the cases of the next updates, mostly from the starts that the policy only just saves or loses."""
    system = context.system
    rng = context.rng
    count = (_ROLLOUTS - _CONTINUED) * _RESAMPLE_EVERY
    x = context.starts(count, visited)
    pushes = rng.choice(context.pushes, count)
    now = levels_of(system, system.h(x)).max(axis=1)
    rollouts = policy.roll_out(x, when_settled(system), pushes)
    peaks = levels_of(system, rollouts.peaks).max(axis=1)
    odds = 0.1 + (peaks > now + 0.01) / (1 + ((peaks - 0.1) / 0.4) ** 2)
    _nearer_to_failure(policy, x, pushes, rollouts.violation, length)

    cases = _Cases(x, pushes, np.zeros((count, system.n_u)), np.zeros(count, np.int64))
    lost = np.flatnonzero((peaks > 0) & (now < 0))[: count // 4]
    found, worst = best_manoeuvres(policy, x[lost], when_settled(system, 0.0), pushes[lost], rng, _TRIES)
    saved = (worst <= 0) & (worst < peaks[lost] - 0.05)
    cases.nudges[lost[saved]] = found.nudges[saved]
    cases.holds[lost[saved]] = found.holds[saved]
    odds[lost[saved]] = 2.0

    batches = rng.choice(count, (_RESAMPLE_EVERY, _ROLLOUTS), p=odds / odds.sum())
    return [_Cases(*(array[rows] for array in cases)) for rows in batches]


def _directions(result: Adjoints, nudges: Array, radius: Array) -> Array:
    """Return the loss's slope by each of the network's outputs, (N, T, n_u). A rollout's sizes sum to at most 1."""
    outputs = result.outputs
    slopes = result.gradients * radius
    # An action at its limit cannot go further, but a little overshoot keeps it there.
    slopes[(np.abs(outputs) > 1.5) & (outputs * slopes < 0)] = 0
    # Unstable rollouts have huge gradients, which must not drown the rest.
    sizes = np.abs(slopes).reshape(len(slopes), -1).sum(axis=1)
    slopes /= np.maximum(sizes, np.sort(sizes)[int(0.7 * len(sizes))] + 1e-12)[:, None, None]
    # During a manoeuvre, the slopes draw the outputs toward the manoeuvre's actions instead.
    for row in np.flatnonzero(nudges[:, 0].any(axis=1)):
        steps = min(nudges[row].any(axis=1).sum(), result.lengths[row])
        raw = outputs[row, :steps]
        nudge = nudges[row, :steps] / radius
        errors = (raw - (raw.clip(-1, 1) + nudge).clip(-1.2, 1.2)).clip(-1, 1) * (nudge != 0)
        errors[errors * nudge > 0] = 0
        slopes[row, :steps] = errors / max(np.abs(errors).sum(), 1.0)
    return slopes


def _thinned(slopes: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Sample steps in proportion to the size of their slopes.

    Returns:
        The rollout and the time of each sampled step, and its slopes, weighted so that their sum is unbiased.
    """
    sizes = np.abs(slopes) @ np.ones(slopes.shape[2])
    totals = np.cumsum(sizes)
    picks = np.searchsorted(totals, (np.arange(_SAMPLES) + rng.random()) * (totals[-1] / _SAMPLES))
    rows, times = np.unravel_index(np.minimum(picks, len(totals) - 1), sizes.shape)
    return rows, times, slopes[rows, times] * (totals[-1] / _SAMPLES / (sizes[rows, times] + 1e-300))[:, None]


def _loss(outputs: list[Value], slopes: list[Value]) -> list[Value]:
    """Return the given slopes, plus a pull on outputs that are far past a control's limit."""
    return [slope + 0.02 * (y - clip(y, -3.0, 3.0)) for y, slope in zip(outputs, slopes, strict=True)]


def polish(rate: float, context: Context, barrier: NeuralBarrier) -> BackupPolicy:
    """Return the barrier's backup policy after `polish_steps` updates at this learning rate."""
    system = context.system
    settings = context.settings
    rng = context.rng
    policy = barrier.backup
    learner = context.learner(policy.network, settings.polish_steps, rate)
    settled = np.empty((0, system.n_x))
    batches: list[_Cases] = []
    for step in range(settings.polish_steps):
        if not batches:
            length = max(2, int(system.horizon * _LENGTHS[step // _RESAMPLE_EVERY % len(_LENGTHS)]))
            batches = _hard_cases(context, policy, barrier.record.visited, length)
        cases = batches.pop()
        # Some rollouts go on from where others ended, so that the policy stays safe past the horizon.
        places = rng.choice(_ROLLOUTS, len(settled), replace=False)
        cases.starts[places] = settled
        cases.holds[places] = 0
        nudges = Manoeuvres(cases.nudges, cases.holds).over(length * (1 + step % settings.polish_horizons))
        result = adjoints(policy, _OBJECTIVE, cases.starts, nudges, cases.pushes)
        safe = rng.permutation(np.flatnonzero(result.peaks < 0))[:_CONTINUED]
        settled = result.states[safe, result.lengths[safe]]

        rows, times, slopes = _thinned(_directions(result, nudges, system.control_radius), rng)
        examples = learner.examples(system.features(result.states[rows, times]), slopes * (_SAMPLES / _ROLLOUTS))
        learner.descend(learner.gradients(_loss, examples, np.arange(_SAMPLES)))
        policy = BackupPolicy(system, learner.network())
        context.tick(1 / settings.polish_steps)
    return policy
