"""A few simple backup policies for any system, which are fitted to how it moves, and the choice among them."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import Backup, control_corners
from pncbf_gym.barriers.plan import AT_REST
from pncbf_gym.barriers.terminal import at_rest
from pncbf_gym.barriers.untrained.policies import LinearLaw, UsersBackup
from pncbf_gym.barriers.untrained.trials import Trials
from pncbf_gym.limits.limit import below
from pncbf_gym.models.system import System

_EXPLAINED = 0.7  # A state is fed back only if a linear fit explains this share of its changes.
_RUN_UPS, _RUN_UP_STEPS, _STOPPING_STEPS, _SAMPLES = 2, 6, 20, 256
_UNSTABLE = 1.02  # The growth in a step.
# A law is preferred to a simpler one if it leaves at most this share of the motion. Far from the start, where it was
# not fitted, it may do harm, and one that adds up its actions may run away.
_CLEARLY_BETTER = 0.7
_FINGERS = re.compile("finger|grip|jaw|claw", re.IGNORECASE)
_FINGERS_SHARE = 0.1  # Of the mass of their robot, at most.


def constants(system: System) -> Iterator[LinearLaw]:
    """They suit a system that cannot stop."""
    corners = system.control_centre + system.control_radius * control_corners(system, 8)
    for u in corners if system.choices is None or len(system.choices) > len(corners) + 1 else system.choices:
        yield LinearLaw.of(system, f"the constant action {np.round(u, 3).tolist()}", u)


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


def _fitted(trials: Trials) -> Iterator[LinearLaw]:
    """None of them needs to know whether a control is a torque, a velocity or a position."""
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


def _balancing(trials: Trials) -> Iterator[LinearLaw]:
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


def _are_fingers(model: Any, changes: Array) -> bool:
    """Whether the joints that these `changes` of qpos move most are light, have stops, and are side by side."""
    spans = np.where(model.jnt_limited > 0, np.diff(model.jnt_range)[:, 0], 2 * np.pi)
    moved = np.abs(changes[model.jnt_qposadr]) / spans
    joints = np.flatnonzero(moved > 0.3 * moved.max())
    bodies = model.jnt_bodyid[joints]
    light = model.body_subtreemass[bodies] < _FINGERS_SHARE * model.body_subtreemass[model.body_rootid[bodies]]
    named = all(_FINGERS.search(model.joint(j).name + model.body(model.jnt_bodyid[j]).name) for j in joints)
    opposed = sum(sum(below(model, other)[body] for other in set(bodies)) == 1 for body in set(bodies)) > 1
    return bool(len(joints) and model.jnt_limited[joints].all() and (named or (opposed and light.all())))


def grips(trials: Trials) -> Array:
    """Which controls a backup policy leaves as they are, (n_u,): a gripper's, and any that h does not depend on."""
    system, actions = trials.system, trials.system.actions
    if not system.model.make_env or system.n_u == 1 or system.choices is not None:
        return np.zeros(system.n_u, bool)
    own = np.eye(system.n_u, dtype=bool)[:, None]
    pushed = np.concatenate([np.where(own, side, actions.neutral) for side in (actions.high, actions.low)])
    course = trials.run(trials.idle, pushed.repeat(_RUN_UP_STEPS, axis=1), 0)
    (up, down), (high, low) = np.split(course.x[:, -1], 2), np.split(course.h, 2)
    if system.state_names[0] == "qpos0" and (model := system.model.mujoco_model) is not None:
        return np.array([_are_fingers(model, changes) for changes in np.nan_to_num(up - down)])
    bears = (high != low).any(axis=(1, 2))
    return np.asarray(~bears & bears.any())


def _motion(trials: Trials, backup: Backup, run_ups: Array) -> float:
    """How much the system still moves after the backup policy has taken over. Late motion counts for more."""
    speed = trials.speed(trials.run(backup, run_ups, _STOPPING_STEPS))[:, run_ups.shape[1] :]
    return float((speed * np.arange(1, 1 + _STOPPING_STEPS)).mean())


def ranked(trials: Trials, with_memory: bool) -> list[Backup]:
    """The best first: by the states that each holds, where many can be tried, and then by how soon it stops."""
    system, kept = trials.system, grips(trials) & with_memory
    laws = [law for law in (trials.idle, *_fitted(trials), *_balancing(trials)) if with_memory or not law.remembers]
    backups: list[Backup] = [law.keeping(kept) for law in laws]
    if "policy" in system.model.functions:
        backups.append(UsersBackup(system, system.model.functions.plain("policy"), system.n_x, "the system's policy"))
    if not trials.is_costly or system.choices is not None:
        backups += constants(system)
    if not trials.is_costly and system.model.smooth:
        from pncbf_gym.barriers.untrained.regulators import regulators  # It imports SciPy.

        backups += regulators(system)
    run_ups, held = trials.run_ups(_RUN_UPS, _RUN_UP_STEPS), np.zeros(len(backups))
    motions = np.array([_motion(trials, backup, run_ups) for backup in backups])
    motions[0] *= _CLEARLY_BETTER
    motions[np.flatnonzero([law.remembers for law in laws])] /= _CLEARLY_BETTER
    if not trials.is_costly:
        x = np.vstack([system.sample(trials.rng, _SAMPLES), system.sample_start(trials.rng, _SAMPLES // 4)])
        terminal = at_rest(system, system.horizon, system.h_scale)
        held = np.array([(backup.roll_out(x, terminal).ending >= AT_REST).mean() for backup in backups])
    return [backups[i] for i in np.lexsort((motions, -held))]
