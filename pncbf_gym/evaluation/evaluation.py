"""`evaluate`: how safe an agent is with a filter, and without one."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array, require_count
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.registration import resolve_system
from pncbf_gym.episodes.agents import Agent
from pncbf_gym.episodes.failures import load_failures
from pncbf_gym.episodes.policies import resolve_agent
from pncbf_gym.episodes.running import run_episodes, vouched_starts
from pncbf_gym.errors import require_choice
from pncbf_gym.evaluation.metrics import summarise
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.filter import SafetyFilter

STARTS = ("box", "reset", "safe")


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
        agent: "paper", "bang-bang", "jitter", "erratic", "sweep", "adversarial" or "gradient"; a function of
            the state; or an SB3 model or its file, with `vec_normalize` if it does not carry its statistics.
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
