"""The gradient of a rollout's worst level with respect to each of its actions, by the adjoint method."""

import math
from collections.abc import Sequence
from functools import partial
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

# A costate is scaled down to this size, measured against the states' scales. Unstable rollouts would else overflow.
_LARGEST_COSTATE = 1e4
_BLOCK = 32  # The backward pass takes this many rollouts together.


class Objective(NamedTuple):
    """A smooth maximum of the levels after the start, plus a running cost on them.

    Attributes:
        temperature: The temperature of the smooth maximum.
        settling: The weight of the running cost. It draws rollouts to the middle of the limits, where they can stay.
    """

    temperature: float
    settling: float = 0.0


class Adjoints(NamedTuple):
    """Rollouts of up to T steps. Entries from a rollout's length on are undefined, except gradients, which are zero.

    Attributes:
        states: (N, T + 1, n_x).
        outputs: The network's raw outputs, (N, T, n_u).
        gradients: The objective's slope by each control, with later steps reacting through the policy, (N, T, n_u).
        peaks: The largest h / h_scale after the start, at most LOST, (N,).
        lengths: The steps of each rollout, (N,).
    """

    states: Array
    outputs: Array
    gradients: Array
    peaks: Array
    lengths: Array


def _backward_step(policy: BackupPolicy, x: Sequence[Value], row: Sequence[Value]) -> list[Value]:
    """Return the costate at x, the gradient by the control, and the network's outputs, in one list.

    `row` holds the next costate, the nudge before clipping, the push after it, and the objective's slopes by h(x).
    """
    system = policy.system
    costate, nudge, push, weights = np.split(np.array(row, object), np.cumsum([system.n_x, system.n_u, system.n_u]))
    wanted = np.add(policy.formula(x), nudge)
    clipped = map(clip, wanted, system.control_low.tolist(), system.control_high.tolist())
    after = system.model.step(x, [control + extra for control, extra in zip(clipped, push, strict=True)])
    slopes = pull_back([*after, *system.model.h(x)], [*costate, *weights], [*x, *push])
    return slopes + policy.network.formula(system.model, x)[0]


@inner
def _weigh(objective: Objective, h_scale: Array, length: int, is_lost: bool, h: Array) -> float:
    """Replace h along one rollout, (T + 1, n_h), by the objective's derivative by it. Return the rollout's peak."""
    top = -np.inf
    for t in range(1, length + 1):
        for i in range(len(h_scale)):
            h[t, i] /= h_scale[i]
            top = max(top, h[t, i])
    peak = LOST if is_lost else top
    temperature = objective.temperature * math.sqrt(1 + top * top)
    negligible = top - 8 * temperature  # Values below this have no weight in the smooth maximum.
    total = 0.0
    for t in range(1, length + 1):
        for z in h[t]:
            if z > negligible:
                total += math.exp((z - top) / temperature)

    # Rollouts near the edge of the safe set matter most, and only the safe ones are drawn to settle in full.
    urgency = 1 / (1 + (math.asinh(peak) / 0.5) ** 2) / max(total, 1.0)
    settling = 0.0
    if peak < 1:
        share = 1.0 if peak < -0.05 else 0.2
        settling = share * 4 * objective.settling / len(h)
    for i in range(len(h_scale)):
        h[0, i] = 0.0  # No action can change the start.
    for t in range(1, length + 1):
        for i, z in enumerate(h[t]):
            root = math.sqrt(1 + z * z)
            weight = settling if z > 0 else settling / (root - z) ** 2
            if z > negligible:
                weight += urgency * math.exp((z - top) / temperature)
            h[t, i] = weight / (root * h_scale[i])
    return peak


@kernel
def _backward_pass(
    model: CompiledModel,
    backward_step: tuple[int, int],
    objective: Objective,
    scales: tuple[Array, Array],
    nudges: Array,
    pushes: Array,
    out: Adjoints,
) -> None:
    """Fill in `out` from its states and lengths. `backward_step` has the addresses of that program and its weights."""
    n_x = model.n_x
    n_u = model.n_u
    steps = nudges.shape[1]
    state_scale, h_scale = scales
    weights = np.empty((_BLOCK, steps + 1, model.n_h))
    active = np.empty(_BLOCK, np.int64)
    # These are the two arguments and the result of `_backward_step`, for each active rollout.
    x = np.empty((_BLOCK, n_x))
    row = np.empty((_BLOCK, n_x + 2 * n_u + model.n_h))
    result = np.empty((_BLOCK, n_x + 2 * n_u))
    for first in range(0, len(nudges), _BLOCK):
        block = range(first, min(first + _BLOCK, len(nudges)))
        for n in block:
            call(model.h, out.lengths[n] + 1, out.states[n], x, 0, weights[n - first])
            out.peaks[n] = _weigh(objective, h_scale, out.lengths[n], out.peaks[n] > LOST, weights[n - first])
        count = 0
        for t in range(steps, -1, -1):
            for n in block:
                if out.lengths[n] == t:  # A rollout becomes active at its last state, with a costate of zero.
                    active[count] = n
                    row[count, :n_x] = 0.0
                    count += 1
            for k, n in enumerate(active[:count]):
                for i in range(n_x):
                    x[k, i] = out.states[n, t, i]
                for j in range(n_u):
                    row[k, n_x + j] = nudges[n, min(t, steps - 1), j]
                    row[k, n_x + n_u + j] = pushes[n, j]
                for i in range(model.n_h):
                    row[k, n_x + 2 * n_u + i] = weights[n - first, t, i]
            call(backward_step[0], count, x, row, backward_step[1], result)
            for k, n in enumerate(active[:count]):
                size = 0.0
                for i in range(n_x):
                    size += abs(result[k, i]) * state_scale[i]
                for j in range(n_u):
                    size += result[k, n_x + j] * 0.0  # This gives NaN if the gradient is not finite.
                if not size < np.inf:
                    row[k, :n_x] = 0.0
                    continue
                for i in range(n_x):
                    row[k, i] = result[k, i] * min(1.0, _LARGEST_COSTATE / size)
                if t < out.lengths[n]:
                    for j in range(n_u):
                        out.gradients[n, t, j] = result[k, n_x + j]
                        out.outputs[n, t, j] = result[k, n_x + n_u + j]


def adjoints(policy: BackupPolicy, objective: Objective, starts: Array, nudges: Array, pushes: Array) -> Adjoints:
    """Roll out `policy` from the starts, and differentiate the objective by each step's controls.

    Args:
        nudges: They are added to the policy's controls before those are clipped, (N, T, n_u).
        pushes: The constant error of each rollout's controls and states, (N, n_u + n_x).
    """
    system = policy.system
    model = system.model
    steps = nudges.shape[1]
    forward = policy.roll_out(starts, after_steps(system, steps), pushes, nudges=nudges, kept=0)
    # A step that ends far beyond the limits has no derivative worth having.
    lengths = np.maximum(forward.steps - (forward.worst >= 10 * LOST), 0)
    out = Adjoints(forward.states, np.zeros(nudges.shape), np.zeros(nudges.shape), forward.worst, lengths)
    width = system.n_x + 2 * system.n_u + system.n_h
    program = model.program(("backward step", policy.network.shape), partial(_backward_step, policy), width)
    addresses = (program.address, policy.network.parameters)
    shared = (model.compiled, addresses, objective, (system.state_scale, system.h_scale))
    model.run(_backward_pass, shared, (nudges, pushes, out), steps * program.cost)
    return out
