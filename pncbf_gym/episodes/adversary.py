"""An optimising adversary: an evolutionary search over starts and action sequences, through the filter."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.episodes.failures import Failure, failures_in
from pncbf_gym.episodes.on_model import run_episodes, safe_starts
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.filtering.filter import SafetyFilter

# A plan is this many actions, each held for an equal part of the episode.
_KNOTS = 20


def _play(safety: SafetyFilter, starts: Array, plans: Array) -> Outcome:
    """Run one episode from each start, under its plan (N, _KNOTS, n_u) in half-ranges."""
    system = safety.system

    def agent(x: Array, step: int) -> Array:
        return system.actions.unscaled(plans[:, step * _KNOTS // system.episode_steps])

    errors = {key: value for key, value in safety.options.items() if key in ERRORS}
    return run_episodes(system, safety, agent, starts, record=True, **errors)


def _fitness(safety: SafetyFilter, outcome: Outcome) -> Array:
    """Score each episode by its peak level, and by how far the barrier rose once the start's own value had faded."""
    if not safety.barrier.differentiable:
        return outcome.peak
    late = outcome.states[len(outcome.states) // 5 :: 2]
    return outcome.peak + 0.5 * np.minimum(safety.barrier(late).max(axis=0), 1.0)


def search(safety: SafetyFilter, rng: np.random.Generator, generations: int) -> tuple[list[Failure], float]:
    """Search for failures from starts in the safe set. Return all that were found, and the highest level reached.

    The filter has kinks and switches, so the search uses no gradients: it keeps the episodes that came closest
    to a violation, and varies their starts and actions.
    """
    system = safety.system
    count = system.model.effort.population
    elite_count = count // 6
    starts = safe_starts(safety, system.sample, rng, count)
    plans = rng.choice([-1.0, 1.0], (count, _KNOTS, system.n_u))
    plans[::3] = plans[::3, :1]  # A third of them hold one action throughout.
    spread = starts.std(axis=0)
    elite_starts = starts[:0]
    elite_plans = plans[:0]
    elite_fitness = np.empty(0)
    failures = []
    closest = -np.inf
    for _ in range(generations):
        outcome = _play(safety, starts, plans)
        failures += failures_in(outcome)
        closest = max(closest, float(outcome.peak.max()))

        fitness = np.concatenate([elite_fitness, _fitness(safety, outcome)])
        best = np.argsort(-fitness)[:elite_count]
        elite_starts = np.concatenate([elite_starts, starts])[best]
        elite_plans = np.concatenate([elite_plans, plans])[best]
        elite_fitness = fitness[best]

        parents = rng.integers(elite_count, size=count)
        sizes = 10 ** rng.uniform(-2.5, -0.3, (count, 1))
        moved = elite_starts[parents] + sizes * spread * rng.normal(size=starts.shape)
        starts = np.where(safety.core.is_safe(moved)[:, None], moved, elite_starts[parents])
        redraw = rng.random(plans.shape) < rng.uniform(0.02, 0.4, (count, 1, 1))
        plans = np.where(redraw, np.clip(rng.normal(0, 2, plans.shape), -1, 1), elite_plans[parents])
    return failures, closest
