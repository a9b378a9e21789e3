"""Find a way round for an agent that pushes straight at an obstacle, so that sliding gets it nowhere.

The ways along the limit are tried in simulation. One is taken only if the agent's own action then carries the robot
past the obstacle. Before a wall there is none, and the robot stays at rest. Actions are scaled to [-1, 1] here.
"""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.filtering.proposal import Request
from pncbf_gym.filtering.shield.linearised import NEGLIGIBLE
from pncbf_gym.filtering.shield.pacing import Pacing
from pncbf_gym.filtering.shield.planner import Planner
from pncbf_gym.filtering.shield.projection import Projection
from pncbf_gym.plans.backup import after_steps

_STALLED_STEPS = 6  # A way round is sought after so many steps with no headway.
_MOST_SEARCHES = 3  # Then the filter gives up, until the agent has been free for a while.
_LENGTHS = (8, 16, 32)  # These are the steps of the ways that are tried, the shortest first.
_AHEAD_STEPS = 12  # The agent's action must then be safe for at least so many.
_MOST_AHEAD_STEPS = 32  # Within so many, it must have stopped nearing the limit.
_TILT = 0.05  # A way leads this much away from the limit, so that a flat face does not bar it.
_MOST_DETOUR = 2.0  # An offset is at most so many times the least correction.
_MOST_DAWDLING = 0.9  # A step in which an offset has faded still counts for all but this much of a step.
_LEAST_PUSH = 0.5  # A gentler push is tried at this strength, so that it gets past an obstacle in few steps.
_POSITION_RATE = 0.01  # The offset of a command of position grows by so much in each step.
_RATE = 0.1  # That of any other command grows by so much.


def _offsets(directions: Array, steps: Array | int) -> Array:
    """Return how far the commands are offset after so many steps in some `directions`."""
    return np.asarray(np.clip(directions * steps, -1.0, 1.0))


def _directions(planner: Planner, normal: Array) -> Array:
    """Return the first step of each way along a limit whose slopes by the action are `normal`, (K, n_u)."""
    rates = np.where(planner.backup.positions, _POSITION_RATE, _RATE)
    unit = normal * rates / np.linalg.norm(normal * rates)
    along = (np.eye(len(unit)) - np.outer(unit, unit))[~planner.backup.grips]
    sizes = np.linalg.norm(along, axis=1, keepdims=True)
    along = (along / np.maximum(sizes, 0.3))[sizes[:, 0] > 0.3]  # A control that all but faces the limit gives no way.
    return np.asarray((np.vstack([along, -along]) - _TILT * unit) * rates)


def _clearance_ahead(h: Array, limit: int) -> Array:
    """Return how far some rollouts' h (K, steps, n_h) stays below 0 until it is past one `limit`, or -inf if never."""
    is_past = np.diff(h[:, :, limit], axis=1)[:, _AHEAD_STEPS - 2 :] <= NEGLIGIBLE
    clearances = -np.maximum.accumulate(h.max(axis=2), axis=1)[:, _AHEAD_STEPS - 1 :]
    return np.asarray(np.where(is_past, clearances, -np.inf).max(axis=1))


def _courses_of(planner: Planner, request: Request, departures: Array, ceiling: float) -> Array:
    """Return h (K, steps, n_h) along some ways, whose actions differ from the backup policy's by `departures`.

    That policy goes on braking, so a torque acts as a speed would, and does not fling the robot clear of the limit.
    Once h has passed the `ceiling`, it is NaN.
    """
    system = planner.system
    count, steps, n_u = departures.shape
    is_held = planner.backup.positions | planner.backup.grips  # The policy keeps what was added to these.
    nudges = system.control_radius * np.where(is_held, np.diff(departures, axis=1, prepend=0.0), departures)
    h = np.full((count, request.queue.shape[1] + 1 + steps, system.n_h), np.nan)
    terminal = after_steps(system, steps, ceiling)
    planner.roll_out(request.repeated(count), np.empty((count, 0, n_u)), terminal, nudges=nudges, course=h)
    return np.asarray(h[:, -steps:] / system.h_scale)


def _way_round(planner: Planner, request: Request, problem: Projection) -> tuple[Array, int]:
    """Return the direction and the length of one env's shortest way round. The length is 0 if there is none."""
    normal = problem.normals()[0]
    push = (problem.nominal - problem.fallback)[0]
    is_relevant = problem.relevant_controls(request.danger)[0]
    is_hurried = is_relevant & ~planner.backup.positions
    push[is_hurried] *= max(1.0, _LEAST_PUSH / np.abs(push[is_hurried]).max(initial=NEGLIGIBLE))
    limit = int(problem.excess().argmax())
    # Pushed on regardless, the robot would come out behind an obstacle, but sink ever deeper into a wall.
    through = _courses_of(planner, request, np.tile(push, (1, _MOST_AHEAD_STEPS, 1)), np.inf)[0, :, limit]
    if not normal.any() or (np.diff(through) > NEGLIGIBLE).all():
        return np.zeros(len(push)), 0
    base = np.where(is_relevant, 0.0, push)
    directions = _directions(planner, normal)
    for length in _LENGTHS:
        if not (len(directions) and request.has_time()):
            break
        aside = base + _offsets(directions[:, None], np.arange(1, length + 1)[:, None])
        ahead = np.broadcast_to(push, (len(directions), _MOST_AHEAD_STEPS, len(push)))
        h = _courses_of(planner, request, np.concatenate([aside, ahead], axis=1), 0.0)
        clearance = _clearance_ahead(h[:, length:], limit)
        is_open = h[:, :length].max(axis=(1, 2)) <= 0
        is_free = is_open & (clearance >= planner.tightening)
        if is_free.any():
            return directions[np.where(is_free, clearance, -np.inf).argmax()], length
        directions = directions[is_open]
    return np.zeros(len(push)), 0


def seek_ways_round(planner: Planner, request: Request, problem: Projection, pacing: Pacing) -> None:
    """Seek a way round for each env that is stuck and is not on one yet, and note the result in the `pacing`."""
    envs = request.places
    assert envs is not None
    taken, lengths = pacing.progress[envs].T
    is_stuck = (pacing.stalled[envs] >= _STALLED_STEPS) & (taken >= 2 * lengths)
    for row in np.flatnonzero(is_stuck & (pacing.searches[envs] < _MOST_SEARCHES)):
        env = envs[row]
        rows = np.array([row])
        direction, length = _way_round(planner, request.of(rows), problem.of(rows))
        pacing.sidesteps[env] = direction
        pacing.progress[env] = (0, length)
        pacing.searches[env] += 1
        pacing.stalled[env] = 0


def step_aside(request: Request, problem: Projection, pacing: Pacing) -> Array:
    """Return what to add to each env's refused action, so that it follows its way round, (N, n_u).

    An offset fades with the least correction that is needed, so that there is no jump to an action that passes. A way
    whose offset has faded takes so much longer, which is noted in the `pacing`.
    """
    taken, lengths = pacing.progress[request.places].T
    # The offset grows for the length of the way, and then shrinks again at the same rate.
    steps = np.maximum(np.minimum(taken + 1, 2 * lengths - taken), 0)
    offsets = _offsets(pacing.sidesteps[request.places], steps[:, None])
    if not offsets.any():
        return offsets
    least = problem.excess().max(axis=1) / np.maximum(np.linalg.norm(problem.normals(), axis=1), NEGLIGIBLE)
    sizes = np.maximum(np.linalg.norm(offsets, axis=1), NEGLIGIBLE)
    shares = np.minimum(_MOST_DETOUR * least / sizes, 1.0)
    pacing.progress[request.places, 0] -= np.minimum(1 - shares, _MOST_DAWDLING)
    return np.asarray(offsets * shares[:, None])
