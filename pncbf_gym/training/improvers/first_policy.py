"""The policy that training starts from."""

from functools import lru_cache

import numpy as np

from pncbf_gym.agents.kinds import Policy
from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.regulators import regulators
from pncbf_gym.barriers.untrained.simple import constants
from pncbf_gym.episodes.on_model import run_episodes
from pncbf_gym.models.system import System


def survival(system: System, policy: Policy, starts: Array, steps: int) -> Array:
    """Return the share of `steps` for which `policy` keeps each start within the limits, (N,)."""
    outcome = run_episodes(system, None, lambda x, step: policy(x), starts, steps=steps)
    return np.asarray((outcome.steps - outcome.violated) / steps)


@lru_cache(maxsize=8)
def first_policy(system: System) -> Policy:
    """Return the policy that the system declares, or else the simple one that keeps sampled states safe for longest."""
    if declared := system.declared_policy("policy"):
        return declared
    starts = system.sample(np.random.default_rng(0), 256)
    simple = [law.in_numpy for law in (*regulators(system), *constants(system))]
    return max(simple, key=lambda policy: survival(system, policy, starts, 2 * system.horizon).mean())
