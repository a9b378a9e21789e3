"""Episodes of a policy, collected through the Gymnasium vector API."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import LOST, LOST_LEVEL
from pncbf_gym.envs.starts import reset_rows
from pncbf_gym.envs.sub_envs import autoreset_mode, sub_envs
from pncbf_gym.systems.system import System
from pncbf_gym.training.first_policy import Policy

_SAMPLES_PER_EPISODE = 8


@dataclass
class Episodes:
    """The levels along N episodes, and some of their states.

    Attributes:
        levels: asinh(h / h_scale), capped at LOST_LEVEL, (N, T + 1, n_h). Valid up to each length.
        lengths: The index of each episode's last state, (N,).
        cut_off: Whether an episode was stopped with its future unknown, (N,). The others are lost.
        last_states: (N, n_x).
        times: The steps that were sampled from each episode, (N, K).
        states: The states at those steps, (N, K, n_x).
    """

    levels: Array
    lengths: Array
    cut_off: Array
    last_states: Array
    times: Array
    states: Array


@contextmanager
def running_past_violations(envs: VectorEnv) -> Iterator[None]:
    """Let episodes go on after a violation: the value outside the limits is what points back inside.

    An episode that overflows is then merely lost.
    """
    subs, wanted = sub_envs(envs), {"terminate_on_violation": False, "survives_overflow": True}
    before = {name: subs.get(name, [0])[0] for name in wanted}
    try:
        for name, value in wanted.items():
            subs.set(name, value)
        yield
    finally:
        for name, value in before.items():
            subs.set(name, value)


def _last_step(info: dict[str, Any], key: str) -> Array:
    """Under SAME_STEP, the top-level keys of an env that just ended belong to its next episode."""
    if "final_info" not in info:
        return np.asarray(info[key])
    return np.where(info["_final_info"][:, None], info["final_info"][key], info[key])


def _collect_batch(
    envs: VectorEnv, system: System, policy: Policy, starts: Array, rng: np.random.Generator
) -> Episodes:
    count, horizon = len(starts), system.horizon
    states = np.zeros((horizon + 1, count, system.n_x))
    scaled = np.zeros((horizon + 1, count, system.n_h), np.float32)
    _, info = reset_rows(envs, int(rng.integers(2**31)), {"state": starts})
    states[0], scaled[0] = starts, info["constraint_values"] / system.h_scale
    lengths, lost, running = np.zeros(count, np.int64), np.zeros(count, bool), np.ones(count, bool)
    manual = autoreset_mode(envs) == AutoresetMode.DISABLED
    for step in range(1, horizon + 1):
        _, _, terminated, truncated, info = envs.step(policy(states[step - 1]).astype(np.float32))
        states[step] = _last_step(info, "state")
        scaled[step] = np.clip(_last_step(info, "constraint_values") / system.h_scale, -1e30, 1e30)
        ended, astray = terminated | truncated, np.zeros(count, bool)
        astray[np.flatnonzero(scaled[step] >= LOST) // system.n_h] = True
        lengths += running
        lost |= running & astray
        running &= ~(ended | astray)
        if not running.any():
            break
        # What an env does after its first episode is not used. One that is far gone restarts, lest it overflow.
        astray[:] = False
        astray[np.flatnonzero(scaled[step] >= 4 * LOST) // system.n_h] = True
        if (restart := (ended | astray) if manual else (astray & ~ended)).any():
            reset_rows(envs, None, {"reset_mask": restart, "state": starts})
    # Episodes settle, so early states tell more than late ones.
    times = (rng.random((count, _SAMPLES_PER_EPISODE)) ** 3 * (lengths[:, None] + 1)).astype(np.int64)
    times[:, 0], rows = 0, np.arange(count)
    levels = np.minimum(np.arcsinh(scaled.transpose(1, 0, 2), order="C"), np.float32(LOST_LEVEL))
    return Episodes(levels, lengths, ~lost, states[lengths, rows], times, states[times, rows[:, None]])


def collect(envs: VectorEnv, system: System, policy: Policy, starts: Array, rng: np.random.Generator) -> Episodes:
    """One episode of up to `system.horizon` steps from each start, rounded up to whole batches of `envs`."""
    batches = np.resize(starts, (-(-len(starts) // envs.num_envs), envs.num_envs, system.n_x))
    with running_past_violations(envs):
        parts = [vars(_collect_batch(envs, system, policy, batch, rng)) for batch in batches]
    return Episodes(**{key: np.concatenate([part[key] for part in parts]) for key in parts[0]})
