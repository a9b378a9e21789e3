"""Find the controls that a filter is to leave to the agent: a gripper's, and any that h does not depend on."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.trials import Trials


def grips(trials: Trials) -> Array:
    """Return which controls are left to the agent, (n_u,). A system whose steps are cheap has none."""
    system = trials.system
    if not trials.is_costly or system.n_u == 1 or system.choices is not None:
        return np.zeros(system.n_u, bool)
    changes, affects = trials.effects
    return system.model.grips(changes, np.asarray(affects.any(axis=1)))
