"""Backup policies that are fitted to how a system moves under random actions."""

from collections.abc import Iterator

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.policies import LinearLaw
from pncbf_gym.barriers.untrained.trials import Trials

_EXPLAINED = 0.7  # A state is fed back only if a linear fit explains this share of its changes.
_UNSTABLE = 1.02  # A system falls by itself if some motion grows by this factor in a step.
_CUTOFF = 0.02  # A control or a state that has less than this share of the strongest one's effect is not used.


def _fit(inputs: Array, outputs: Array) -> tuple[Array, Array]:
    """Return a ridge regression's weights (outputs, inputs), and the share of each output that it explains."""
    ridge = 1e-3 * len(inputs) * np.eye(inputs.shape[1])
    weights = np.linalg.solve(inputs.T @ inputs + ridge, inputs.T @ outputs)
    return weights.T, 1 - (outputs - inputs @ weights).var(axis=0) / outputs.var(axis=0)


def _linear_model(trials: Trials) -> tuple[Array, Array, Array]:
    """Return some states, A and B such that d' = A d + B Δu. Here d is their change in a step, over its spread."""
    x, u = trials.random_runs
    states = np.flatnonzero(trials.spread)
    changes = np.diff(x, axis=1)[..., states] / trials.spread[states]
    is_finite = np.isfinite(changes[:, 1:]).all(axis=2)
    now = changes[:, :-1][is_finite]
    later = changes[:, 1:][is_finite]
    pushes = np.diff(u, axis=1)[is_finite] / trials.system.control_radius
    kept = _fit(np.hstack([now, pushes]), later)[1] > _EXPLAINED
    a, b = np.hsplit(_fit(np.hstack([now[:, kept], pushes]), later[:, kept])[0], [kept.sum()])
    return states[kept], a, b


def _lqr(a: Array, b: Array, control_cost: float, steps: int = 30, discount: float = 0.95) -> Array:
    """Return the gain of an LQR. Its horizon is finite, since a fit can have modes that nothing steers."""
    cost = np.eye(len(a))
    for _ in range(steps):
        gain = np.linalg.solve(control_cost * np.eye(b.shape[1]) + b.T @ cost @ b, b.T @ cost @ a)
        cost = np.eye(len(a)) + discount * a.T @ cost @ (a - b @ gain)
    return gain


def stopping_laws(trials: Trials) -> Iterator[LinearLaw]:
    """Yield laws that stop the system, whether its controls are torques, velocities or positions."""
    system = trials.system
    states, a, b = _linear_model(trials)
    if not len(states):
        return
    spread = trials.spread[states]
    radius = system.control_radius
    neutral = system.actions.neutral

    def on_x(gain: Array) -> Array:
        # A faint gain is an error of the fit. On a position it would be a spring, under which nothing comes to rest.
        is_faint = np.abs(gain) < _CUTOFF * np.abs(gain).max(axis=1, keepdims=True)
        whole = np.zeros((system.n_u, system.n_x))
        whole[:, states] = radius[:, None] * np.where(is_faint, 0.0, gain) / spread
        return whole

    # Act against the velocities. If the model does not know which states those are, act against the state's own drift.
    is_velocity = np.isin(states, system.model.velocities)
    if is_velocity.any():
        gain = np.linalg.pinv(b * is_velocity[:, None], _CUTOFF) * is_velocity
    else:
        drift = a - np.eye(len(a))
        gain = np.linalg.pinv(drift @ b, _CUTOFF) @ drift @ a
    for share in (0.3, 0.9):
        yield LinearLaw.of(system, "braking", neutral, -share * on_x(gain))

    # Take the action after which the next step moves least.
    x, u = trials.random_runs
    scaled = x[..., states] / spread
    bias = np.nanmean(scaled[:, 1:] - scaled[:, :-1] @ a.T - ((u - neutral) / radius) @ b.T, axis=(0, 1))
    inverse = np.linalg.pinv(a @ b, _CUTOFF)
    for share in (1.0, 2.0):
        offset = neutral - share * radius * (inverse @ a @ bias)
        yield LinearLaw.of(system, "coming to a stop", offset, -share * on_x(inverse @ (a - np.eye(len(a))) @ a))

    # Change the last action until nothing moves. That finds the torque that bears a weight, whatever the fit's errors.
    if system.choices is None:
        for control_cost in (30.0, 3.0):
            gain = on_x(_lqr(a, b, control_cost))
            yield LinearLaw.of(system, "holding its pose", 0.0, -gain, np.eye(system.n_u), gain)


def balancing_laws(trials: Trials) -> Iterator[LinearLaw]:
    """Yield LQRs about the start of a system that falls by itself, from a fit to its steps within the limits."""
    system = trials.system
    x, u = trials.random_runs
    states = np.flatnonzero(trials.spread)
    inside = np.logical_and.accumulate(system.h(x[:, 1:]).max(axis=2) <= 0, axis=1)
    if inside.sum() < 4 * (len(states) + system.n_u) or not len(states):
        return
    start = x[:, 0, states].mean(axis=0)
    scale = x[:, 1:][inside][:, states].std(axis=0) + trials.spread[states]
    scaled = (x[..., states] - start) / scale
    controls = system.actions.scaled(u)
    inputs = np.column_stack([scaled[:, :-1][inside], controls[inside], np.ones(inside.sum())])
    a, b, bias = np.hsplit(np.linalg.lstsq(inputs, scaled[:, 1:][inside])[0].T, [len(states), -1])
    if np.abs(np.linalg.eigvals(a)).max() <= _UNSTABLE:
        return
    hold = system.control_centre - system.control_radius * np.linalg.lstsq(b, bias[:, 0])[0]
    for control_cost in (1.0, 0.1):
        gain = np.zeros((system.n_u, system.n_x))
        gain[:, states] = system.control_radius[:, None] * _lqr(a, b, control_cost, 300, 0.995) / scale
        yield LinearLaw.of(system, "steering back to its start", hold + gain[:, states] @ start, -gain)
