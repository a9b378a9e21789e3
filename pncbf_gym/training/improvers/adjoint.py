"""The gradient of a rollout's worst level with respect to each of its actions, by the adjoint method."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST, BackupPolicy
from pncbf_gym.barriers.rollouts import CompiledBackup
from pncbf_gym.compiled.derivatives import pull_back
from pncbf_gym.compiled.elementary import clip
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.jit import call, inner, kernel
from pncbf_gym.compiled.routines import LANES
from pncbf_gym.models.model import CompiledModel

# The largest costate, per state's scale. Unstable rollouts would otherwise overflow.
_LARGEST_COSTATE = 1e4


class Objective(NamedTuple):
    """A smooth maximum of the levels after the start, plus a running cost on them.

    Attributes:
        temperature: Of the smooth maximum.
        settling: The weight of the running cost. It draws rollouts to the middle of the limits, where they can stay.
        rest: A rollout ends once it moves less than this share of the state's scale in an eighth of its steps.
    """

    temperature: float
    settling: float = 0.0
    rest: float = 0.0


class Adjoints(NamedTuple):
    """Rollouts of up to T steps. Entries from a rollout's length on are undefined, except gradients, which are zero.

    Attributes:
        states: (N, T + 1, n_x).
        outputs: The network's raw outputs, (N, T, n_u).
        gradients: Of the objective by each control, with later steps reacting through the policy, (N, T, n_u).
        peaks: The largest h / h_scale after the start, at most LOST, (N,).
        lengths: (N,).
    """

    states: Array
    outputs: Array
    gradients: Array
    peaks: Array
    lengths: Array


def _retreat(policy: BackupPolicy, x: Sequence[Value], row: Sequence[Value]) -> list[Value]:
    """One step backward. `row` is the next costate, the nudge, the push and the weights of h(x).

    Returns the costate at x, the gradient by the control, and the network's outputs.
    """
    system = policy.system
    costate, nudge, push, weights = np.split(np.array(row, object), np.cumsum([system.n_x, system.n_u, system.n_u]))
    limits = zip(
        np.add(policy.formula(x), nudge), system.control_low.tolist(), system.control_high.tolist(), strict=True
    )
    after = system.model.step(x, [clip(*triple) + extra for triple, extra in zip(limits, push, strict=True)])
    slopes = pull_back([*after, *system.model.h(x)], [*costate, *weights], [*x, *push])
    return slopes + policy.network.formula(system.model, x)[0]


@inner
def _weigh(objective: Objective, h_scale: Array, length: int, peak: float, ratios: Array) -> None:
    """Replace h / h_scale along one rollout, (T + 1, n_h), by the objective's derivative by h."""
    top, total = -np.inf, 0.0
    for t in range(1, length + 1):
        for i in range(len(h_scale)):
            top = max(top, ratios[t, i])
    heat = objective.temperature * math.sqrt(1 + top * top)
    for t in range(1, length + 1):
        for i in range(len(h_scale)):
            total += math.exp((ratios[t, i] - top) / heat) if ratios[t, i] > top - 8 * heat else 0.0
    # Rollouts near the edge of the safe set matter most, and only the safe ones should think of settling.
    urgency = 1 / (1 + (math.asinh(peak) / 0.5) ** 2) / max(total, 1.0)
    settling = (1.0 if peak < -0.05 else 0.2 if peak < 1 else 0.0) * 4 * objective.settling / len(ratios)
    for t in range(length + 1):
        remaining = len(ratios) - t if t == length and peak < LOST else 1
        for i in range(len(h_scale)):
            z = ratios[t, i]
            root = math.sqrt(1 + z * z)
            weight = settling * remaining / (1.0 if z > 0 else (root - z) ** 2)
            weight += urgency * math.exp((z - top) / heat) if z > top - 8 * heat else 0.0
            ratios[t, i] = weight / (root * h_scale[i]) if t else 0.0


@inner
def _advance(
    model: CompiledModel,
    backup: CompiledBackup,
    objective: Objective,
    scales: tuple[Array, Array],
    nudges: Array,
    pushes: Array,
    path: Array,
    ratios: Array,
    work: tuple[Array, Array],
    peaks: Array,
    lengths: Array,
) -> None:
    """Fill path (T + 1, LANES, n_x) from its first entry, and ratios (LANES, T + 1, n_h), for one group of rows."""
    (scale, h_scale), (u, h), count, steps = scales, work, len(peaks), len(path) - 1
    running, window = count, max(1, steps // 8)
    for k in range(count):
        peaks[k], lengths[k] = -np.inf, steps
    for t in range(steps):
        call(backup.act, count, path[t], path[t], backup.parameters, u)
        for k in range(count):
            for j in range(model.n_u):
                u[k, j] = min(max(u[k, j] + nudges[k, t, j], backup.low[j]), backup.high[j]) + pushes[k, j]
        call(model.step, count, path[t], u, 0, path[t + 1])
        for k in range(count):
            for i in range(pushes.shape[1] - model.n_u):
                path[t + 1, k, i] += pushes[k, model.n_u + i]
        call(model.h, count, path[t + 1], u, 0, h)
        for k in range(count):
            if lengths[k] == steps:
                top, moved = -np.inf, 0.0
                for i in range(model.n_h):
                    ratios[k, t + 1, i] = h[k, i] / h_scale[i]
                    top = max(top, ratios[k, t + 1, i]) if math.isfinite(h[k, i]) else np.inf
                for i in range(model.n_x):
                    moved += abs(path[t + 1, k, i] - path[max(t + 1 - window, 0), k, i]) / scale[i]
                top = top if moved < np.inf else np.inf
                peaks[k] = min(max(peaks[k], top), LOST)
                if top >= LOST or (t >= window and moved < objective.rest):
                    # A step that ends far beyond the limits has no derivative worth having.
                    lengths[k], running = t + 1 if top < 10 * LOST else t, running - 1
            if lengths[k] <= t:
                for i in range(model.n_x):
                    path[t + 1, k, i] = path[t, k, i]
        if not running:
            break


@kernel
def _adjoint_rows(
    model: CompiledModel,
    backup: CompiledBackup,
    retreat: int,
    objective: Objective,
    scales: tuple[Array, Array],
    starts: Array,
    nudges: Array,
    pushes: Array,
    out: Adjoints,
) -> None:
    n_x, n_u, n_h, steps = model.n_x, model.n_u, model.n_h, nudges.shape[1]
    path, ratios = np.empty((steps + 1, LANES, n_x)), np.empty((LANES, steps + 1, n_h))
    row, result = np.empty((LANES, n_x + 2 * n_u + n_h)), np.empty((LANES, n_x + 2 * n_u))
    work, (scale, h_scale) = (np.empty((LANES, n_u)), np.empty((LANES, n_h))), scales
    for first in range(0, len(starts), LANES):
        end, longest = min(first + LANES, len(starts)), 0
        peaks, lengths = out.peaks[first:end], out.lengths[first:end]
        for k in range(end - first):
            for i in range(n_x):
                path[0, k, i], row[k, i] = starts[first + k, i], 0.0
        _advance(
            model, backup, objective, scales, nudges[first:end], pushes[first:end], path, ratios, work, peaks, lengths
        )
        for k in range(end - first):
            _weigh(objective, h_scale, lengths[k], peaks[k], ratios[k])
            longest = max(longest, lengths[k])
        for t in range(longest, -1, -1):
            for k in range(end - first):
                for j in range(n_u):
                    row[k, n_x + j], row[k, n_x + n_u + j] = (
                        nudges[first + k, min(t, steps - 1), j],
                        pushes[first + k, j],
                    )
                for i in range(n_h):
                    row[k, n_x + 2 * n_u + i] = ratios[k, t, i] if t <= lengths[k] else 0.0
            call(retreat, end - first, path[t], row, backup.parameters, result)
            for k in range(end - first):
                size = 0.0
                for i in range(n_x + n_u):
                    size += abs(result[k, i]) * (scale[i] if i < n_x else 0.0)
                usable = t <= lengths[k] and size < np.inf
                for i in range(n_x):
                    row[k, i] = result[k, i] * min(1.0, _LARGEST_COSTATE / size) if usable else 0.0
                    out.states[first + k, t, i] = path[t, k, i]
                for j in range(n_u if usable and t < lengths[k] else 0):
                    out.gradients[first + k, t, j] = result[k, n_x + j]
                    out.outputs[first + k, t, j] = result[k, n_x + n_u + j]


def adjoints(policy: BackupPolicy, objective: Objective, starts: Array, nudges: Array, pushes: Array) -> Adjoints:
    """Follow `policy` plus `nudges` (N, T, n_u), clipped, under the `pushes` of `Detours`, and go back."""
    system, (count, steps, _) = policy.system, nudges.shape
    model, width = system.model, system.n_x + 2 * system.n_u + system.n_h
    retreat = model.program(("retreat", policy.network.shape), lambda x, row: _retreat(policy, x, row), width)
    states, (outputs, gradients) = np.empty((count, steps + 1, system.n_x)), np.zeros((2, *nudges.shape))
    out = Adjoints(states, outputs, gradients, np.empty(count), np.empty(count, np.int64))
    shared = (model.compiled, policy.compiled, retreat.address, objective, (system.state_scale, system.h_scale))
    model.run(_adjoint_rows, shared, (starts, nudges, pushes, out), steps * (2 * policy.cost + retreat.cost))
    return out
