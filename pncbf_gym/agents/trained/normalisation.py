"""Tell whether a saved model was trained under VecNormalize. Its file does not say, but its last observations do."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from pncbf_gym.actions import actions_of
from pncbf_gym.arrays import Array

# The random episodes take this many steps and resets, over all the envs together.
_STEPS = 3000
_RESETS = 300
# Each random action is held for this many steps.
_HOLD = 10


def _rows(observations: Any) -> Array:
    """Flatten a batch of observations, which may be a dict, into one row for each env."""
    parts = [observations[key] for key in sorted(observations)] if isinstance(observations, dict) else [observations]
    return np.hstack([np.reshape(part, (len(part), -1)) for part in parts])


def _reach(envs: VectorEnv) -> tuple[Array, Array, Array]:
    """Measure, in random episodes, each observation's largest change in a step, and its lowest and highest start."""
    rng = np.random.default_rng(0)
    actions = actions_of(envs.single_action_space)
    count = envs.num_envs
    starts = np.concatenate([_rows(envs.reset(seed=seed)[0]) for seed in range(0, _RESETS, count)])
    seen = _rows(envs.reset(seed=0)[0])
    changes = []
    for step in range(max(_STEPS // count, 10 * _HOLD)):
        if step % _HOLD == 0:
            u = actions.for_env(np.array([actions.draw(rng) for _ in range(count)]), envs.single_action_space.dtype)
        after, _, terminated, truncated, _ = envs.step(u)
        changes.append(np.abs(_rows(after) - seen).max(axis=0))
        ended = terminated | truncated
        seen = _rows(envs.reset(options={"reset_mask": ended})[0] if ended.any() else after)
    spare = 0.05 * np.ptp(starts, axis=0) + 1e-5
    return 1.5 * np.max(changes, axis=0) + 1e-5, starts.min(axis=0) - spare, starts.max(axis=0) + spare


def was_normalised(model: Any, envs: VectorEnv) -> bool:
    """Return whether a model's last observations show that it was trained under VecNormalize.

    Under VecNormalize a model keeps its last observation twice, raw and normalised, and the second in float32.
    Without it, an on-policy model keeps one, and an off-policy model keeps the last two. So there the question is
    whether the second can have followed the first, by a step or by a reset. Where it can, the answer is no.
    """
    kept = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    if kept[0] is None or kept[1] is None:  # Loading a model with an env clears the second.
        return kept[0] is not None and not hasattr(model, "replay_buffer")
    raw, seen = map(_rows, kept)
    if np.array_equal(raw, seen) or seen.dtype == np.float64:  # As with norm_obs=False.
        return False
    if not hasattr(model, "replay_buffer") or raw.dtype != seen.dtype:
        return True
    if model.get_env() is not None and model.replay_buffer.size():  # It is live, and would have had the statistics.
        return False
    if raw.dtype != np.float32:
        return False
    change, low, high = _reach(envs)
    stepped = (np.abs(seen - raw) > change).mean(axis=1) < 1 / 3
    lengths = [episode["l"] for episode in model.ep_info_buffer or ()]
    mid_episode = len(seen) == 1 and len(lengths) == model._episode_num and sum(lengths) != model.num_timesteps
    restarted = ((low <= seen) & (seen <= high)).all(axis=1) & (not mid_episode)
    return not (stepped | restarted).all()
