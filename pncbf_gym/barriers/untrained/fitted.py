"""Backup policies that are fitted to how a system moves under random actions."""

from collections.abc import Iterator

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.policies import LinearLaw
from pncbf_gym.barriers.untrained.trials import Trials

_EXPLAINED = 0.7  # A state is fed back only if a linear fit explains this share of its changes.
_UNSTABLE = 1.02  # The growth in a step.


def _fit(inputs: Array, outputs: Array) -> tuple[Array, Array]:
    """A ridge regression's weights (outputs, inputs), and the share of each output that it explains."""
    weights = np.linalg.solve(inputs.T @ inputs + 1e-3 * len(inputs) * np.eye(inputs.shape[1]), inputs.T @ outputs)
    return weights.T, 1 - (outputs - inputs @ weights).var(axis=0) / outputs.var(axis=0)


def _linear_model(trials: Trials) -> tuple[Array, Array, Array]:
    """Some `states` that follow d' = A d + B Δu, where d is their change in a step, in units of its spread."""
    (x, u), states = trials.random_runs, np.flatnonzero(trials.spread)
    d, pushes = (
        np.diff(x, axis=1)[..., states] / trials.spread[states],
        np.diff(u, axis=1) / trials.system.control_radius,
    )
    whole = np.isfinite(d[:, 1:]).all(axis=2)
    now, pushes, later = d[:, :-1][whole], pushes[whole], d[:, 1:][whole]
    kept = _fit(np.hstack([now, pushes]), later)[1] > _EXPLAINED
    a, b = np.hsplit(_fit(np.hstack([now[:, kept], pushes]), later[:, kept])[0], [kept.sum()])
    return states[kept], a, b


def _lqr(a: Array, b: Array, price: float, steps: int = 30, discount: float = 0.95) -> Array:
    """Over a finite horizon, since a fit can have modes that nothing steers."""
    cost = np.eye(len(a))
    for _ in range(steps):
        gain = np.linalg.solve(price * np.eye(b.shape[1]) + b.T @ cost @ b, b.T @ cost @ a)
        cost = np.eye(len(a)) + discount * a.T @ cost @ (a - b @ gain)
    return gain


def stopping_laws(trials: Trials) -> Iterator[LinearLaw]:
    """Yield laws that stop the system. None needs to know whether a control is a torque, a velocity or a position."""
    system, (x, u), (states, a, b) = trials.system, trials.random_runs, _linear_model(trials)
    if not len(states):
        return
    spread, radius, neutral = trials.spread[states], system.control_radius, system.actions.neutral

    def on_x(gain: Array) -> Array:
        whole = np.zeros((system.n_u, system.n_x))
        whole[:, states] = radius[:, None] * gain / spread
        return whole

    # Against the velocities, where they are known by name.
    if (rates := np.array([system.state_names[i].startswith("qvel") for i in states])).any():
        gain = np.linalg.pinv(b * rates[:, None], 0.02) * rates
        for share in (0.3, 0.9):
            yield LinearLaw.of(system, "braking", neutral, -share * on_x(gain))
    # The action after which the next step moves least.
    z, v = x[..., states] / spread, (u - neutral) / radius
    bias, growth = np.nanmean(z[:, 1:] - z[:, :-1] @ a.T - v @ b.T, axis=(0, 1)), a - np.eye(len(a))
    inverse = np.linalg.pinv(a @ b, 0.02)
    for share in (1.0, 2.0):
        offset = neutral - share * radius * (inverse @ a @ bias)
        yield LinearLaw.of(system, "coming to a stop", offset, -share * on_x(inverse @ growth @ a))
    # Change the last action until nothing moves. That finds the torque that bears a weight, whatever the fit's errors.
    for price in (30.0, 3.0) if system.choices is None else ():
        gain = on_x(_lqr(a, b, price))
        yield LinearLaw.of(system, "holding its pose", 0.0, -gain, np.eye(system.n_u), gain)


def balancing_laws(trials: Trials) -> Iterator[LinearLaw]:
    """For a system that falls by itself: LQRs about where it starts, on a linear fit to its steps within the limits."""
    system, (x, u), states = trials.system, trials.random_runs, np.flatnonzero(trials.spread)
    inside = np.logical_and.accumulate(system.h(x[:, 1:]).max(axis=2) <= 0, axis=1)
    if inside.sum() < 4 * (len(states) + system.n_u) or not len(states):
        return
    start, scale = x[:, 0, states].mean(axis=0), x[:, 1:][inside][:, states].std(axis=0) + trials.spread[states]
    z, v = (x[..., states] - start) / scale, (u - system.control_centre) / system.control_radius
    inputs = np.column_stack([z[:, :-1][inside], v[inside], np.ones(inside.sum())])
    a, b, bias = np.hsplit(np.linalg.lstsq(inputs, z[:, 1:][inside])[0].T, [len(states), -1])
    for price in (1.0, 0.1) if np.abs(np.linalg.eigvals(a)).max() > _UNSTABLE else ():
        gain = np.zeros((system.n_u, system.n_x))
        gain[:, states] = system.control_radius[:, None] * _lqr(a, b, price, 300, 0.995) / scale
        hold = system.control_centre - system.control_radius * np.linalg.lstsq(b, bias[:, 0])[0]
        yield LinearLaw.of(system, "steering back to its start", hold + gain[:, states] @ start, -gain)
