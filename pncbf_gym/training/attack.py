"""Find the states at which a barrier is wrong: too bold for hostile agents, or too timid for the user's."""

from typing import Any

import numpy as np

from pncbf_gym.agents.named import hostile
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.network import beyond
from pncbf_gym.barriers.neural import NeuralBarrier, revised
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.models.system import System
from pncbf_gym.training.context import Context
from pncbf_gym.training.labels import future

# The states to keep of each episode, of an attack at least, and in all.
_STATES_PER_EPISODE, _FEWEST_STATES, _MOST_VISITED = 24, 4800, 400_000
_GIVEN = 0.25  # For each of those, so many of the user's states are added again. A few would otherwise vanish.
# So many savable states are tried. Those whose level passes _NEARLY_LOST are repeated to this share of the visited.
_MOST_TRIED, _NEARLY_LOST, _NEEDLESS = 1024, -0.1, 1 / 3


def attack_steps(system: System) -> int:
    return min(system.episode_steps, 2 * system.horizon)


def hostile_episodes(
    context: Context, safety: SafetyFilter, starts: Array, steps: int, record: bool = False
) -> Outcome:
    """Under the disturbance that the barrier is to withstand."""
    agent, options = hostile(safety.barrier, context.rng), dict[str, Any](disturbance=safety.barrier.disturbance)
    return run_episodes(
        context.system, safety, agent, starts, steps=steps, seed=context.seed(), record=record, **options
    )


def attack(context: Context, barrier: NeuralBarrier, share: float) -> tuple[NeuralBarrier, float]:
    """The barrier with what hostile agents reach added to its visited states, and how often they broke a limit.

    The filter's margin is this `share` of the barrier's depth at rest. Most episodes go on from where earlier ones
    got to, and so reach states that no one episode does, such as an aircraft's slow flight.
    """
    system, rng, count = context.system, context.rng, context.settings.hostile_episodes
    margin = share * max(-float(np.median(barrier(system.sample_start(rng, count)))), 0.0)
    x = context.starts(4 * count, barrier.record.visited)
    starts = x[np.argsort(np.maximum(barrier(x), -margin), kind="stable")[:count]]  # Safe, or the nearest misses.
    safety = SafetyFilter(barrier, shield=False, margin=margin)
    outcome = hostile_episodes(context, safety, starts, attack_steps(system), record=True)

    # States from anywhere in each episode, and as many again from shortly before each violation.
    lengths, shape = outcome.steps[:, None], (count, max(_STATES_PER_EPISODE, _FEWEST_STATES // count))
    anywhere, rows = (rng.random(shape) * lengths).astype(np.int64), np.arange(count)[:, None]
    before_end = (lengths - 1 - rng.exponential(system.horizon / 6, shape)).clip(0).astype(np.int64)
    found = [outcome.states[anywhere, rows], outcome.states[before_end, rows][outcome.violated]]
    reached = np.concatenate(found).reshape(-1, system.n_x)
    reached = reached[~beyond(context.bounds, system.features(reached)).any(axis=1)]
    if len(context.given):
        reached = np.concatenate([reached, rng.choice(context.given, int(_GIVEN * anywhere.size))])
    return _having_visited(barrier, rng.permutation(reached)), float(outcome.violated.mean())


def with_needless_losses(context: Context, barrier: NeuralBarrier) -> NeuralBarrier:
    """The barrier with many visits to the savable states that its backup policy loses.

    A few steps of an episode are too rare for training to notice, yet one correction there can change an agent's gait.
    """
    if not len(x := context.savable):
        return barrier
    x = x[np.argsort(-barrier(x), kind="stable")[:_MOST_TRIED]]
    lost = x[future(context, barrier.backup, x).max(axis=1) > _NEARLY_LOST]
    count = int(_NEEDLESS * len(barrier.record.visited))
    return _having_visited(barrier, context.rng.choice(lost, count)) if len(lost) else barrier


def _having_visited(barrier: NeuralBarrier, x: Array) -> NeuralBarrier:
    visited = np.concatenate([barrier.record.visited.reshape(-1, barrier.system.n_x), x], dtype=np.float32)
    return revised(barrier, visited=visited[-_MOST_VISITED:])
