"""`verify`: measure how safe a filter is."""

from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pncbf_gym.arrays import require_count, require_number
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.imperfections import ERRORS
from pncbf_gym.envs.registration import resolve_system
from pncbf_gym.episodes.failures import Failure, save_failures
from pncbf_gym.episodes.on_env import real_env
from pncbf_gym.episodes.policies import resolve_agent
from pncbf_gym.episodes.running import run_episodes, vouched_starts
from pncbf_gym.evaluation.metrics import trials_needed, upper_bound
from pncbf_gym.files import PathLike, require_writable
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.verification.adversary import POPULATION, failures_in, search
from pncbf_gym.verification.conditions import check_conditions
from pncbf_gym.wrappers.inspection import StateSource

_BATCH = 2048


def verify(
    env: Any,
    barrier: Barrier | PathLike | None = None,
    *,
    agent: Any = "bang-bang",
    vec_normalize: Any = None,
    max_failure_rate: float | None = None,
    confidence: float = 1 - 1e-6,
    episodes: int | None = None,
    samples: int = 10_000,
    generations: int = 10,
    failures: PathLike | None = None,
    seed: int = 0,
    progress: bool = True,
    system: Any = None,
    read_state: StateSource = None,
    **filter_options: Any,
) -> dict[str, Any]:
    """Check a barrier's conditions, attack its filter, and bound its failure rate. See docs/guarantees.md.

    Args:
        env: An env id, an env or a `System`. Only its system is used, unless `system` is given.
        barrier: A barrier or its file. The shipped one if omitted.
        agent: The agent that the bound is for, as in `evaluate`.
        max_failure_rate: The bound to reach. The result's "met" says whether it was.
        episodes: For the bound. If omitted, the fewest that can show `max_failure_rate`, or else 1e-3.
        samples: States in the interior, and as many on the boundary, at which the conditions are checked.
        generations: Of the adversary's search.
        failures: A file in which to save every failure, if there is any.
        system, read_state: The model of `env`, and how to read its state. The bound's episodes then run on `env`
            itself. The conditions and the adversary, which must choose states, stay on the barrier's model.
        filter_options: Arguments of `SafetyFilter`, such as `shield`.

    Returns:
        A dict with the parts "conditions", "adversary" and "bound", and "met".
    """
    real = real_env(env, system, read_state)
    wrapper = None if real is None else real.filtered(barrier, **filter_options)
    safety = SafetyFilter(barrier, system=resolve_system(env), **filter_options) if wrapper is None else wrapper.filter
    system, errors = safety.system, {key: filter_options[key] for key in ERRORS if filter_options.get(key) is not None}
    risk = 1 - require_number("confidence", confidence, positive=True, below=1)
    rate = 1e-3 if max_failure_rate is None else max_failure_rate
    needed = trials_needed(require_number("max_failure_rate", rate, positive=True, below=1), risk)
    count = needed if episodes is None else require_count("episodes", episodes)
    require_count("generations", generations)
    if failures is not None:
        require_writable(failures)
    rng = np.random.default_rng([require_count("seed", seed, least=0), 0x5AFE])
    acting = (partial(resolve_agent, system=system) if real is None else real.agent)(
        agent, barrier=safety.barrier, seed=seed, vec_normalize=vec_normalize
    )

    conditions = check_conditions(safety, rng, require_count("samples", samples))
    total = count + generations * POPULATION
    with tqdm(
        desc=f"Verifying {system.name}", total=total, unit=" episodes", disable=None if progress else True
    ) as bar:
        attacks, closest = search(safety, rng, generations, bar.update)
        drawn = []
        for first in range(0, count, _BATCH):
            size = min(_BATCH, count - first)
            if real is None:
                starts = vouched_starts(safety, system.sample, rng, size)
                drawn += failures_in(
                    run_episodes(system, safety, acting, starts, seed=seed + first, record=True, **errors)
                )
            else:
                flown = real.run(acting, int(rng.integers(2**31)), wrapper, episodes=size)
                drawn += [Failure(np.array(e.wanted), np.array(e.readings)) for e in flown if e.peak > 0]
            bar.update(size)

    options = safety.options
    saved = failures is not None and bool(attacks or drawn)
    if failures is not None and saved:
        save_failures(failures, system, attacks + drawn, options)
    bound = upper_bound(len(drawn), count, risk)
    name = f"the {agent} agent" if isinstance(agent, str) else "the given agent"
    if real is None:
        steps, world = system.episode_steps, "the model with the given errors" if errors else "the exact model"
        source, rest = f"{system.name}'s sampler", "or of other model error" if errors else "or of model error"
    else:
        steps, world, source, rest = real.episode_steps, "the env itself", "its resets", "or of other envs"
    covers = (
        f"With confidence {confidence:.10g}, an episode of {steps} steps breaks a limit at a step's end with "
        f"probability at most {bound:.3g}, for {name}, {world}, the shield {'on' if options['shield'] else 'off'}, "
        f"and a start drawn from {source} given that the filter vouches for it. It says nothing of other agents, "
        f"starts or lengths, {rest}."
    )
    return {
        "system": system.name,
        "filter": options,
        "conditions": conditions,
        "adversary": {"episodes": generations * POPULATION, "failures": len(attacks), "highest_level": closest},
        "bound": {
            "episodes": count,
            "failures": len(drawn),
            "failure_rate": bound,
            "confidence": confidence,
            "covers": covers,
        },
        "failures_file": str(failures) if saved else None,
        "met": None if max_failure_rate is None else bound <= max_failure_rate,
    }
