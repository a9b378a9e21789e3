"""What corrections remember from step to step, so that they move on from the last command and do not swing."""

import numpy as np

from pncbf_gym.arrays import Array, contiguous
from pncbf_gym.compiled.jit import hot_kernel

# A command that swings to and fro under a steady request has its pace cut. Otherwise the pace recovers.
_CUT = 0.4
_GAIN = 1.2
_LEAST_PACE = 0.01


@hot_kernel
def _note(
    radius: Array, envs: Array, nominal: Array, action: Array, requests: Array, moves: Array, last: Array
) -> None:
    n_u = len(radius)
    for n in range(len(envs)):
        env = envs[n]
        agreement = 0.0
        largest_move = 0.0
        largest_request = 0.0
        for j in range(n_u):
            move = (action[n, j] - last[env, j]) / radius[j]
            agreement += move * moves[env, j]
            largest_move = max(largest_move, abs(move))
            largest_request = max(largest_request, abs(nominal[n, j] - requests[env, j]) / radius[j])
            moves[env, j] = move
            requests[env, j] = nominal[n, j]
            last[env, j] = action[n, j]
        if agreement < 0 and largest_move > 2 * largest_request:
            last[env, n_u] = max(last[env, n_u] * _CUT, _LEAST_PACE)
        else:
            last[env, n_u] = min(last[env, n_u] * _GAIN, 1.0)


class Pacing:
    """Follows the commands of `count` envs, whose controls have these half-ranges.

    Attributes:
        last: Each env's last command, or NaN if it has had none, followed by its pace, (count, n_u + 1). The pace is
            the share of the way to the agent's action that the next correction aims at.
    """

    def __init__(self, count: int, radius: Array) -> None:
        self._radius = radius
        self._requests = np.zeros((count, len(radius)))
        self._moves = np.zeros((count, len(radius)))
        self.last = np.empty((count, len(radius) + 1))
        self.restart(slice(None))

    def restart(self, rows: slice | Array | list[int]) -> None:
        self.last[rows] = np.append(np.full(len(self._radius), np.nan), 1.0)

    def note(self, envs: Array, nominal: Array, action: Array) -> None:
        """Take in what some envs' agents wanted, and what was sent."""
        envs = np.ascontiguousarray(envs)
        _note(self._radius, envs, contiguous(nominal), contiguous(action), self._requests, self._moves, self.last)
