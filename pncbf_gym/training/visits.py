"""The states that competent agents visit. Hostile ones never find a gait, so training must be shown some."""

import itertools
from collections.abc import Iterator
from typing import Any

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

_NOISE = 0.3  # The most that is added to an agent's actions, in half-ranges.
_EPISODES = 16  # At a time, on a model.


def within_limits(system: System, x: Array) -> Array:
    return x[system.h(x).max(axis=1) < 0]


def with_wishes(system: System, x: Array, wanted: Array, changed: Array) -> Array:
    """The states x, and those that the `wanted` actions would have led to where a filter `changed` them."""
    return within_limits(system, np.concatenate([x, system.step_rows(x[changed], wanted[changed])]))


def states_in(system: System, outcome: Outcome) -> Array:
    """`with_wishes` for recorded episodes."""
    ran = np.arange(len(outcome.actions))[:, None] < outcome.steps
    x, wanted, sent = outcome.states[:-1][ran], outcome.actions[ran], outcome.sent[ran]
    return with_wishes(system, x, wanted, (wanted.astype(np.float32) != sent).any(axis=1))


def _unsteady(agent: Agent | Observer, system: System, noise: float, rng: np.random.Generator) -> Observer:
    """For one run, with noise of every size up to `noise` across the envs."""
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
    """The states that it visits on `envs`, or else on the model, and those from which it is safe alone for a horizon.

    It takes about half of `steps` in each of three ways. Alone. With noise, since a filter too puts an agent off. And
    behind `barrier`, since one that has learned to lean on a filter goes nowhere without it.
    """
    rng = np.random.default_rng([seed, 0xA6E])

    def episodes(used: NeuralBarrier | None, noise: float) -> Iterator[Outcome]:
        left = steps / 2
        while left > 0:
            own, noisy = int(rng.integers(2**31)), _unsteady(agent, system, noise, rng)
            if envs is not None:
                outcome = envs.run(noisy, own, envs.filtered(used) if used else None, budget=left, record=True)
            else:
                safety, starts = SafetyFilter(used) if used else None, system.sample_start(rng, _EPISODES)
                outcome = run_episodes(system, safety, noisy, starts, seed=own, record=True)
            yield outcome
            left -= int(outcome.steps.sum())

    alone = list(episodes(None, 0.0))
    others = itertools.chain(episodes(None, _NOISE), episodes(barrier, _NOISE) if barrier else [])
    visited = [states_in(system, outcome) for outcome in (*alone, *others)]
    savable = [each.states[np.arange(len(each.states))[:, None] < each.steps - system.horizon] for each in alone]
    return rng.permutation(np.concatenate(visited)), rng.permutation(np.concatenate(savable))


def of_learners(system: System, count: int, steps: int, seed: int, **bar: Any) -> Array:
    """From the whole training of so many PPO agents, on private copies with no filter, each in a process of its own."""
    rng = np.random.default_rng([seed, 0x6A17])
    jobs = [
        Job("learner", lambda *arguments: states_while_learning(system, *arguments), (index, steps, own))
        for index, own in enumerate(rng.integers(2**30, size=count).tolist())
    ]
    found = run_jobs(jobs, Workers(min(count, available_cores())), None, **bar)
    return rng.permutation(within_limits(system, np.concatenate(found)))
