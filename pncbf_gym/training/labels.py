"""Labels for the value network: the highest level of each limit that a policy goes on to reach.

The paper discounts these, so that it can end an episode in the network's own value. Here one ends in a real rollout,
followed until it settles. The network's word would keep any overestimate at a state of rest or on a loop.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup_policy import BackupPolicy
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.plans.backup import LOST, LOST_LEVEL, levels_of, when_settled
from pncbf_gym.plans.plan import NEVER
from pncbf_gym.training.context import Context

_STATES_PER_EPISODE = 8
# Of the states whose value is above `_HOPELESS_LEVEL`, only `_HOPELESS_SHARE` are labelled.
_HOPELESS_LEVEL = 0.7
_HOPELESS_SHARE = 0.2
# In a policy's risk, a failure counts 1. How bad and how soon it is count this much, which shows early progress.
_TIE_BREAK = 0.05
_FOLLOWED = 8  # A policy brings every state to the same few places, so a few rollouts show whether it stays there.


class Labels(NamedTuple):
    """States x, (N, n_x), and the highest level that each limit reaches from each of them, (N, n_h)."""

    x: Array
    peaks: Array

    @classmethod
    def joined(cls, *parts: "Labels") -> "Labels":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def future(context: Context, backup: BackupPolicy, x: Array) -> Array:
    """Return the highest levels (N, n_h) of a rollout from each state, under the worst error that is trained for."""
    return backup.future_levels(x, when_settled(context.system), context.pushes)


def _drifts(barrier: NeuralBarrier, saved: Array) -> bool:
    """Return whether most rollouts that seemed to have settled fail when they are followed as the shield would."""
    to_rest = barrier.recorded_terminal_set._replace(depth=math.inf)
    failed = barrier.backup.roll_out(saved[:_FOLLOWED], to_rest).violation < NEVER
    return bool(2 * failed.sum() > len(failed))


def risk(context: Context, barrier: NeuralBarrier, x: Array) -> float:
    """Return the share of the states x that the backup policy loses, plus a little for how badly and how soon.

    A policy that drifts into a limit makes no barrier, but may be halfway to one. So what it saves counts for half.
    """
    system = context.system
    peaks = future(context, barrier.backup, x).max(axis=1)
    saved = (peaks <= 0).mean()
    if _drifts(barrier, x[peaks <= 0]):
        saved /= 2
    soon = np.exp(-barrier.backup.roll_out(x[:512], when_settled(system, 0.0)).violation / system.horizon)
    return float(1 - saved + _TIE_BREAK * (peaks.clip(0).mean() / LOST_LEVEL + soon.mean()))


def collect(context: Context, policy: Policy, starts: Array) -> Iterator[tuple[Outcome, tuple[Array, Array]]]:
    """Run episodes of one horizon on the vector env. Yield each batch, with an index that picks some of its states.

    They go on past a violation until they are lost, since the value outside the limits is what points back inside.
    """
    system = context.system
    envs = context.envs
    batches = np.resize(starts, (math.ceil(len(starts) / envs.num_envs), envs.num_envs, system.n_x))
    for batch in batches:
        outcome = run_episodes(
            system,
            None,
            lambda x, step: policy(x),
            batch,
            steps=system.horizon,
            seed=context.seed(),
            ceiling=LOST,
            record=True,
            envs=envs,
        )
        # Episodes settle, so early states tell more than late ones.
        times = (context.rng.random((_STATES_PER_EPISODE, len(batch))) ** 3 * (outcome.steps + 1)).astype(np.int64)
        times[0] = 0
        yield outcome, (times.ravel(), np.tile(np.arange(len(batch)), _STATES_PER_EPISODE))


def from_episodes(context: Context, policy: Policy, backup: BackupPolicy, starts: Array) -> Labels:
    """Label some states of the episodes of `policy`. At the end of each episode, `backup` takes over."""
    system = context.system
    parts = []
    for outcome, chosen in collect(context, policy, starts):
        levels = levels_of(system, system.h(outcome.states))
        lost = outcome.peak > LOST_LEVEL
        levels[-1, ~lost] = future(context, backup, outcome.states[-1, ~lost])
        levels[-1, np.isinf(outcome.peak)] = LOST_LEVEL
        peaks = np.maximum.accumulate(levels[::-1])[::-1]
        parts.append(Labels(outcome.states[chosen], peaks[chosen]))
    return Labels.joined(*parts)


def from_rollouts(context: Context, barrier: NeuralBarrier, count: float) -> Labels:
    """Label many separate states by a rollout each. The states of one episode are too alike to teach as much."""
    # A robust label takes a rollout for each sampled error.
    x = context.starts(math.ceil(count / math.sqrt(len(context.pushes))), barrier.record.visited)
    x = x[(barrier(x) < _HOPELESS_LEVEL) | (context.rng.random(len(x)) < _HOPELESS_SHARE)]
    return Labels(x, future(context, barrier.backup, x))
