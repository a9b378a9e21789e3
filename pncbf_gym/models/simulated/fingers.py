"""Find a gripper's fingers in a MuJoCo model."""

import re

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.limits.limit import below

_NAMES = re.compile("finger|grip|jaw|claw", re.IGNORECASE)
_MASS_SHARE = 0.1  # A finger has at most this share of its robot's mass.


def _is_light(model: mujoco.MjModel) -> Array:
    return np.asarray(model.body_subtreemass < _MASS_SHARE * model.body_subtreemass[model.body_rootid])


def finger_joints(model: mujoco.MjModel) -> Array:
    """Return which joints have stops, and lie in light branches that are side by side at the end of an arm."""
    found = np.zeros(model.njnt, bool)
    for palm in np.flatnonzero(_is_light(model) & (model.body_weldid != 0)):
        children = np.flatnonzero(model.body_parentid == palm)
        branches = [below(model, int(child))[model.jnt_bodyid] & (model.jnt_limited > 0) for child in children]
        if sum(branch.any() for branch in branches) > 1:
            found |= np.any(branches, axis=0)
    return found


def moves_fingers(model: mujoco.MjModel, changes: Array) -> bool:
    """Return whether the joints that these `changes` of qpos move most are a gripper's, by name or by build."""
    spans = np.where(model.jnt_limited > 0, np.diff(model.jnt_range)[:, 0], 2 * np.pi)
    moved = np.abs(changes[model.jnt_qposadr]) / spans
    joints = np.flatnonzero(moved > 0.3 * moved.max())
    if not (len(joints) and model.jnt_limited[joints].all()):
        return False
    bodies = model.jnt_bodyid[joints]
    if all(_NAMES.search(model.joint(j).name + model.body(model.jnt_bodyid[j]).name) for j in joints):
        return True
    are_opposed = sum(sum(below(model, other)[body] for other in set(bodies)) == 1 for body in set(bodies)) > 1
    free_bodies = model.jnt_bodyid[model.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE)]
    are_legs = np.isin(free_bodies, model.body_rootid[bodies]).any()
    return bool(are_opposed and _is_light(model)[bodies].all() and not are_legs)
