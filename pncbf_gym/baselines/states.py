"""The states that the two learned baselines train on."""

import numpy as np

from pncbf_gym.agents.named import erratic, mixed
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.untrained.regulators import equilibrium
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.models.system import System
from pncbf_gym.training.improvers.first_policy import first_policy

_EPISODES = 4000
_FILTERED_EPISODES = 128
# The first policy must stay this many levels from every limit, for its states to be labelled safe.
_CLEARANCE = 0.5


def _drawn(outcome: Outcome, episodes: Array, shares: Array) -> Array:
    """Return the state at a given share of the way through each of these recorded episodes."""
    return outcome.states[(shares * (outcome.steps[episodes] + 1)).astype(int), episodes]


def _scattered(x: Array, rng: np.random.Generator, most: float) -> Array:
    """Add noise to each state, of a random size up to `most` of the states' standard deviation."""
    return x + x.std(axis=0) * rng.normal(size=x.shape) * rng.uniform(0, most, (len(x), 1))


def training_states(system: System, rng: np.random.Generator, count: int) -> Array:
    """Return states within and beyond the limits: sampled ones, and those that an erratic agent reaches.

    The agent's states matter where the box holds a state fixed that the controls then move.
    """
    outcome = run_episodes(system, None, erratic(system, rng), system.sample(rng, _EPISODES), record=True)
    reached = _drawn(outcome, rng.integers(_EPISODES, size=count // 2), rng.random(count // 2))
    return rng.permutation(_scattered(np.concatenate([system.sample(rng, count - len(reached)), reached]), rng, 0.4))


def _resting(system: System, outcome: Outcome) -> Array:
    """Return the safer half of the ends of the safe episodes, safest first, or else the system's `equilibrium`."""
    ends = outcome.states[-1, ~outcome.violated]
    if not len(ends):
        return equilibrium(system)[0][None]
    return ends[np.argsort(system.levels(ends).max(axis=1))][: (len(ends) + 1) // 2]


def safe_states(system: System, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Return states that are taken to be savable, and the safest state of rest.

    The savable ones are those near rest, the system's own starts, and those that the first policy holds.
    """
    policy = first_policy(system)
    outcome = run_episodes(system, None, lambda x, step: policy(x), system.sample(rng, _EPISODES), record=True)
    rest = _resting(system, outcome)
    x = rest[rng.integers(len(rest), size=count // 8)]
    parts = [x + 0.05 * system.state_scale * rng.uniform(-1, 1, x.shape)]
    if system.has_own_starts:
        parts.append(system.sample_start(rng, count // 4))
    held = np.flatnonzero(outcome.peak < -_CLEARANCE)
    if len(held):
        parts.append(_drawn(outcome, rng.choice(held, count // 2), rng.random(count // 2) ** 6))
    x = np.concatenate(parts)
    return x[system.h(x).max(axis=1) < 0], rest[0]


def toward(anchors: Array, x: Array, rng: np.random.Generator) -> Array:
    """Pull every other state of x toward an anchor. Descent matters most there, and uniform samples are few."""
    ends = anchors[rng.integers(len(anchors), size=len(x[::2]))]
    x = x.copy()
    x[::2] = ends + rng.random((len(ends), 1)) * (x[::2] - ends)
    return x


def filtered_states(barrier: Barrier, rng: np.random.Generator, count: int) -> Array:
    """Return states that hostile agents reach behind the barrier's filter, from the starts that it likes best.

    They slide along the thin sheets on which the controls barely move the barrier. Those decide whether it holds, and
    uniform samples miss them.
    """
    system = barrier.system
    safety = SafetyFilter(barrier, shield=False, condition="discrete", solver="compiled")
    x = system.sample(rng, 3 * _FILTERED_EPISODES)
    x = x[np.argsort(np.maximum(barrier(x), 0), kind="stable")[:_FILTERED_EPISODES]]
    agent = mixed(("erratic", "bang-bang", "paper", "adversarial"), system, rng)
    outcome = run_episodes(system, safety, agent, x, steps=min(system.episode_steps, 2 * system.horizon), record=True)
    return _scattered(_drawn(outcome, rng.integers(len(x), size=count), np.sqrt(rng.random(count))), rng, 0.1)
