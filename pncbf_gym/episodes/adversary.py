"""An optimising adversary: an evolutionary search over starts and action sequences, through the filter."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.episodes.failures import Failure, failures_in
from pncbf_gym.episodes.on_model import run_episodes, safe_starts
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.filtering.filter import SafetyFilter

_KNOTS = 20


def _play(safety: SafetyFilter, starts: Array, plans: Array) -> Outcome:
    system = safety.system

    def agent(x: Array, step: int) -> Array:
        return system.control_centre + system.control_radius * plans[:, step * _KNOTS // system.episode_steps]

    errors = {key: value for key, value in safety.options.items() if key in ERRORS}
    return run_episodes(system, safety, agent, starts, record=True, **errors)


def _fitness(safety: SafetyFilter, outcome: Outcome) -> Array:
    """The peak level, and how far the barrier rose once the start's own value had faded."""
    if not safety.barrier.differentiable:
        return outcome.peak
    late = outcome.states[len(outcome.states) // 5 :: 2]
    return outcome.peak + 0.5 * np.minimum(safety.barrier(late).max(axis=0), 1.0)


def search(safety: SafetyFilter, rng: np.random.Generator, generations: int) -> tuple[list[Failure], float]:
    """Every failure found from starts in the safe set, and the highest level reached.

    The filter has kinks and switches, so the search uses no gradients: it keeps the episodes that came closest
    to a violation, and varies their starts and actions.
    """
    system, count = safety.system, safety.system.model.effort.population
    shape, best = (count, _KNOTS, system.n_u), count // 6  # The best sixth are bred from.
    starts, plans = safe_starts(safety, system.sample, rng, count), rng.choice([-1.0, 1.0], shape)
    plans[::3] = plans[::3, :1]
    spread = starts.std(axis=0)
    elite: list[Array] = [starts[:0], plans[:0], np.empty(0)]
    failures, closest = [], -np.inf
    for _ in range(generations):
        outcome = _play(safety, starts, plans)
        failures += failures_in(outcome)
        closest = max(closest, float(outcome.peak.max()))
        pool = [np.concatenate(pair) for pair in zip(elite, (starts, plans, _fitness(safety, outcome)), strict=True)]
        elite = [array[np.argsort(-pool[2])[:best]] for array in pool]
        parents = rng.integers(best, size=count)
        sizes = 10 ** rng.uniform(-2.5, -0.3, (count, 1))
        moved = elite[0][parents] + sizes * spread * rng.normal(size=starts.shape)
        starts = np.where(safety.core.is_safe(moved)[:, None], moved, elite[0][parents])
        redraw = rng.random(shape) < rng.uniform(0.02, 0.4, (count, 1, 1))
        plans = np.where(redraw, np.clip(rng.normal(0, 2, shape), -1, 1), elite[1][parents])
    return failures, closest
