"""`evaluate`: how safe an agent is with a filter, and without one."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, require_count
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.registration import resolve_system
from pncbf_gym.errors import BarrierError, InputError, require_choice
from pncbf_gym.evaluation.agents import AGENT_NAMES, Agent, make_agent
from pncbf_gym.evaluation.episodes import run_episodes
from pncbf_gym.evaluation.failures import load_failures
from pncbf_gym.evaluation.metrics import summarise
from pncbf_gym.evaluation.policies import as_policy
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.systems.system import Sampler, System

STARTS = ("box", "reset", "safe")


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


def resolve_agent(agent: Any, system: System, barrier: Barrier | None, seed: int, vec_normalize: Any = None) -> Agent:
    """A fresh agent from a name, a function of the state, an SB3 model or its file."""
    if isinstance(agent, str) and agent in AGENT_NAMES:
        return make_agent(agent, system, np.random.default_rng([seed, 1]), barrier)
    if isinstance(agent, str | os.PathLike) and not (Path(agent).is_file() or Path(f"{agent}.zip").is_file()):
        raise InputError(f"Unknown agent {agent!r}. Use one of {', '.join(AGENT_NAMES)}, or an SB3 model's file.")
    policy = as_policy(agent, system, vec_normalize)
    return lambda x, step: policy(x)


def evaluate(
    env: Any,
    barrier: Barrier | PathLike | None = None,
    *,
    agent: Any = "bang-bang",
    vec_normalize: Any = None,
    episodes: int = 500,
    steps: int | None = None,
    starts: str = "reset",
    seed: int = 0,
    disturbance: float = 0.0,
    sensor_noise: Any = 0.0,
    action_delay: int = 0,
    **filter_options: Any,
) -> dict[str, dict[str, Any]]:
    """Run an agent from the same starts without and with a filter. Returns {"unfiltered": ..., "filtered": ...}.

    Args:
        env: An env id, an env or a `System`. Only its system is used.
        barrier: A barrier or its file. The shipped one if omitted.
        agent: "paper", "bang-bang", "jitter", "erratic", "adversarial" or "gradient"; a function of the state;
            or an SB3 model or its file, with `vec_normalize` if it does not carry its statistics.
        steps: The length of an episode. The system's if omitted.
        starts: "reset" as the wrapped env draws them, "box" from all states within the limits, savable or not,
            or "safe" from those of the box that the filter vouches for.
        filter_options: Arguments of `SafetyFilter`, such as `shield`.
    """
    require_choice("kind of starts", starts, STARTS)
    system, count = resolve_system(env), require_count("episodes", episodes)
    steps = system.episode_steps if steps is None else require_count("steps", steps)
    safety = SafetyFilter(barrier, system=system, **filter_options)
    rng = np.random.default_rng(require_count("seed", seed, least=0))
    if starts == "box":
        x = system.sample(rng, count)
    else:
        x = vouched_starts(safety, system.sample_start if starts == "reset" else system.sample, rng, count)
    errors = {"disturbance": disturbance, "sensor_noise": sensor_noise, "action_delay": action_delay}
    results = {}
    for name, used in (("unfiltered", None), ("filtered", safety)):
        acting = resolve_agent(agent, system, safety.barrier, seed, vec_normalize)
        results[name] = summarise(run_episodes(system, used, acting, x, steps=steps, seed=seed, **errors))
    return results


def replay(env: Any, barrier: Barrier | PathLike | None, path: PathLike, **overrides: Any) -> list[dict[str, Any]]:
    """Run each saved failure again, through the filter that it broke unless `overrides` change that."""
    system = resolve_system(env)
    failures, options = load_failures(path, system)
    safety, rows = SafetyFilter(barrier, system=system, **(options | overrides)), []
    for index, failure in enumerate(failures):
        outcome = run_episodes(system, safety, _script(failure.actions), failure.states[:1], steps=len(failure.actions))
        rows.append(
            {
                "failure": index,
                "start_in_safe_set": bool(outcome.vouched[0]),
                "violated": bool(outcome.violated[0]),
                "steps": int(outcome.steps[0]),
                "peak_level": float(outcome.peak[0]),
            }
        )
    return rows


def _script(actions: Array) -> Agent:
    return lambda x, step: actions[step][None]
