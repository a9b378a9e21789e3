"""Find a way round for an agent that pushes straight at an obstacle, so that sliding gets it nowhere.

The ways along the limit are tried in simulation. One is taken only if the agent's own action is free at its end. Before
a wall there is none, and the robot stays at rest. Actions are scaled to [-1, 1] here.
"""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.linearised import Linearised, courses
from pncbf_gym.filtering.shield.planner import Planner

_STALLED_STEPS = 6  # A way round is sought after so many steps with no headway.
_MOST_SEARCHES = 3  # Then the filter gives up, until the agent has been free for a while.
_LENGTHS = (8, 16, 32)  # These are the steps of the ways that are tried, the shortest first.
_AHEAD_STEPS = 12  # The agent's action must then be safe for so many.
_POSITION_RATE = 0.01  # The offset of a command of position grows by so much in each step.
_RATE = 0.1  # That of any other command grows by so much.


def _offsets(directions: Array, steps: Array | int) -> Array:
    """Return how far the commands are offset after so many steps in some `directions`."""
    return np.asarray(np.clip(directions * steps, -1.0, 1.0))


def _directions(planner: Planner, normal: Array, bears: Array) -> Array:
    """Return the first step of each way along a limit whose slopes by the action are `normal`, (K, n_u)."""
    rates = np.where(planner.backup.positions, _POSITION_RATE, _RATE)
    unit = normal * rates / np.linalg.norm(normal * rates)
    along = np.eye(len(unit))[bears] - np.outer(unit[bears], unit)
    sizes = np.linalg.norm(along, axis=1, keepdims=True)
    along = (along / np.maximum(sizes, 0.3))[sizes[:, 0] > 0.3]  # A control that all but faces the limit gives no way.
    return np.asarray(np.vstack([along, -along]) * rates)


def _way_round(
    planner: Planner, request: Request, linearised: Linearised, wanted: Array, bears: Array
) -> tuple[Array, int]:
    """Return the direction and the length of one env's shortest way round. The length is 0 if there is none."""
    normal = linearised.slopes[0, linearised.at(wanted)[0].argmax()]
    directions = _directions(planner, normal, bears) if normal.any() else np.empty((0, len(normal)))
    base = np.where(bears, linearised.about[0], wanted[0])
    for length in _LENGTHS:
        if not (len(directions) and request.has_time()):
            break
        aside = base + _offsets(directions[:, None], np.arange(1, length + 1)[:, None])
        ahead = np.broadcast_to(wanted[0], (len(directions), _AHEAD_STEPS, len(base)))
        tries = np.concatenate([aside, ahead], axis=1).clip(-1, 1)
        h = courses(planner, request, tries[None], 0)[0].max(axis=2)
        clearance = -h[:, length:].max(axis=1)
        is_open = h[:, :length].max(axis=1) <= 0
        is_free = is_open & (clearance >= planner.tightening)
        if is_free.any():
            return directions[np.where(is_free, clearance, -np.inf).argmax()], length
        directions = directions[is_open]
    return np.zeros(len(base)), 0


def sidesteps(planner: Planner, request: Request, linearised: Linearised, wanted: Array, bears: Array) -> Array:
    """Return what to add to each env's `wanted` action, which has been refused, (N, n_u).

    Args:
        linearised: The slopes at each env's last command.
        bears: Which controls bear on the limit in danger, (N, n_u).
    """
    pacing = request.pacing
    envs = request.places
    assert pacing is not None and envs is not None
    is_stuck = (pacing.stalled[envs] >= _STALLED_STEPS) & (pacing.searches[envs] < _MOST_SEARCHES)
    for row in np.flatnonzero(is_stuck):
        env = envs[row]
        rows = np.array([row])
        direction, length = _way_round(planner, request.of(rows), linearised.of(rows), wanted[rows], bears[row])
        pacing.sidesteps[env] = direction
        pacing.progress[env] = (0, length)
        pacing.searches[env] += 1
        pacing.stalled[env] = -length  # There is no new search while this way is being taken.
    taken, lengths = pacing.progress[envs].T
    # The offset grows for the length of the way, and then shrinks again at the same rate.
    steps = np.maximum(np.minimum(taken + 1, 2 * lengths - taken), 0)
    return _offsets(pacing.sidesteps[envs], steps[:, None])
