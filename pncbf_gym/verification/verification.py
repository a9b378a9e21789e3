"""`verify`: measure how safe a filter is."""

from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pncbf_gym.arrays import require_count, require_number
from pncbf_gym.barriers.barrier import Barrier
from pncbf_gym.envs.registration import resolve_system
from pncbf_gym.episodes.failures import save_failures
from pncbf_gym.episodes.policies import resolve_agent
from pncbf_gym.episodes.running import run_episodes, vouched_starts
from pncbf_gym.evaluation.metrics import trials_needed, upper_bound
from pncbf_gym.files import PathLike, require_writable
from pncbf_gym.filtering.filter import SafetyFilter
from pncbf_gym.verification.adversary import POPULATION, failures_in, search
from pncbf_gym.verification.conditions import check_conditions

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
    **filter_options: Any,
) -> dict[str, Any]:
    """Check a barrier's conditions, attack its filter, and bound its failure rate. See docs/guarantees.md.

    Args:
        env: An env id, an env or a `System`. Only its system is used.
        barrier: A barrier or its file. The shipped one if omitted.
        agent: The agent that the bound is for, as in `evaluate`.
        max_failure_rate: The bound to reach. The result's "met" says whether it was.
        episodes: For the bound. If omitted, the fewest that can show `max_failure_rate`, or else 1e-3.
        samples: States in the interior, and as many on the boundary, at which the conditions are checked.
        generations: Of the adversary's search.
        failures: A file in which to save every failure, if there is any.
        filter_options: Arguments of `SafetyFilter`, such as `shield`.

    Returns:
        A dict with the parts "conditions", "adversary" and "bound", and "met".
    """
    system = resolve_system(env)
    safety = SafetyFilter(barrier, system=system, **filter_options)
    risk = 1 - require_number("confidence", confidence, positive=True, below=1)
    rate = 1e-3 if max_failure_rate is None else max_failure_rate
    needed = trials_needed(require_number("max_failure_rate", rate, positive=True, below=1), risk)
    count = needed if episodes is None else require_count("episodes", episodes)
    require_count("generations", generations)
    if failures is not None:
        require_writable(failures)
    rng = np.random.default_rng([require_count("seed", seed, least=0), 0x5AFE])
    acting = resolve_agent(agent, system, safety.barrier, seed, vec_normalize)

    conditions = check_conditions(safety, rng, require_count("samples", samples))
    total = count + generations * POPULATION
    with tqdm(
        desc=f"Verifying {system.name}", total=total, unit=" episodes", disable=None if progress else True
    ) as bar:
        attacks, closest = search(safety, rng, generations, bar.update)
        drawn = []
        for first in range(0, count, _BATCH):
            starts = vouched_starts(safety, system.sample, rng, min(_BATCH, count - first))
            drawn += failures_in(run_episodes(system, safety, acting, starts, record=True))
            bar.update(len(starts))

    options = safety.options
    saved = failures is not None and bool(attacks or drawn)
    if failures is not None and saved:
        save_failures(failures, system, attacks + drawn, options)
    bound = upper_bound(len(drawn), count, risk)
    name = f"the {agent} agent" if isinstance(agent, str) else "the given agent"
    covers = (
        f"With confidence {confidence:.10g}, an episode of {system.episode_steps} steps breaks a limit at a step's "
        f"end with probability at most {bound:.3g}, for {name}, the exact model, the shield "
        f"{'on' if options['shield'] else 'off'}, and a start drawn from {system.name}'s sampler given that the "
        "filter vouches for it. It says nothing of other agents, starts or lengths, or of model error."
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
