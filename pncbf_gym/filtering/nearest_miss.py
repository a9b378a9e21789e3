"""The last resort of a barrier that has no backup policy: the action that leaves it lowest."""

import numpy as np

from pncbf_gym.arrays import Array, row_maxima
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.filtering.proposal import BEST_EFFORT, Proposal

_MOVES = (1.0, 0.5, 0.25, 0.25, 0.1)  # In half-ranges.


def lowest_step(barrier: Barrier, x: Array, u: Array, hold: int = 1) -> tuple[Array, Array]:
    """The actions, held for `hold` steps, that leave the worst value lowest, and the states that they lead to.

    It is a compass search from `u`, and never ends on a worse action than that.
    """
    system, rows = barrier.system, np.arange(len(x))
    compass = np.concatenate([np.diag(system.control_radius), -np.diag(system.control_radius)])[:, None]

    def outcome(tried: Array) -> tuple[Array, Array]:
        after = np.tile(x, (len(tried), 1))
        for _ in range(hold):
            after = system.step_rows(after, tried.reshape(-1, system.n_u))
        worst = np.nan_to_num(row_maxima(barrier.evaluate(after)), nan=np.inf)
        return after.reshape(len(tried), *x.shape), worst.reshape(len(tried), len(x))

    u, ((after,), (lowest,)) = u.copy(), outcome(u[None])
    for size in _MOVES:
        tried = system.clip((u + size * compass).astype(np.float32)).astype(float)
        ends, worst = outcome(tried)
        best = worst.argmin(axis=0), rows
        better = worst[best] < lowest
        u[better], after[better], lowest[better] = tried[best][better], ends[best][better], worst[best][better]
    return u, after


def lower_misses(barrier: Barrier, x: Array, proposal: Proposal) -> None:
    """Improve the `best effort` rows in place. An unmet QP runs to a corner, past a curved barrier's lowest value."""
    if len(rows := np.flatnonzero(proposal.status == BEST_EFFORT)):
        proposal.action[rows], proposal.after[rows] = lowest_step(barrier, x[rows], proposal.action[rows])
        proposal.values[rows] = barrier.evaluate(proposal.after[rows])
