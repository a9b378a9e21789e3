"""Find the controls that a filter is to leave to the agent: a gripper's, and any that h does not depend on."""

import re
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.untrained.trials import Trials
from pncbf_gym.limits.limit import below

_STEPS = 6
_FREE = 0  # This is MuJoCo's number for a free joint.
_FINGERS = re.compile("finger|grip|jaw|claw", re.IGNORECASE)
_FINGERS_SHARE = 0.1  # Of the mass of their robot, at most.


def _are_fingers(model: Any, changes: Array) -> bool:
    """Return whether the joints that these `changes` of qpos move most are light, have stops, and are side by side."""
    spans = np.where(model.jnt_limited > 0, np.diff(model.jnt_range)[:, 0], 2 * np.pi)
    moved = np.abs(changes[model.jnt_qposadr]) / spans
    joints = np.flatnonzero(moved > 0.3 * moved.max())
    bodies = model.jnt_bodyid[joints]
    light = model.body_subtreemass[bodies] < _FINGERS_SHARE * model.body_subtreemass[model.body_rootid[bodies]]
    named = all(_FINGERS.search(model.joint(j).name + model.body(model.jnt_bodyid[j]).name) for j in joints)
    opposed = sum(sum(below(model, other)[body] for other in set(bodies)) == 1 for body in set(bodies)) > 1
    has_legs = np.isin(model.jnt_bodyid[model.jnt_type == _FREE], model.body_rootid[bodies]).any()
    return bool(
        len(joints) and model.jnt_limited[joints].all() and (named or (opposed and light.all() and not has_legs))
    )


def grips(trials: Trials) -> Array:
    """Return which controls are left to the agent, (n_u,). A system whose steps are cheap has none."""
    system = trials.system
    actions = system.actions
    if not trials.is_costly or system.n_u == 1 or system.choices is not None:
        return np.zeros(system.n_u, bool)
    own = np.eye(system.n_u, dtype=bool)[:, None]
    pushed = np.concatenate([np.where(own, side, actions.neutral) for side in (actions.high, actions.low)])
    x, h = trials.run(trials.idle, pushed.repeat(_STEPS, axis=1), 0)
    if len(system.model.velocities):  # The state is MuJoCo's.
        up, down = np.split(x[:, -1], 2)
        return np.array([_are_fingers(system.model.mujoco_model, changes) for changes in np.nan_to_num(up - down)])
    high, low = np.split(h, 2)
    bears = (high != low).any(axis=(1, 2))
    return np.asarray(~bears & bears.any())
