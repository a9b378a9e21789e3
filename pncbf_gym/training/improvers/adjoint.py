"""The gradient of a rollout's worst level with respect to each of its actions, by the adjoint method."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.compiled.derivatives import pull_back
from pncbf_gym.compiled.elementary import clip
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.jit import call, inner, kernel
from pncbf_gym.models.model import CompiledModel
from pncbf_gym.plans.backup import LOST, after_steps

# The largest costate, per state's scale. Unstable rollouts would otherwise overflow.
_LARGEST_COSTATE = 1e4
_BLOCK = 32  # Rollouts that go back together.


class Objective(NamedTuple):
    """A smooth maximum of the levels after the start, plus a running cost on them.

    Attributes:
        temperature: Of the smooth maximum.
        settling: The weight of the running cost. It draws rollouts to the middle of the limits, where they can stay.
    """

    temperature: float
    settling: float = 0.0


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
def _weigh(objective: Objective, h_scale: Array, length: int, is_lost: bool, h: Array) -> float:
    """Replace h along one rollout, (T + 1, n_h), by the objective's derivative by it. Returns the rollout's peak."""
    top, total = -np.inf, 0.0
    for t in range(1, length + 1):
        for i in range(len(h_scale)):
            h[t, i] /= h_scale[i]
            top = max(top, h[t, i])
    peak, heat = LOST if is_lost else top, objective.temperature * math.sqrt(1 + top * top)
    for t in range(1, length + 1):
        for z in h[t]:
            total += math.exp((z - top) / heat) if z > top - 8 * heat else 0.0
    # Rollouts near the edge of the safe set matter most, and only the safe ones should think of settling.
    urgency = 1 / (1 + (math.asinh(peak) / 0.5) ** 2) / max(total, 1.0)
    settling = (1.0 if peak < -0.05 else 0.2 if peak < 1 else 0.0) * 4 * objective.settling / len(h)
    for t in range(length + 1):
        for i, z in enumerate(h[t]):
            root = math.sqrt(1 + z * z)
            weight = settling / (1.0 if z > 0 else (root - z) ** 2)
            weight += urgency * math.exp((z - top) / heat) if z > top - 8 * heat else 0.0
            h[t, i] = weight / (root * h_scale[i]) if t else 0.0
    return peak


@kernel
def _go_back(
    model: CompiledModel,
    retreat: tuple[int, int],
    objective: Objective,
    scales: tuple[Array, Array],
    nudges: Array,
    pushes: Array,
    out: Adjoints,
) -> None:
    """Fill in `out` from its states and lengths. `retreat` is the address of that program and of its weights."""
    n_x, n_u, n_h, steps, (scale, h_scale) = model.n_x, model.n_u, model.n_h, nudges.shape[1], scales
    weights, rows = np.empty((_BLOCK, steps + 1, n_h)), np.empty(_BLOCK, np.int64)
    x, row, result = np.empty((_BLOCK, n_x)), np.empty((_BLOCK, n_x + 2 * n_u + n_h)), np.empty((_BLOCK, n_x + 2 * n_u))
    for first in range(0, len(nudges), _BLOCK):
        block, count = range(first, min(first + _BLOCK, len(nudges))), 0
        for n in block:
            call(model.h, out.lengths[n] + 1, out.states[n], x, 0, weights[n - first])
            out.peaks[n] = _weigh(objective, h_scale, out.lengths[n], out.peaks[n] > LOST, weights[n - first])
        for t in range(steps, -1, -1):
            for n in block:
                if out.lengths[n] == t:  # Each rollout joins in at its last state.
                    rows[count], row[count, :n_x], count = n, 0.0, count + 1
            for k, n in enumerate(rows[:count]):
                for i in range(n_x):
                    x[k, i] = out.states[n, t, i]
                for j in range(n_u):
                    row[k, n_x + j], row[k, n_x + n_u + j] = nudges[n, min(t, steps - 1), j], pushes[n, j]
                for i in range(n_h):
                    row[k, n_x + 2 * n_u + i] = weights[n - first, t, i]
            call(retreat[0], count, x, row, retreat[1], result)
            for k, n in enumerate(rows[:count]):
                size = 0.0
                for i in range(n_x + n_u):
                    size += abs(result[k, i]) * (scale[i] if i < n_x else 0.0)
                for i in range(n_x):
                    row[k, i] = result[k, i] * min(1.0, _LARGEST_COSTATE / size) if size < np.inf else 0.0
                for j in range(n_u if size < np.inf and t < out.lengths[n] else 0):
                    out.gradients[n, t, j], out.outputs[n, t, j] = result[k, n_x + j], result[k, n_x + n_u + j]


def adjoints(policy: BackupPolicy, objective: Objective, starts: Array, nudges: Array, pushes: Array) -> Adjoints:
    """Follow `policy` plus `nudges` (N, T, n_u), clipped, under the `pushes` of `Detours`, and go back."""
    system, steps = policy.system, nudges.shape[1]
    model, width = system.model, system.n_x + 2 * system.n_u + system.n_h
    outputs, gradients = np.zeros((2, *nudges.shape))
    forward = policy.roll_out(starts, after_steps(system, steps), pushes, nudges=nudges, kept=0)
    # A step that ends far beyond the limits has no derivative worth having.
    lengths = np.maximum(forward.steps - (forward.worst >= 10 * LOST), 0)
    out = Adjoints(forward.states, outputs, gradients, forward.worst, lengths)
    retreat = model.program(("retreat", policy.network.shape), lambda x, row: _retreat(policy, x, row), width)
    addresses, scales = (retreat.address, policy.network.parameters), (system.state_scale, system.h_scale)
    model.run(_go_back, (model.compiled, addresses, objective, scales), (nudges, pushes, out), steps * retreat.cost)
    return out
