"""The maximum-over-time target, with a discount."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel


@kernel
def discounted_targets(levels: Array, lengths: Array, tails: Array, times: Array, gamma: float) -> Array:
    """V_t = max(h_t, (1 - γ) h_t + γ V_{t+1}) at the sampled `times` (N, K) of each episode: (N, K, n_h).

    Unrolled, V_t is the largest, over later steps s, of the discounted mean of h from t to s with all remaining
    weight on h_s. So γ = 1 gives the plain maximum and γ = 0 gives h. The recursion starts at each episode's
    last step, from the larger of h there and `tails` (N, n_h).
    """
    out = np.empty((len(levels), times.shape[1], levels.shape[2]), np.float32)
    values = np.empty(levels.shape[1:])
    for n in range(len(levels)):
        for i in range(levels.shape[2]):
            values[lengths[n], i] = max(levels[n, lengths[n], i], tails[n, i])
        for t in range(lengths[n] - 1, -1, -1):
            for i in range(levels.shape[2]):
                h = levels[n, t, i]
                values[t, i] = max(h, (1 - gamma) * h + gamma * values[t + 1, i])
        for k in range(times.shape[1]):
            for i in range(levels.shape[2]):
                out[n, k, i] = values[times[n, k], i]
    return out
