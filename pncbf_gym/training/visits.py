"""The states that competent agents visit. Hostile ones never find a gait, so training must be shown some."""

import itertools
from collections.abc import Iterator

import numpy as np

from pncbf_gym.agents.kinds import Agent, Observer
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.neural import NeuralBarrier
from pncbf_gym.compiled.threads import available_cores
from pncbf_gym.episodes.jobs import Job, Workers, run_jobs
from pncbf_gym.episodes.learners import states_while_learning
from pncbf_gym.episodes.on_env import RealEnv
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.episodes.running import Outcome, World
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.models.system import System

_NOISE = 0.3  # The noise on an agent's actions is at most this many half-ranges.
_EPISODES = 16  # On a model, this many episodes run at a time.


def within_limits(system: System, x: Array) -> Array:
    return x[system.h(x).max(axis=1) < 0]


def with_wishes(system: System, x: Array, wanted: Array, changed: Array) -> Array:
    """Return the states x, and those to which the `wanted` actions would have led where a filter `changed` them."""
    return within_limits(system, np.concatenate([x, system.step_rows(x[changed], wanted[changed])]))


def states_in(system: System, outcome: Outcome) -> Array:
    """Return the states of recorded episodes, and those that the agent would have reached but for the filter."""
    ran = np.arange(len(outcome.actions))[:, None] < outcome.steps
    wanted = outcome.actions[ran]
    changed = (wanted.astype(np.float32) != outcome.sent[ran]).any(axis=1)
    return with_wishes(system, outcome.states[:-1][ran], wanted, changed)


def _unsteady(agent: Agent | Observer, system: System, noise: float, rng: np.random.Generator) -> Observer:
    """Return the agent with noise on its actions, for one run. The noise grows from 0 to `noise` across the envs."""
    steps = itertools.count()

    def act(world: World, fresh: Array) -> Array:
        u = agent.act(world, fresh) if isinstance(agent, Observer) else agent(world.readings(), next(steps))
        u = u + np.linspace(0, noise, len(u))[:, None] * system.control_radius * rng.normal(size=u.shape)
        system.actions.admit(u)
        return u

    return Observer(act)


def of_agent(
    agent: Agent | Observer, system: System, envs: RealEnv | None, barrier: NeuralBarrier | None, steps: int, seed: int
) -> tuple[Array, Array]:
    """Return the states that an agent visits, and those from which it stays safe for a horizon with no filter.

    It runs on `envs`, or else on the model, for about half of `steps` in each of three ways. It runs alone. It runs
    with noise, since a filter too pushes an agent off its path. And it runs behind `barrier`, since an agent that has
    learned to lean on a filter goes nowhere without one.
    """
    rng = np.random.default_rng([seed, 0xA6E])

    def episodes(used: NeuralBarrier | None, noise: float) -> Iterator[Outcome]:
        left = steps / 2
        while left > 0:
            own_seed = int(rng.integers(2**31))
            noisy = _unsteady(agent, system, noise, rng)
            if envs is not None:
                outcome = envs.run(noisy, own_seed, envs.filtered(used) if used else None, budget=left, record=True)
            else:
                safety = SafetyFilter(used) if used else None
                starts = system.sample_start(rng, _EPISODES)
                outcome = run_episodes(system, safety, noisy, starts, seed=own_seed, record=True)
            yield outcome
            left -= int(outcome.steps.sum())

    alone = list(episodes(None, 0.0))
    others = itertools.chain(episodes(None, _NOISE), episodes(barrier, _NOISE) if barrier else [])
    visited = [states_in(system, outcome) for outcome in (*alone, *others)]
    savable = [each.states[np.arange(len(each.states))[:, None] < each.steps - system.horizon] for each in alone]
    return rng.permutation(np.concatenate(visited)), rng.permutation(np.concatenate(savable))


def of_learners(system: System, count: int, steps: int, seed: int, **bar: object) -> Array:
    """Return the states that `count` PPO agents visit while they learn, with no filter, for `steps` each.

    Each learns on private copies of the env, in a process of its own. `bar` are options of tqdm.
    """
    rng = np.random.default_rng([seed, 0x6A17])
    jobs = [
        Job("learner", lambda *arguments: states_while_learning(system, *arguments), (index, steps, own))
        for index, own in enumerate(rng.integers(2**30, size=count).tolist())
    ]
    found = run_jobs(jobs, Workers(min(count, available_cores())), None, **bar)
    return rng.permutation(within_limits(system, np.concatenate(found)))
