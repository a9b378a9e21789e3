"""Hostile agents behind the unshielded filter, and the states that they reach."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.backup import when_settled
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.episodes.agents import Agent, make_agent, mixed
from pncbf_gym.episodes.running import Outcome, run_episodes
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.training.context import Context

AGENTS = ("erratic", "bang-bang", "gradient")
_STATES_PER_EPISODE = 24
_VISIT_MARGIN = 0.05
_MOST_VISITED = 400_000
# The length of a long episode, in usual ones, and the largest share of visited states beyond the networks' bounds.
_LEGS, _FAR_SHARE = 12, 0.1


def attack(
    safety: SafetyFilter, agent: Agent, starts: Array, seed: int = 0, *, steps: int | None = None, record: bool = False
) -> Outcome:
    """Episodes under the disturbance that the barrier is to withstand."""
    disturbance = safety.barrier.disturbance
    return run_episodes(
        safety.system, safety, agent, starts, steps=steps, seed=seed, record=record, disturbance=disturbance
    )


def _likeliest(context: Context, barrier: NeuralBarrier, visited: Array, count: int) -> Array:
    """Starts that the barrier calls safe, made up with the nearest misses."""
    x = context.starts(4 * count, visited)
    return x[np.argsort(np.maximum(barrier(x), 0), kind="stable")[:count]]


def some_states(context: Context, outcome: Outcome, each: int) -> Array:
    """States from anywhere in each recorded episode, and as many again from shortly before each violation."""
    lengths, shape = outcome.steps.astype(np.int64)[:, None], (len(outcome.steps), each)
    anywhere = (context.rng.random(shape) * lengths).astype(np.int64)
    before_end = (lengths - 1 - context.rng.exponential(context.system.horizon / 6, shape)).clip(0).astype(np.int64)
    rows = np.arange(shape[0])[:, None]
    found = [outcome.states[anywhere, rows], outcome.states[before_end, rows][outcome.violated]]
    return np.concatenate(found).reshape(-1, context.system.n_x)


def _last_savable(barrier: NeuralBarrier, outcome: Outcome) -> Array:
    """Where each episode goes on: at its end, or if it failed, at a late state that the backup policy can save."""
    x, failed = outcome.states[-1].copy(), np.flatnonzero(outcome.violated)
    times = (outcome.steps[failed, None] * np.array([0, 0.3, 0.6, 0.75, 0.9])).astype(np.int64)
    options = outcome.states[times, failed[:, None]]
    worst = barrier.backup.roll_out(options.reshape(-1, x.shape[1]), when_settled(barrier.system, 0.0)).worst
    latest = ((worst.reshape(times.shape) < -_VISIT_MARGIN) * np.arange(times.shape[1])).max(axis=1)
    x[failed] = options[np.arange(len(failed)), latest]
    return x


def _long_episodes(context: Context, safety: SafetyFilter, barrier: NeuralBarrier, x: Array) -> Array:
    """States that commands reach when they are held, or swept slowly, for many episodes on end."""
    agent, steps, found = make_agent("sweep", context.system, context.rng), context.system.episode_steps, []
    for leg in range(_LEGS):
        seed = int(context.rng.integers(2**31))
        outcome = attack(safety, lambda x, step, done=leg * steps: agent(x, done + step), x, seed, record=True)  # type: ignore[misc]
        found.append(some_states(context, outcome, _STATES_PER_EPISODE // 3))
        x = _last_savable(barrier, outcome)
    return np.concatenate(found)


def visit(context: Context, barrier: NeuralBarrier, visited: Array, *, long: bool) -> tuple[Array, float]:
    """`visited` with the states of new hostile episodes added, and the share of the usual ones that broke a limit."""
    system, rng, count = context.system, context.rng, context.settings.hostile_episodes
    safety, starts = (
        SafetyFilter(barrier, shield=False, margin=_VISIT_MARGIN),
        _likeliest(context, barrier, visited, count),
    )
    outcome = attack(safety, mixed(AGENTS, system, rng, barrier), starts, int(rng.integers(2**31)), record=True)
    found = [some_states(context, outcome, _STATES_PER_EPISODE)]
    if long:
        found.append(
            _long_episodes(context, safety, barrier, _likeliest(context, barrier, visited, max(1, count // 6)))
        )
    reached = rng.permutation(np.concatenate(found))
    features = system.features(reached)
    far = ((features < context.bounds[0]) | (features > context.bounds[1])).any(axis=1)
    kept = ~far | (rng.random(len(far)) * far.sum() < _FAR_SHARE * (~far).sum())
    reached = reached[kept & (np.abs(reached) < 1e30).all(axis=1)].astype(np.float32)
    return np.concatenate([visited.reshape(-1, system.n_x), reached])[-_MOST_VISITED:], float(outcome.violated.mean())
