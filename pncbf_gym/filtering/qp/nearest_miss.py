"""The last resort of a barrier that has no backup policy: search for the action that leaves the barrier lowest."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.filtering.proposal import BEST_EFFORT, Proposal

# These are the step sizes of the search's rounds, in half-ranges of the controls.
_STEP_SIZES = (1.0, 0.5, 0.25, 0.25, 0.1)


def _outcomes(barrier: Barrier, x: Array, u: Array, hold: int) -> tuple[Array, Array, Array]:
    """Return the states after u is held for `hold` steps, the barrier's values there, and the highest of them."""
    for _ in range(hold):
        x = barrier.system.step_rows(x, u)
    values = barrier.evaluate(x)
    return x, values, np.nan_to_num(row_maxima(values), nan=np.inf)


def lowest_step(barrier: Barrier, x: Array, u: Array, hold: int = 1) -> tuple[Array, Array, Array]:
    """Search for the actions that, held for `hold` steps, leave the barrier's highest entry lowest.

    It is a compass search from u (N, n_u), so it never ends on a worse action than that.

    Returns:
        The actions, the states that they lead to from x, and the barrier's values there.
    """
    system = barrier.system
    moves = np.diag(system.control_radius)
    compass = np.concatenate([moves, -moves])[:, None]
    starts = np.tile(x, (len(compass), 1))
    u = u.copy()
    after, values, lowest = _outcomes(barrier, x, u, hold)
    for size in _STEP_SIZES:
        tried = system.clip((u + size * compass).astype(np.float32)).astype(float).reshape(-1, system.n_u)
        tried_after, tried_values, highest = _outcomes(barrier, starts, tried, hold)
        # The tries are in blocks of N rows, one block for each direction.
        best = highest.reshape(len(compass), len(x)).argmin(axis=0) * len(x) + np.arange(len(x))
        is_better = highest[best] < lowest
        for kept, found in ((u, tried), (after, tried_after), (values, tried_values), (lowest, highest)):
            kept[is_better] = found[best[is_better]]
    return u, after, values


def lower_misses(barrier: Barrier, x: Array, proposal: Proposal) -> None:
    """Improve the `best effort` rows of a proposal in place.

    The answer to an infeasible QP lies in a corner of the control box. A curved barrier may be lowest well before that.
    """
    rows = np.flatnonzero(proposal.status == BEST_EFFORT)
    if len(rows):
        action, after, values = lowest_step(barrier, x[rows], proposal.action[rows])
        proposal.put(rows, Proposal(action, proposal.status[rows], after, values))
