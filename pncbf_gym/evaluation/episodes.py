"""Run an agent through a filter on a batch of episodes, and record what happened."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.vector import SystemVectorEnv
from pncbf_gym.evaluation.agents import Agent
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.systems.system import System


@dataclass
class Outcome:
    """One entry per episode. An episode stops at its first violation.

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
    envs.reset(seed=seed, options={"state": starts})
    vouched = np.zeros(count, bool) if safety is None else safety.in_safe_set(starts)
    peak, (lengths, interventions, correction) = np.full(count, -np.inf), np.zeros((3, count))
    states, actions, statuses, seconds = [envs.state], [], [], 0.0
    running = np.ones(count, bool)
    for step in range(system.episode_steps if steps is None else steps):
        before, x = envs.state, envs.measured_state
        wanted = system.clip(agent(x, step))
        u, status = wanted.copy(), np.full(count, None, object)
        if safety is not None:
            began = time.perf_counter()
            u[running], info = safety(x[running], wanted[running])
            seconds += time.perf_counter() - began
            status[running] = info["filter_status"]
            interventions[running] += info["intervened"]
            correction[running] += info["correction"]
        info = envs.step(u)[4]
        if not running.all():  # A stopped episode is held where it stopped, so that it cannot run away.
            envs.reset(options={"state": before, "reset_mask": ~running})
        peak[running] = np.maximum(peak, (info["constraint_values"] / system.h_scale).max(axis=1))[running]
        lengths += running
        if record:
            states.append(envs.state)
            actions.append(wanted)
            statuses.append(status)
        running = peak <= 0
        if not running.any():
            break
    recorded = (np.array(states), np.array(actions), np.array(statuses))
    return Outcome(vouched, np.arcsinh(peak), lengths, interventions, correction, seconds, *recorded)
