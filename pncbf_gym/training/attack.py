"""Find the states at which a barrier is wrong: too bold for hostile agents, or too timid for the user's."""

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

_STATES_PER_EPISODE = 24  # This many states are kept of each hostile episode.
_FEWEST_STATES = 4800  # More are kept of each if the whole attack would give fewer than this.
_MOST_VISITED = 400_000  # A barrier keeps only this many of its newest visited states.
_GIVEN_SHARE = 0.25  # The user's states are added again in this proportion. A few would otherwise vanish in the rest.
_MOST_TRIED = 1024  # The backup policy is tried from this many of the savable states.
_NEARLY_LOST = -0.1  # A savable state counts as lost if its rollout passes this level.
_LOST_SHARE = 1 / 3  # The lost ones are repeated until they make this share of the visited states.


def attack_steps(system: System) -> int:
    """Return the length of an attack's episodes."""
    return min(system.episode_steps, 2 * system.horizon)


def hostile_episodes(
    context: Context, safety: SafetyFilter, starts: Array, steps: int, record: bool = False
) -> Outcome:
    """Run hostile agents behind the filter, under the disturbance that its barrier is to withstand."""
    agent = hostile(safety.barrier, context.rng)
    disturbance = safety.barrier.disturbance
    return run_episodes(
        context.system, safety, agent, starts, steps=steps, seed=context.seed(), record=record, disturbance=disturbance
    )


def attack(context: Context, barrier: NeuralBarrier, share: float) -> tuple[NeuralBarrier, float]:
    """Return the barrier with the states that hostile agents reach, and the share of episodes that broke a limit.

    The filter's margin is this `share` of the barrier's depth at rest. Most episodes go on from where earlier ones
    got to, and so reach states that no one episode does, such as an aircraft's slow flight.
    """
    system = context.system
    rng = context.rng
    count = context.settings.hostile_episodes
    depth_at_rest = -float(np.median(barrier(system.sample_start(rng, count))))
    margin = share * max(depth_at_rest, 0.0)
    x = context.starts(4 * count, barrier.record.visited)
    # The episodes start in the safe set. If too few states are in it, the nearest ones make up the number.
    starts = x[np.argsort(np.maximum(barrier(x), -margin), kind="stable")[:count]]
    safety = SafetyFilter(barrier, shield=False, margin=margin)
    outcome = hostile_episodes(context, safety, starts, attack_steps(system), record=True)

    # Keep states from anywhere in each episode, and as many again from shortly before each violation.
    lengths = outcome.steps[:, None]
    shape = (count, max(_STATES_PER_EPISODE, _FEWEST_STATES // count))
    anywhere = (rng.random(shape) * lengths).astype(np.int64)
    before_end = (lengths - 1 - rng.exponential(system.horizon / 6, shape)).clip(0).astype(np.int64)
    episodes = np.arange(count)[:, None]
    found = [outcome.states[anywhere, episodes], outcome.states[before_end, episodes][outcome.violated]]
    reached = np.concatenate(found).reshape(-1, system.n_x)
    reached = reached[~beyond(context.bounds, system.features(reached)).any(axis=1)]
    if len(context.given):
        reached = np.concatenate([reached, rng.choice(context.given, int(_GIVEN_SHARE * anywhere.size))])
    return _having_visited(barrier, rng.permutation(reached)), float(outcome.violated.mean())


def with_needless_losses(context: Context, barrier: NeuralBarrier) -> NeuralBarrier:
    """Return the barrier with many visits to the states that the user's agent survives and the backup policy loses.

    A few steps of an episode are too rare for training to notice, yet one correction there can change an agent's gait.
    """
    if not len(context.savable):
        return barrier
    x = context.savable[np.argsort(-barrier(context.savable), kind="stable")[:_MOST_TRIED]]
    lost = x[future(context, barrier.backup, x).max(axis=1) > _NEARLY_LOST]
    if not len(lost):
        return barrier
    return _having_visited(barrier, context.rng.choice(lost, int(_LOST_SHARE * len(barrier.record.visited))))


def _having_visited(barrier: NeuralBarrier, x: Array) -> NeuralBarrier:
    visited = np.concatenate([barrier.record.visited.reshape(-1, barrier.system.n_x), x], dtype=np.float32)
    return revised(barrier, visited=visited[-_MOST_VISITED:])
