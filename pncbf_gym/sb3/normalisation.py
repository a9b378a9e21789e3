"""Tell whether a saved model was trained under VecNormalize. Its file does not say, but its last observations do."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.plant import observe
from pncbf_gym.models.system import System


def _reach(system: System) -> tuple[Array, Array, Array]:
    """The largest change of each observation in one step, and its range over starts."""
    rng = np.random.default_rng(0)
    starts = system.sample_start(rng, 1000)
    x, changes = np.concatenate([starts, system.sample(rng, 1000)]), []
    u = rng.choice([0.0, 1.0], (len(x), system.n_u)) * (system.control_high - system.control_low) + system.control_low
    for _ in range(system.horizon // 4 + 1):
        after = system.step_rows(x, u)
        changes.append(np.nan_to_num(np.abs(observe(system, after) - observe(system, x))).max(axis=0, initial=0))
        safe = system.h(after).max(axis=1) <= 0
        x, u = after[safe], u[safe]
    seen = observe(system, starts)
    spare = 0.05 * np.ptp(seen, axis=0) + 1e-5
    return 1.5 * np.max(changes, axis=0) + 1e-5, seen.min(axis=0) - spare, seen.max(axis=0) + spare


def was_normalised(model: Any, system: System) -> bool:
    """Under VecNormalize a model keeps its last observation twice, raw and normalised.

    Without it, an on-policy model keeps one, and an off-policy model keeps the last two. So there the question is
    whether the second can have followed the first, by a step or by a reset. Where it can, the answer is no.
    """
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    if raw is None or seen is None or np.array_equal(raw, seen):
        return False
    if not hasattr(model, "replay_buffer"):
        return True
    if model.get_env() is not None and model.replay_buffer.size():  # It is live, and would have had the statistics.
        return False
    change, low, high = _reach(system)
    stepped = (np.abs(seen - raw) > change).mean(axis=1) < 1 / 3
    lengths = [episode["l"] for episode in model.ep_info_buffer or ()]
    mid_episode = len(seen) == 1 and len(lengths) == model._episode_num and sum(lengths) != model.num_timesteps
    restarted = ((low <= seen) & (seen <= high)).all(axis=1) & (not mid_episode)
    return not (stepped | restarted).all()
