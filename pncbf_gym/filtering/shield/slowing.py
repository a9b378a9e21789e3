"""Slow a chunk down along its own path. A policy that has learned by imitation copes with that better than with a push.

That can be done for commands of position, which are stretched in time, and for commands of speed, which are also made
smaller. A slowed chunk is taken only if the whole path is then safe. Otherwise it would merely stop before an obstacle.
"""

import math

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.linearised import NEGLIGIBLE, courses
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.plans.plan import Plan

_SPEEDS = (0.8, 0.6, 0.4, 0.25, 0.1)  # These shares of the chunk's own speed are tried, in turn.


def _stretched(planner: Planner, request: Request, chunk: Array, speed: float, controls: Array) -> Array:
    """Return the actions that take some `controls` along the whole path of a chunk (k, n_u), at a lower `speed`."""
    backup = planner.backup
    rest = planner.system.actions.neutral
    length = len(chunk)
    steps = np.arange(1, math.ceil(length / speed) + 1)
    times = np.minimum(steps * speed, length)
    before = chunk[0] if request.memory is None else request.memory[0, : len(rest)]
    path = np.vstack([before, chunk])
    # Commands of speed are added up to the positions that they lead to, so that both kinds are stretched alike.
    places = np.where(backup.rates, np.vstack([0 * rest, (chunk - rest).cumsum(axis=0)]), path)
    stretched = np.transpose([np.interp(times, np.arange(length + 1), column) for column in places.T])
    rates = rest + np.diff(stretched, axis=0, prepend=0.0)
    slow = np.select([backup.positions, backup.rates], [stretched, rates], path[np.ceil(times).astype(int)])
    usual = np.where((steps > length)[:, None] & backup.rates, rest, path[np.minimum(steps, length)])
    actions = np.where(controls, slow, usual)
    planner.system.actions.admit(actions)
    return actions


def _bearing(planner: Planner, request: Request, chunk: Array, limit: int) -> Array:
    """Return the controls whose speed bears on a `limit`. Grippers keep time with them if all others do."""
    system = planner.system
    alone = [_stretched(planner, request, chunk, 0.5, own)[: len(chunk)] for own in np.eye(system.n_u, dtype=bool)]
    tries = system.actions.scaled(np.array([chunk, *alone]))
    h = courses(planner, request, tries[None], 0)[0, :, :, limit]
    bears = ~(np.abs(h[1:] - h[0]) <= NEGLIGIBLE).all(axis=1)
    is_steady = (tries[1:] == tries[0]).all(axis=(1, 2))  # Slowing does not change such a control.
    return np.asarray(bears | (bears | is_steady | planner.backup.grips).all())


def slowed(planner: Planner, request: Request, chunk: Array, limit: int) -> tuple[Array, Plan] | None:
    """Return as many actions as the chunk (k, n_u) has, at the highest speed that is safe, and their plan.

    The `request` is for one env, and `limit` is the one that the chunk would break. Return None if no speed is safe.
    """
    backup = planner.backup
    can_slow = backup.positions | backup.rates | backup.grips
    if not (backup.positions | backup.rates).any() or planner.system.choices is not None:
        return None
    controls = _bearing(planner, request, chunk, limit)
    if not controls.any() or (controls & ~can_slow).any():
        return None
    for speed in _SPEEDS:
        if not request.has_time():
            break
        actions = _stretched(planner, request, chunk, speed, controls)
        if len(planner.refused(planner.plan(request, actions[None]))):
            continue
        plan = planner.plan(request, actions[None, : len(chunk)])
        if not len(planner.refused(plan)):
            return actions[: len(chunk)], plan
    return None
