"""`evaluate` measures how safe an agent is with a filter, and without one."""

from typing import Any

import numpy as np

from pncbf_gym.agents.kinds import Agent
from pncbf_gym.agents.policies import Behind, with_wrappers_of
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.barriers.loading import framed_for
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.envs.registration import resolve_system
from pncbf_gym.episodes.experiment import Experiment
from pncbf_gym.episodes.failures import load_failures
from pncbf_gym.episodes.jobs import Job, Workers, run_resumably
from pncbf_gym.episodes.metrics import by_limit, needless_share, summarise
from pncbf_gym.episodes.on_env import copies_of, subject_of
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.episodes.running import Outcome
from pncbf_gym.errors import ErrorsTooLarge, InputError, require_choice, warn
from pncbf_gym.files import PathLike
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.inputs import MOST_EPISODES, MOST_STEPS, require_count
from pncbf_gym.models.system import System
from pncbf_gym.simulation.recorder import StateSource

STARTS = ("box", "reset", "safe")


def evaluate(
    env: Any,
    barrier: Barrier | PathLike | None = None,
    *,
    h: object = None,
    look_ahead: bool = False,
    agent: Any = "bang-bang",
    vec_normalize: object = None,
    episodes: int = 500,
    steps: int | None = None,
    starts: str = "reset",
    seed: int = 0,
    disturbance: float = 0.0,
    sensor_noise: Any = 0.0,
    action_delay: int = 0,
    system: Any = None,
    read_state: StateSource = None,
    workers: int = 1,
    ray: str | None = None,
    resume: bool = True,
    **filter_options: Any,
) -> dict[str, dict[str, Any]]:
    """Run an agent from the same starts without and with a filter. Returns {"unfiltered": ..., "filtered": ...}.

    Under "by_limit", each has the violations and the interventions of each limit.

    Args:
        env: An env id, an env or a `System`. Only its system is used, unless `system` is given, or an SB3 model
            needs its observation wrappers.
        barrier: A barrier or its file. If it is omitted, the shipped one is used.
        h: The limits, as the wrappers take them.
        agent: "paper", "bang-bang", "jitter", "erratic", "sweep", "adversarial" or "gradient"; a function of
            the state; or an SB3 model or its file, with `vec_normalize` if it does not carry its statistics. An agent's
            memory is cleared for each episode.
        look_ahead: Give the agent to the filter too, as the wrappers' `agent`.
        steps: The length of an episode. If it is omitted, the system's is used.
        starts: "reset" as the wrapped env draws them, "box" from all states within the limits, savable or not,
            or "safe" from those of the box that are in the safe set.
        disturbance, sensor_noise, action_delay: Errors of the simulation, of which the filter is told.
        system, read_state: The model of `env`, and how to read its state. The episodes then run on `env` itself,
            which has its own errors.
        workers, ray, resume: Where the episodes run, and whether an interrupted run goes on, as in `verify`.
        filter_options: Arguments of `SafetyFilter`, such as `shield`.
    """
    require_choice("kind of starts", starts, STARTS)
    count = require_count("episodes", episodes, most=MOST_EPISODES)
    seed = require_count("seed", seed, least=0)
    if steps is not None:
        steps = require_count("steps", steps, most=MOST_STEPS)
    agent = with_wrappers_of(env, agent)
    errors = {"disturbance": disturbance, "sensor_noise": sensor_noise, "action_delay": action_delay}
    told = {key: value for key, value in errors.items() if np.any(value)}
    pool = Workers(workers, ray)
    wrapper = None
    on_copies = system is None
    system, real = subject_of(env, barrier, h, system, read_state, agent, starts == "reset" and not told, count)
    if look_ahead:
        real = real or copies_of(system, count)
        filter_options |= {"agent": agent.model if isinstance(agent, Behind) else agent, "vec_normalize": vec_normalize}
    if real is not None and told and on_copies:
        warn(f"This agent runs on the env itself, which is not given the {', '.join(told)}. Only the filter is.")
    if real is None:
        safety = _told_if_possible(barrier, system, told, filter_options)
    elif starts == "reset":
        wrapper = real.filtered(barrier, **told, **filter_options)
        safety = wrapper.filter
    else:
        raise InputError('An env of its own can only start from its resets. Pass starts="reset".')
    experiment = Experiment(safety, agent, vec_normalize, starts, steps, errors, real, wrapper)
    jobs = [
        Job("episodes", experiment.outcome, (*batch, is_filtered))
        for batch in experiment.batches(count, seed)
        for is_filtered in (False, True)
    ]
    outcomes = run_resumably(jobs, pool, f"evaluate-{experiment.fingerprint()}", resume, disable=True)
    names = safety.system.constraint_names
    alone = Outcome.joined(outcomes[::2])
    filtered = Outcome.joined(outcomes[1::2])
    return {
        name: summarise(outcome)
        | {"needless_share": needless_share(outcome, alone), "by_limit": by_limit(outcome, names)}
        for name, outcome in (("unfiltered", alone), ("filtered", filtered))
    }


def _told_if_possible(
    barrier: Barrier | PathLike | None, system: System, told: dict[str, Any], options: dict[str, Any]
) -> SafetyFilter:
    """Make a filter that is `told` of some errors. If they are too large for it, warn, and make one that is not."""
    try:
        return SafetyFilter(barrier, system=system, **told, **options)
    except ErrorsTooLarge as refusal:  # How the barrier fares is still worth knowing.
        message = f"{refusal}\nThe filter is evaluated without being told of the errors."
        warn(message)
        return SafetyFilter(barrier, system=system, **options)


def replay(env: Any, barrier: Barrier | PathLike | None, path: PathLike, **overrides: Any) -> list[dict[str, Any]]:
    """Run each saved failure again, through the filter that it broke unless `overrides` change that."""
    system = framed_for(barrier, resolve_system(env))
    failures, options = load_failures(path, system)
    safety = SafetyFilter(barrier, system=system, **(options | overrides))
    rows = []
    errors = {key: options[key] for key in ERRORS if key in options}
    for index, failure in enumerate(failures):
        outcome = run_episodes(
            safety.system, safety, _script(failure.actions), failure.states[:1], steps=len(failure.actions), **errors
        )
        rows.append(
            {
                "failure": index,
                "start_in_safe_set": bool(outcome.safe_start[0]),
                "violated": bool(outcome.violated[0]),
                "steps": int(outcome.steps[0]),
                "peak_level": float(outcome.peak[0]),
            }
        )
    return rows


def _script(actions: Array) -> Agent:
    """Return an agent that takes these actions (T, n_u) in turn."""
    return lambda x, step: actions[step][None]
