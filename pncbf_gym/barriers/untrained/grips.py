"""Find the controls that a filter is to leave to the agent: a gripper's, and any that h does not depend on."""

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.trials import Trials

_STEPS = 6


def grips(trials: Trials) -> Array:
    """Return which controls are left to the agent, (n_u,). A system whose steps are cheap has none."""
    system = trials.system
    actions = system.actions
    if not trials.is_costly or system.n_u == 1 or system.choices is not None:
        return np.zeros(system.n_u, bool)
    own = np.eye(system.n_u, dtype=bool)[:, None]
    pushed = np.concatenate([np.where(own, side, actions.neutral) for side in (actions.high, actions.low)])
    x, h = trials.run(trials.idle, pushed.repeat(_STEPS, axis=1), 0)
    up, down = np.split(x[:, -1], 2)
    high, low = np.split(h, 2)
    return system.model.grips(np.nan_to_num(up - down), (high != low).any(axis=(1, 2)))
