"""Follow a backup policy until it breaks a limit, or until there is reason to believe that it never will.

The shield, the labels of training and the search for manoeuvres all use this one loop. The steps are taken in
*stages*, and after each, from the second on, a rollout ends if one of these holds:

- It is at rest, or back where it was a stage ago.
- For some stages, no limit has come closer than it had been before.
- The barrier, within the range of its training data, has been deep in its safe set after two stages in a row.
"""

import math
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import call, hot_kernel, inner
from pncbf_gym.systems.model import CompiledModel

STAGES = 4  # In a horizon.
NEVER = 2**40
# Rollouts advance in blocks of this many, which fill the vector lanes and stay in the first-level cache.
_BLOCK = 32
_AT_REST = 1e-4  # The largest change of a feature in a stage.


class CompiledBackup(NamedTuple):
    """The address of the program from states to controls, that of its weights, and the control limits."""

    act: int
    parameters: int
    low: Array
    high: Array


class Ending(NamedTuple):
    """When a rollout stops.

    Attributes:
        ceiling: It has failed once h passes this, (n_h,).
        h_scale: The units of `Rollouts.worst`.
        stage: The steps of a stage.
        most_steps: It stops here in any case.
        quiet_stages: It ends after this many in a row without an approach, but not before three times as many in all.
        reach: An approach counts if it would get to the limit within this many stages.
        values, parameters: The barrier's program and weights, or 0 for no barrier.
        early_depth, late_depth: The barrier must be below minus these, before the fourth stage and from it on.
    """

    ceiling: Array
    h_scale: Array
    stage: int
    most_steps: int
    quiet_stages: int
    reach: float
    values: int = 0
    parameters: int = 0
    early_depth: float = math.inf
    late_depth: float = math.inf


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
        nudges: Added to the controls before clipping, for the first `holds` (N,) steps: a manoeuvre. (N, n_u).
        pushes: Added to the controls after clipping, and then to the state, in every step, (N, n_u + n_x).
        targets: The limit that the adversary attacks, or -1 for none, (N,).
    """

    plans: Array
    nudges: Array
    holds: Array
    pushes: Array
    targets: Array


class Rollouts(NamedTuple):
    """What happened in each rollout. A state or an h that is not finite counts as an infinite h.

    Attributes:
        last: The last state, (N, n_x).
        peaks: The largest value of each h, start and end included, (N, n_h).
        worst: The largest of peaks / h_scale, (N,).
        violation: The first step with h > 0, or NEVER, (N,).
        steps: How many were taken, (N,).
        lowest: The lowest that the barrier was after two stages in a row, before the fourth and from it on, (N, 2).
    """

    last: Array
    peaks: Array
    worst: Array
    violation: Array
    steps: Array
    lowest: Array


class _Progress(NamedTuple):
    """For each rollout of a block: h in this stage at most, and before it; and how the last stage ended."""

    window: Array
    record: Array
    h: Array
    features: Array
    value: Array
    quiet: Array


@inner
def _is_over(
    ending: Ending, stage: int, seen: _Progress, slot: int, h: Array, features: Array, values: Array, lowest: Array
) -> bool:
    """Whether a rollout may end after this stage, given h, the features and the barrier's values there."""
    resting = quiet = True
    for i in range(len(features)):
        resting &= abs(features[i] - seen.features[slot, i]) <= _AT_REST
        seen.features[slot, i] = features[i]
    value = -np.inf if ending.values and values[len(h)] == 0 else np.inf
    for i in range(len(h)):
        peak = seen.window[slot, i]
        gap = -peak if peak <= 0 else peak + ending.h_scale[i]  # Past the limit, a slow drift changes nothing.
        resting &= abs(h[i] - seen.h[slot, i]) * ending.reach <= gap
        quiet &= (peak - seen.record[slot, i]) * ending.reach <= gap
        # A close call at the start must not hide a later approach to the same limit.
        seen.record[slot, i] = peak if stage <= ending.quiet_stages + 1 else max(peak, seen.record[slot, i])
        seen.window[slot, i], seen.h[slot, i] = -np.inf, h[i]
        value = max(value, values[i]) if values[i] < np.inf else np.inf
    seen.quiet[slot] = seen.quiet[slot] + 1 if quiet else 0
    # One low value can be an error of the network.
    both, seen.value[slot] = max(value, seen.value[slot]), value
    late = int(stage >= STAGES)
    lowest[late] = min(lowest[late], both)
    deep = both <= -(ending.late_depth if late else ending.early_depth)
    calm = seen.quiet[slot] >= ending.quiet_stages and stage >= 3 * ending.quiet_stages
    return stage >= 2 and (resting or calm or deep)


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
    size, n_x, n_h = min(_BLOCK, len(starts)), model.n_x, model.n_h
    x, after, u = np.empty((size, n_x)), np.empty((size, n_x)), np.empty((size, model.n_u))
    h, features, values = np.empty((size, n_h)), np.empty((size, model.n_features)), np.zeros((size, n_h + 1))
    window, slots, peaks, ceiling = np.empty((size, n_h)), np.empty(size, np.int64), out.peaks, ending.ceiling
    memory = np.zeros((size, n_h)), np.zeros((size, n_h)), np.zeros((size, model.n_features))
    seen = _Progress(window, memory[0], memory[1], memory[2], np.empty(size), np.empty(size))
    n_u, planned, disturbed = (
        model.n_u,
        detours.plans.shape[1] // model.n_u,
        adversary.slopes or detours.pushes.shape[1],
    )
    pushes, asked, slopes = np.empty((size, n_u + n_x)), np.empty((size, n_u + n_h)), np.empty((size, n_x + n_u))
    for first in range(0, len(starts), _BLOCK):
        count = min(_BLOCK, len(starts) - first)
        for slot in range(count):
            row = first + slot
            slots[slot], seen.value[slot], seen.quiet[slot] = slot, np.inf, 0
            out.violation[row], out.lowest[row, 0], out.lowest[row, 1] = NEVER, np.inf, np.inf
            for i in range(n_x):
                after[slot, i] = starts[row, i]
            for i in range(n_h):
                window[slot, i] = peaks[row, i] = -np.inf
            for i in range(detours.pushes.shape[1]):
                pushes[slot, i] = detours.pushes[row, i]
        stage, stage_end = 1, ending.stage
        for step in range(ending.most_steps + 1):
            call(model.h, count, after, after, 0, h)
            if step == stage_end:
                call(model.features, count, after, after, 0, features)
                if ending.values:
                    call(ending.values, count, after, after, ending.parameters, values)
            kept = 0
            for k in range(count):
                slot, lost, over = slots[k], 0.0, step == ending.most_steps
                row = first + slot
                for i in range(n_x):
                    x[kept, i] = after[k, i]
                    lost += after[k, i] * 0.0
                for i in range(n_h):
                    value = h[k, i] if h[k, i] + lost < np.inf else np.inf
                    window[slot, i], peaks[row, i] = max(window[slot, i], value), max(peaks[row, i], value)
                    over |= value > ceiling[i]
                    if value > 0:
                        out.violation[row] = min(out.violation[row], step)
                if step == stage_end and not over:
                    over = _is_over(ending, stage, seen, slot, h[k], features[k], values[k], out.lowest[row])
                if over:
                    out.steps[row], out.worst[row] = step, -np.inf
                    for i in range(n_x):
                        out.last[row, i] = after[k, i]
                    for i in range(n_h):
                        out.worst[row] = max(out.worst[row], peaks[row, i] / ending.h_scale[i])
                else:
                    slots[kept] = slot
                    kept += 1
            count = kept
            if not count:
                break
            if step == stage_end:
                stage, stage_end = stage + 1, stage_end + ending.stage
            call(backup.act, count, x, x, backup.parameters, u)
            for j in range(detours.nudges.shape[1]):
                for k in range(count):
                    if step < detours.holds[first + slots[k]]:
                        u[k, j] = min(max(u[k, j] + detours.nudges[first + slots[k], j], backup.low[j]), backup.high[j])
            for k in range(count if step < planned else 0):
                for j in range(n_u):
                    u[k, j] = detours.plans[first + slots[k], step * n_u + j]
            if adversary.slopes and step % adversary.every == 0:
                for k in range(count):
                    for j in range(n_u + n_h):
                        asked[k, j] = u[k, j] if j < n_u else 1.0 * (j - n_u == detours.targets[first + slots[k]])
                call(adversary.slopes, count, x, asked, adversary.parameters, slopes)
                for k in range(count):
                    _attack(adversary, step == 0, slopes[k], x[k], pushes[slots[k]])
            for k in range(count if disturbed else 0):
                for j in range(n_u):
                    u[k, j] += pushes[slots[k], j]
            call(model.step, count, x, u, 0, after)
            for k in range(count if disturbed else 0):
                for i in range(n_x):
                    after[k, i] += pushes[slots[k], n_u + i]
