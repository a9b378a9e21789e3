"""The last resort of a barrier that has no backup policy: the action that leaves it lowest."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.filtering.proposal import BEST_EFFORT, Proposal

_MOVES = (1.0, 0.5, 0.25, 0.25, 0.1)  # In half-ranges.


def lowest_step(barrier: Barrier, x: Array, u: Array, hold: int = 1) -> tuple[Array, Array, Array]:
    """The actions, held for `hold` steps, that leave the worst value lowest, their next states, and the values there.

    It is a compass search from `u`, and never ends on a worse action than that.
    """
    system, rows = barrier.system, np.arange(len(x))
    compass = np.concatenate([np.diag(system.control_radius), -np.diag(system.control_radius)])[:, None]

    def outcomes(tried: Array) -> tuple[Array, ...]:
        after = np.tile(x, (len(tried), 1))
        for _ in range(hold):
            after = system.step_rows(after, tried.reshape(-1, system.n_u))
        worst = np.nan_to_num(row_maxima(values := barrier.evaluate(after)), nan=np.inf)
        return tried, *(array.reshape(len(tried), len(x), *array.shape[1:]) for array in (after, values, worst))

    u, after, values, lowest = found = [array[0] for array in outcomes(u[None].copy())]
    for size in _MOVES:
        options = outcomes(system.clip((u + size * compass).astype(np.float32)).astype(float))
        best = options[-1].argmin(axis=0), rows
        better = options[-1][best] < lowest
        for kept, option in zip(found, options, strict=True):
            kept[better] = option[best][better]
    return u, after, values


def lower_misses(barrier: Barrier, x: Array, proposal: Proposal) -> None:
    """Improve the `best effort` rows in place. An unmet QP runs to a corner, past a curved barrier's lowest value."""
    if len(rows := np.flatnonzero(proposal.status == BEST_EFFORT)):
        found = lowest_step(barrier, x[rows], proposal.action[rows])
        proposal.action[rows], proposal.after[rows], proposal.values[rows] = found
