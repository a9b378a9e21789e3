"""`verify` measures how safe a filter is."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pncbf_gym.agents.policies import with_wrappers_of
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.episodes.adversary import search
from pncbf_gym.episodes.conditions import check_conditions
from pncbf_gym.episodes.experiment import Experiment
from pncbf_gym.episodes.failures import save_failures
from pncbf_gym.episodes.jobs import Job, Workers, run_resumably
from pncbf_gym.episodes.learners import paid_to_fall
from pncbf_gym.episodes.metrics import trials_needed, upper_bound
from pncbf_gym.episodes.on_env import subject_of
from pncbf_gym.errors import InputError
from pncbf_gym.files import PathLike, require_writable
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.inputs import MOST_EPISODES, MOST_STEPS, require_count, require_number
from pncbf_gym.simulation.recorder import StateSource


def _seeded(check: Callable[..., object], safety: SafetyFilter, seed: int, count: int) -> object:
    """Run a check with a generator made from `seed`. A job is known by its arguments, so it takes the seed."""
    return check(safety, np.random.default_rng(seed), count)


def _learner_steps(safety: SafetyFilter, generations: int, given: int | None) -> int:
    """Return for how many steps the hostile learner trains, given the argument `learner_steps`."""
    model = safety.system.model
    is_loop = bool({"missed_steps", "monitor"} & safety.options.keys())
    if given is None:
        return 0 if is_loop else model.learner_steps * generations
    steps = require_count("learner_steps", given, 0, 100 * MOST_STEPS)
    if steps and is_loop:
        raise InputError("A learner cannot run with missed_steps or monitor", "Leave learner_steps out.")
    if steps:  # This raises now if there is no env to learn on, and not in a worker.
        model.private_env()
    return steps


def _statement(experiment: Experiment, confidence: float, bound: float) -> str:
    """Say in words what a bound on the failure rate covers, and what it does not."""
    system = experiment.safety.system
    agent = f"the {experiment.agent} agent" if isinstance(experiment.agent, str) else "the given agent"
    shield = "on" if experiment.safety.core.shield else "off"
    steps = (experiment.real or system).episode_steps
    source = f"{system.name}'s sampler"
    if experiment.real is not None:
        world = "the env itself"
        source = "its resets"
        uncovered = "other envs"
    elif experiment.errors:
        world = "the model with the given errors"
        uncovered = "other model error"
    else:
        world = system.model.description
        uncovered = "model error"
    return (
        f"With confidence {confidence:.10g}, an episode of {steps} steps breaks a limit at a step's end with "
        f"probability at most {bound:.3g}, for {agent}, {world}, the shield {shield}, "
        f"and a start drawn from {source} given that it is in the safe set. It says nothing of other agents, "
        f"starts or lengths, or of {uncovered}."
    )


def verify(
    env: Any,
    barrier: Barrier | PathLike | None = None,
    *,
    h: object = None,
    agent: object = "bang-bang",
    vec_normalize: object = None,
    max_failure_rate: float | None = None,
    confidence: float = 1 - 1e-6,
    episodes: int | None = None,
    samples: int = 10_000,
    generations: int = 10,
    learner_steps: int | None = None,
    failures: PathLike | None = None,
    seed: int = 0,
    progress: bool = True,
    system: Any = None,
    read_state: StateSource = None,
    workers: int = 1,
    ray: str | None = None,
    resume: bool = True,
    **filter_options: Any,
) -> dict[str, Any]:
    """Check a barrier's conditions, attack its filter, and bound its failure rate. See docs/guarantees.md.

    Args:
        env: An env id, an env or a `System`. Only its system is used, unless `system` is given.
        barrier: A barrier or its file. If it is omitted, the shipped one is used.
        h: The limits, as the wrappers take them.
        agent: The agent that the bound is for, as in `evaluate`.
        max_failure_rate: The bound to reach. The result's "met" says whether it was.
        episodes: How many episodes the bound rests on. If it is omitted, they are the fewest that can show
            `max_failure_rate`, or else 1e-3.
        samples: The conditions are checked at so many states in the interior, and as many on the boundary.
        generations: How many generations the adversary's search takes.
        learner_steps: On a simulator, for how long a PPO that is paid to break a limit learns behind the filter. If
            omitted, 20,000 for each generation, and none on other systems.
        failures: A file in which to save every failure, if there is any.
        system, read_state: The model of `env`, and how to read its state. The bound's episodes then run on `env`
            itself. The conditions and the adversary, which must choose states, stay on the barrier's model.
        workers, ray: Run the episodes in so many processes, or on the Ray cluster at this address. The result is the
            same.
        resume: After an interruption, let the same call go on from the jobs that were finished.
        filter_options: Arguments of `SafetyFilter`, such as `shield`.

    Returns:
        A dict with the parts "conditions", "adversary", "learner" and "bound", and "met".
    """
    agent = with_wrappers_of(env, agent)
    told = any(np.any(filter_options.get(key)) for key in ERRORS)
    system, real = subject_of(env, barrier, h, system, read_state, agent, plain=not told)
    wrapper = None
    if real is None:
        safety = SafetyFilter(barrier, system=system, **filter_options)
    else:
        wrapper = real.filtered(barrier, **filter_options)
        safety = wrapper.filter
    system = safety.system
    errors = {key: filter_options[key] for key in ERRORS if filter_options.get(key) is not None}
    risk = 1 - require_number("confidence", confidence, positive=True, below=1)
    rate = 1e-3 if max_failure_rate is None else max_failure_rate
    needed = trials_needed(require_number("max_failure_rate", rate, positive=True, below=1), risk)
    count = require_count("episodes", needed if episodes is None else episodes, most=MOST_EPISODES)
    require_count("generations", generations, most=10_000)
    learner_steps = _learner_steps(safety, generations, learner_steps)
    if failures is not None:
        require_writable(failures)
    samples = require_count("samples", samples, most=MOST_STEPS)
    seed = require_count("seed", seed, least=0)
    experiment = Experiment(safety, agent, vec_normalize, "safe", None, errors, real, wrapper)
    pool = Workers(workers, ray)
    # These seeds are apart from those of training and of `evaluate`.
    conditions_seed, attack_seed, bound_seed = np.random.default_rng([seed, 0x5AFE]).integers(2**31, size=3).tolist()
    attack_episodes = generations * system.model.effort.population
    learner_episodes = learner_steps // system.episode_steps
    jobs = [
        Job("conditions", partial(_seeded, check_conditions, safety), (conditions_seed, samples), weight=0),
        Job("adversary", partial(_seeded, search, safety), (attack_seed, generations), weight=attack_episodes),
        Job("learner", partial(paid_to_fall, safety), (attack_seed, learner_steps), weight=learner_episodes),
        *(Job("bound", experiment.failures, batch, weight=batch[0]) for batch in experiment.batches(count, bound_seed)),
    ]
    bar = {"desc": f"Verifying {system.name}", "unit": " episodes", "disable": None if progress else True}
    conditions, (attacks, closest), (learned, learner), *batches = run_resumably(
        jobs, pool, f"verify-{experiment.fingerprint()}", resume, **bar
    )
    drawn = [failure for batch, _ in batches for failure in batch]

    failures_file = None
    if failures is not None and (attacks or learned or drawn):
        save_failures(failures, system, attacks + learned + drawn, safety.options)
        failures_file = str(failures)
    bound = upper_bound(len(drawn), count, risk)
    return {
        "system": system.name,
        "filter": safety.options,
        "conditions": conditions,
        "adversary": {
            "episodes": attack_episodes,
            "failures": len(attacks),
            "highest_level": closest,
        },
        "learner": learner,
        "bound": {
            "episodes": count,
            "failures": len(drawn),
            "failure_rate": bound,
            "confidence": confidence,
            "covers": _statement(experiment, confidence, bound),
        },
        "failures_file": failures_file,
        "met": None if max_failure_rate is None else bound <= max_failure_rate,
    }
