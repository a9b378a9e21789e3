"""The gradient of a rollout's worst level with respect to its actions, by the adjoint method."""

from dataclasses import dataclass

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST_LEVEL, BackupPolicy
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.compiled.pointers import call
from pncbf_gym.systems.kernels import N_H, N_U, N_X, G, H, jacobian_rows
from pncbf_gym.systems.system import System

# Jacobians are taken at about this many points of a rollout, and held in between.
_KNOTS = 40


@dataclass
class Rollouts:
    """states (T + 1, N, n_x), controls (T, N, n_u), levels (T + 1, N, n_h), and the last valid step (N,)."""

    states: Array
    controls: Array
    levels: Array
    lengths: Array

    @property
    def peaks(self) -> Array:
        """The worst level after the start, (N,)."""
        return self.levels[1:].max(axis=0).max(axis=1)


def knot_spacing(steps: int) -> int:
    return max(1, steps // _KNOTS)


def roll_out(policy: BackupPolicy, starts: Array, steps: int, pushes: Array, nudges: Array | None = None) -> Rollouts:
    """Follow `policy` plus `nudges` (knots, N, n_u), clipped, plus the disturbances `pushes` (N, n_u)."""
    system, spacing = policy.system, knot_spacing(steps)
    states, controls = np.empty((steps + 1, *starts.shape)), np.empty((steps, *pushes.shape))
    states[0] = starts
    for t in range(steps):
        u = policy.act(states[t])
        controls[t] = (u if nudges is None else system.clip(u + nudges[t // spacing])) + pushes
        states[t + 1] = system.step_rows(states[t], controls[t])
    with np.errstate(over="ignore"):
        levels = np.arcsinh((system.h(states) / system.h_scale).astype(np.float32))
    return Rollouts(states, controls, levels, _cut(levels))


@kernel
def _cut(levels: Array) -> Array:
    """Find where each rollout is lost, and blank the levels after that."""
    lengths = np.full(levels.shape[1], len(levels) - 1)
    for t in range(len(levels)):
        for n in range(levels.shape[1]):
            for i in range(levels.shape[2]):
                if t > lengths[n]:
                    levels[t, n, i] = -30
                elif not levels[t, n, i] < LOST_LEVEL:
                    levels[t, n, i], lengths[n] = LOST_LEVEL, t
    return lengths


@kernel
def _backward(
    model: Array,
    dt: float,
    scale: Array,
    h_scale: Array,
    spacing: int,
    knots: Array,
    jacobians: Array,
    gains: Array,
    weights: Array,
    lengths: Array,
    out: Array,
) -> None:
    """Per rollout: knots (K, n_x), jacobians (K, n_x, n_x), gains (K, n_x, n_u), weights (T + 1, n_h)."""
    n_x, n_u, n_h = model[N_X], model[N_U], model[N_H]
    costate, mean, term, pulled = np.empty(n_x), np.empty(n_x), np.empty(n_x), np.empty(n_u)
    g, h, moved, slopes = np.empty((n_x, n_u)), np.empty(n_h), np.empty(n_h), np.empty((n_x, n_h))
    for n in range(len(lengths)):
        costate[:] = 0.0
        for k in range((lengths[n] - 1) // spacing, -1, -1):
            x, jacobian = knots[n, k], jacobians[n, k]
            call(model[G], x, x, g)
            call(model[H], x, x, h)
            term[:] = x
            for i in range(n_x):
                term[i] += 1e-6 * scale[i]
                call(model[H], term, term, moved)
                term[i] = x[i]
                for j in range(n_h):
                    slopes[i, j] = (moved[j] - h[j]) / (1e-6 * scale[i] * np.sqrt(h_scale[j] ** 2 + h[j] ** 2))
            for t in range(min((k + 1) * spacing, lengths[n]), k * spacing, -1):
                for i in range(n_x):
                    for j in range(n_h):
                        costate[i] += weights[n, t, j] * slopes[i, j]
                    mean[i] = costate[i]
                # mean = (1 + J dt / 2 + (J dt)² / 6 + (J dt)³ / 24)ᵀ costate, as RK4 gives on a linear system.
                for order in (4, 3, 2, 1):
                    for i in range(n_x):
                        total = 0.0
                        for m in range(n_x):
                            total += jacobian[i, m] * mean[m]
                        term[i] = costate[i] + dt / order * total
                    for i in range(n_x if order > 1 else 0):
                        mean[i] = term[i]
                for j in range(n_u):
                    pulled[j] = 0.0
                    for i in range(n_x):
                        pulled[j] += dt * g[i, j] * mean[i]
                    out[n, k, j] += pulled[j]
                for i in range(n_x):
                    costate[i] = term[i]
                    for j in range(n_u):
                        costate[i] += gains[n, k, i, j] * pulled[j]


def action_gradients(
    policy: BackupPolicy, rollouts: Rollouts, weights: Array, phase: int
) -> tuple[Array, Array, Array]:
    """The gradient of the sum of weights × levels, by a change of the action held over each knot's steps.

    Later steps react through the policy. Returns the knots' states (N, K, n_x), the policy's raw outputs there
    and the gradient, both (N, K, n_u). `phase` picks the step that stands for each knot.
    """
    system: System = policy.system
    steps, count = rollouts.controls.shape[:2]
    spacing = knot_spacing(steps)
    times = np.minimum(np.arange(0, steps, spacing) + phase % spacing, rollouts.lengths[:, None] - 1).clip(0)
    rows = np.arange(count)[:, None]
    knots, controls = rollouts.states[times, rows], rollouts.controls[times, rows]
    x, n_x = knots.reshape(-1, system.n_x), system.n_x
    jacobians = np.empty((len(x), n_x, n_x))
    arrays = (x, controls.reshape(-1, system.n_u), jacobians)
    system.run(jacobian_rows, (system.model, system.state_scale), arrays, 0.01 * n_x**2)
    outputs = policy.network.run(system, x, np.tile(np.eye(n_x), (len(x), 1, 1)))
    gains = outputs[:, 1:] * ((np.abs(outputs[:, :1]) < 1) * system.control_radius)
    out = np.zeros(controls.shape)
    shared = (system.model, system.dt, system.state_scale, system.h_scale, spacing)
    per_rollout = (
        knots,
        jacobians.reshape(count, -1, n_x, n_x),
        gains.reshape(count, -1, n_x, system.n_u),
        np.ascontiguousarray(weights.transpose(1, 0, 2), np.float32),
        rollouts.lengths,
        out,
    )
    system.run(_backward, shared, per_rollout, 0.005 * steps * n_x**2)
    return knots, outputs[:, 0].reshape(out.shape), np.nan_to_num(out, posinf=0, neginf=0)


def peak_weights(levels: Array, temperature: float) -> Array:
    """The derivative of a smooth maximum over time and limits, after the start: (T + 1, N, n_h)."""
    weights = np.exp(np.clip((levels - levels[1:].max(axis=0).max(axis=1)[:, None]) / temperature, -30, 0))
    weights[0] = 0
    return weights / weights.sum(axis=0).sum(axis=1)[:, None]
