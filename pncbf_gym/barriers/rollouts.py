"""Follow a backup policy until `ending` says to stop. The shield and all of training use this one loop."""

from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.ending import NEAR, NEVER, Ending, believed, is_calm, respite
from pncbf_gym.compiled.jit import call, hot_kernel, inner
from pncbf_gym.models.model import CompiledModel

# Rollouts advance in blocks of this many, which fill the vector lanes and stay in the first-level cache.
_BLOCK = 32


class CompiledBackup(NamedTuple):
    """The address of the program from states to controls, that of its weights, and the control limits."""

    act: int
    parameters: int
    low: Array
    high: Array


class Adversary(NamedTuple):
    """Errors that always take the sign that raises one limit's value, by the barrier's slopes.

    Attributes:
        slopes, parameters: The program that gives those, and its weights. Or 0 for no adversary.
        every: The steps between two choices of the signs.
        sizes: Of the errors of each control and each state in a step, then of each state at the start, (n_u + 2 n_x,).
    """

    slopes: int
    parameters: int
    every: int
    sizes: Array


NO_ADVERSARY = Adversary(0, 0, 1, np.empty(0))


class Detours(NamedTuple):
    """How each rollout differs from the plain policy on the exact model. An array with no columns makes no difference.

    Attributes:
        plans: The first actions, in place of the policy's, (N, steps × n_u).
        nudges: Added to the first controls before clipping, (N, steps × n_u).
        holds: For how many steps the last planned action is held, and for how many each of the policy's, (N, 2).
        pushes: Added to the controls after clipping, and then to the state, in every step, (N, n_u + n_x).
        dice: Of the first step, if the steps are to be random ones, (N, 1).
        targets: The limit that the adversary attacks, or -1 for none, (N,).
        covered: The steps from the start that an earlier rollout has simulated, and found safe, (N,). With a stage or
            more of those, there is no new one: it passes with these `steps`, and its peaks and end mean nothing.
        trail: Where to write every state, from the start on, (N, (steps + 1) × n_x).
        course: Where to write h at the first states, (N, any number × n_h).
    """

    plans: Array
    nudges: Array
    holds: Array
    pushes: Array
    dice: Array
    targets: Array
    covered: Array
    trail: Array
    course: Array


class Rollouts(NamedTuple):
    """What happened in each rollout. A state or an h that is not finite counts as an infinite h.

    Attributes:
        last: The last state, (N, n_x).
        peaks: The largest value of each h, start and end included, (N, n_h).
        worst: The largest of peaks / h_scale, (N,).
        violation: The first step with h > 0, or NEVER, (N,).
        steps: How many were simulated, and so how many the rollout covers, (N,).
        respite: Inf if it settled or came home, 0 if it failed or was given up, and else the stages until its trend
            meets a limit.
        deepest: The lowest that the barrier was at any look at which a large enough depth alone was lacking, (N,).
    """

    last: Array
    peaks: Array
    worst: Array
    violation: Array
    steps: Array
    respite: Array
    deepest: Array


@inner
def _look(ending: Ending, peaks: Array, stages: int, seen: Array, row: int, out: Rollouts) -> bool:
    """Whether a rollout has settled, is home or is given up. `seen` is the barrier at its last looks, in a ring."""
    before, now = seen[(stages - 1) % len(seen)], seen[stages % len(seen)]
    if stages >= NEAR and min(before, now) > ending.lost and max(before, now) < np.inf:
        out.respite[row] = 0.0
        return True
    if is_calm(peaks, stages, ending.near):
        for value in seen:
            now = max(now, value)
        out.deepest[row] = min(out.deepest[row], now)
    if stages >= ending.fewest:
        out.respite[row] = respite(peaks, stages, ending.h_scale)
    if out.deepest[row] <= -ending.depth or (stages >= ending.fewest and out.respite[row] >= ending.reach):
        out.respite[row] = np.inf
    return bool(out.respite[row] == np.inf)


@inner
def _finish(ending: Ending, step: int, x: Array, row: int, out: Rollouts) -> None:
    out.steps[row], out.worst[row] = step, -np.inf
    for i in range(len(x)):
        out.last[row, i] = x[i]
    for i in range(len(ending.h_scale)):
        out.worst[row] = max(out.worst[row], out.peaks[row, i] / ending.h_scale[i])
    if out.violation[row] < NEVER:
        out.respite[row] = 0.0


@inner
def _take_detours(backup: CompiledBackup, detours: Detours, step: int, rows: Array, u: Array) -> None:
    n_u = u.shape[1]
    for k in range(len(rows) if step * n_u < detours.nudges.shape[1] else 0):
        for j in range(n_u):
            u[k, j] = min(max(u[k, j] + detours.nudges[rows[k], step * n_u + j], backup.low[j]), backup.high[j])
    for k in range(len(rows) if step * n_u < detours.plans.shape[1] else 0):
        for j in range(n_u):
            u[k, j] = detours.plans[rows[k], step * n_u + j]


@inner
def _hold(detours: Detours, step: int, first: int, rows: Array, u: Array, held: Array) -> None:
    """`held` has the last action of each rollout of the block that begins at row `first`."""
    since = step - max(detours.plans.shape[1] // u.shape[1] - 1, 0)
    for k, row in enumerate(rows):
        once, each = detours.holds[row, 0], detours.holds[row, 1]
        for j in range(u.shape[1]):
            if since > 0 and (since < once or (since - once) % each):
                u[k, j] = held[row - first, j]
            held[row - first, j] = u[k, j]


@inner
def _attack(adversary: Adversary, at_start: bool, slopes: Array, x: Array, pushes: Array) -> None:
    """Turn one rollout's errors to where they do most harm, given the slopes by the state and then by the controls."""
    n_x, n_u = len(x), len(pushes) - len(x)
    for j in range(n_u):
        pushes[j] = np.sign(slopes[n_x + j]) * adversary.sizes[j]
    for i in range(n_x):
        sign = np.sign(slopes[i])
        pushes[n_u + i] = sign * adversary.sizes[n_u + i]
        x[i] += sign * adversary.sizes[n_u + n_x + i] if at_start else 0.0


@hot_kernel
def follow_rows(
    model: CompiledModel,
    backup: CompiledBackup,
    ending: Ending,
    adversary: Adversary,
    starts: Array,
    detours: Detours,
    out: Rollouts,
) -> None:
    size, n_x, n_u, n_h = min(_BLOCK, len(starts)), model.n_x, model.n_u, model.n_h
    # These have a row for each rollout of a block that is still going, in the order of `rows`.
    rows = np.empty(size, np.int64)
    x, after, u = np.empty((size, n_x)), np.empty((size, n_x)), np.empty((size, n_u))
    h, values, features = np.empty((size, n_h)), np.empty((size, n_h + 1)), np.empty((size, model.n_features))
    asked, slopes = np.empty((size, n_u + n_h)), np.empty((size, n_x + n_u))
    thrown = np.empty((size, n_u + 1))
    # These have one for each rollout of the block, at `row - first`.
    stage_peaks = np.empty((size, ending.most_steps // ending.stage + 2, n_h))
    seen, pushes, held = np.empty((size, ending.looks)), np.empty((size, n_u + n_x)), np.empty((size, n_u))
    peaks, ceiling, disturbed = out.peaks, ending.ceiling, adversary.slopes or detours.pushes.shape[1]

    for first in range(0, len(starts), _BLOCK):
        count, stage, next_look = 0, 0, ending.stage
        for row in range(first, min(first + _BLOCK, len(starts))):
            out.violation[row], out.respite[row], out.deepest[row] = NEVER, 0.0, np.inf
            if detours.covered[row] >= ending.stage:
                out.steps[row], out.worst[row], out.respite[row] = detours.covered[row], -np.inf, np.inf
                continue
            k, slot, count = count, row - first, count + 1
            rows[k] = row
            for i in range(ending.looks):
                seen[slot, i] = np.inf
            for i in range(n_x):
                after[k, i] = starts[row, i]
            for i in range(n_h):
                stage_peaks[slot, 0, i] = peaks[row, i] = -np.inf
            for i in range(detours.pushes.shape[1]):
                pushes[slot, i] = detours.pushes[row, i]

        for step in range(ending.most_steps + 1):
            # Judge the states that were reached, and close the ranks behind the rollouts that end.
            call(model.h, count, after, after, 0, h)
            # Where more than two looks are asked for, the start is the first.
            if ending.values and (step == next_look or (step == 0 and ending.looks > NEAR)):
                call(ending.values, count, after, after, ending.parameters, values)
                call(model.features, count, after, after, 0, features)
                for k in range(count):
                    seen[rows[k] - first, step // ending.stage % ending.looks] = believed(
                        values[k], features[k], ending.fence
                    )
            for k in range(count if detours.trail.shape[1] else 0):
                for i in range(n_x):
                    detours.trail[rows[k], step * n_x + i] = after[k, i]
            for k in range(count if step * n_h < detours.course.shape[1] else 0):
                for i in range(n_h):
                    detours.course[rows[k], step * n_h + i] = h[k, i]
            kept = 0
            for k in range(count):
                row, slot, nan_if_lost, over = rows[k], rows[k] - first, 0.0, False
                for i in range(n_x):
                    x[kept, i] = after[k, i]
                    nan_if_lost += after[k, i] * 0.0
                for i in range(n_h):
                    value = h[k, i] if h[k, i] + nan_if_lost < np.inf else np.inf
                    stage_peaks[slot, stage, i] = max(stage_peaks[slot, stage, i], value)
                    peaks[row, i] = max(peaks[row, i], value)
                    over |= value > ceiling[i]
                    if value > 0:
                        out.violation[row] = min(out.violation[row], step)
                if step == next_look and not over:
                    over = _look(ending, stage_peaks[slot], stage + 1, seen[slot], row, out)
                    for i in range(n_h):
                        stage_peaks[slot, stage + 1, i] = -np.inf
                if over or step == ending.most_steps:
                    _finish(ending, step, after[k], row, out)
                else:
                    rows[kept] = row
                    kept += 1
            count = kept
            if not count:
                break
            if step == next_look:
                stage, next_look = stage + 1, next_look + ending.stage

            # Take a step.
            call(backup.act, count, x, x, backup.parameters, u)
            _take_detours(backup, detours, step, rows[:count], u)
            if detours.holds.shape[1]:
                _hold(detours, step, first, rows[:count], u, held)
            if adversary.slopes and step % adversary.every == 0:
                for k in range(count):
                    for j in range(n_u + n_h):
                        asked[k, j] = u[k, j] if j < n_u else 1.0 * (j - n_u == detours.targets[rows[k]])
                call(adversary.slopes, count, x, asked, adversary.parameters, slopes)
                for k in range(count):
                    _attack(adversary, step == 0, slopes[k], x[k], pushes[rows[k] - first])
            for k in range(count if disturbed else 0):
                for j in range(n_u):
                    u[k, j] += pushes[rows[k] - first, j]
            if detours.dice.shape[1]:
                for k in range(count):
                    for j in range(n_u):
                        thrown[k, j] = u[k, j]
                    thrown[k, n_u] = detours.dice[rows[k], 0] + step
                call(model.random_step, count, x, thrown, 0, after)
            else:
                call(model.step, count, x, u, 0, after)
            for k in range(count if disturbed else 0):
                for i in range(n_x):
                    after[k, i] += pushes[rows[k] - first, n_u + i]
