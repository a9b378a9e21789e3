"""Run an agent through a filter on a batch of episodes, and record what happened."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, row_maxima
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.episodes.agents import Agent
from pncbf_gym.errors import BarrierError
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.filtering.session import Session
from pncbf_gym.systems.system import Sampler, System


@dataclass
class Outcome:
    """One entry per episode. An episode stops at its first violation, and one that overflows is a violation.

    Attributes:
        vouched: Whether the filter called the start safe.
        peak: The largest level, asinh(h / h_scale), that was reached after the start.
        correction: The sum over steps of the distance from the agent's action, in half-ranges.
        seconds: The time spent in the filter, over all episodes.
        states: (T + 1, N, n_x) if recorded. An episode that has stopped repeats its last state.
        actions: The agent's own actions (T, N, n_u), if recorded.
        statuses: The filter's status names (T, N), if recorded.
    """

    vouched: Array
    peak: Array
    steps: Array
    interventions: Array
    correction: Array
    seconds: float
    states: Array
    actions: Array
    statuses: Array

    @property
    def violated(self) -> Array:
        return self.peak > 0


def run_episodes(
    system: System,
    safety: SafetyFilter | None,
    agent: Agent,
    starts: Array,
    *,
    steps: int | None = None,
    seed: int = 0,
    record: bool = False,
    **env_options: Any,
) -> Outcome:
    """Run one episode from each start. `env_options` go to the vector env, such as `disturbance`."""
    count = len(starts)
    envs = SystemVectorEnv(system, count, -1, terminate_on_violation=False, **env_options)
    envs.survives_overflow = True
    envs.reset(seed=seed, options={"state": starts})
    vouched = np.zeros(count, bool) if safety is None else safety.in_safe_set(starts)
    peak, (lengths, interventions, correction) = np.full(count, -np.inf), np.zeros((3, count))
    states, actions, statuses, seconds = [envs.state], [], [], 0.0
    session = None if safety is None else Session(safety.core, count)
    running, last = np.arange(count), envs.state
    for step in range(system.episode_steps if steps is None else steps):
        x = last.copy()  # The envs of stopped episodes run on, but their agents see where they stopped.
        x[running] = envs.readings()[running]
        wanted = system.clip(agent(x, step))
        u, status = wanted.copy(), np.full(count, None, object)
        if session is not None:
            began = time.perf_counter()
            decision = session.decide(x[running], u[running], running)
            seconds += time.perf_counter() - began
            u[running], status[running] = decision.action, decision.status_names()
            interventions[running] += decision.correction > 0
            correction[running] += decision.correction
        info = envs.step(u)[4]
        peak[running] = np.maximum(peak[running], row_maxima(info["constraint_values"][running] / system.h_scale))
        lengths[running] += 1
        last[running] = info["state"][running]
        if record:
            states.append(last.copy())
            actions.append(wanted)
            statuses.append(status)
        running = running[peak[running] <= 0]
        if not len(running):
            break
    recorded = (np.array(states), np.array(actions), np.array(statuses))
    return Outcome(vouched, np.arcsinh(peak), lengths, interventions, correction, seconds, *recorded)


def vouched_starts(safety: SafetyFilter, sample: Sampler, rng: np.random.Generator, count: int) -> Array:
    """`count` independent draws from `sample`, given that the filter vouches for them."""
    found, tried = np.empty((0, safety.system.n_x)), 0
    while len(found) < count:
        x = sample(rng, max(2 * (count - len(found)), 512))
        found, tried = np.concatenate([found, x[safety.in_safe_set(x)]]), tried + len(x)
        if tried > 20_000 and len(found) < tried / 2000:
            raise BarrierError(
                f"The filter vouches for only {len(found)} of {tried} sampled states. Lower the margin, or train "
                "a better barrier."
            )
    return found[:count]
