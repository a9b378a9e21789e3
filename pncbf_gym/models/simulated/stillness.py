"""Work out what counts as still in a MuJoCo scene. Its soft contacts never quite come to rest."""

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.limits.limit import below
from pncbf_gym.models.aliases import StateFunction
from pncbf_gym.models.constraints import h_at
from pncbf_gym.models.model import Stillness
from pncbf_gym.models.simulated.survey import Survey
from pncbf_gym.simulation.template import Template

# The unit of a position is a metre or a radian. That of a velocity is larger, since the position shows the motion too.
_VELOCITY_UNIT = 10.0
# The feet of a robot that stands go on slipping by some millimetres, for hundreds of steps.
_WALKERS_UNIT = 30.0
# A loose object that h knows nothing of may rock or spin for ever. It must only not go far.
_BYSTANDERS_UNIT = 1000.0
_FINGERS_UNIT = 1000.0  # A gripper's fingers creep too. They have stops, and cannot go far.
_FINGERS_SHARE = 0.1  # A finger has at most this share of its robot's mass.
_MOVES = (0.1, -0.1, 10.0, -10.0)  # In metres or radians, and the same for each second.


def _joints(model: mujoco.MjModel) -> Array:
    """Return the joint that each entry of (qpos, qvel) belongs to."""
    of_positions = np.searchsorted(model.jnt_qposadr, np.arange(model.nq), side="right") - 1
    return np.concatenate([of_positions, model.dof_jntid])


def _finger_joints(model: mujoco.MjModel) -> Array:
    """Return which joints lie in light branches, side by side at the end of a chain of joints, and have stops."""
    found = np.zeros(model.njnt, bool)
    is_light = model.body_subtreemass < _FINGERS_SHARE * model.body_subtreemass[model.body_rootid]
    for palm in np.flatnonzero(is_light & (model.body_weldid != 0)):
        children = np.flatnonzero(model.body_parentid == palm)
        branches = [below(model, int(child))[model.jnt_bodyid] & (model.jnt_limited > 0) for child in children]
        if sum(branch.any() for branch in branches) > 1:
            found |= np.any(branches, axis=0)
    return found


def _is_walker(model: mujoco.MjModel, root: int) -> bool:
    """Return whether the tree of a free body has a joint that an actuator drives."""
    on_joints = model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_JOINT)
    joints = model.actuator_trnid[on_joints, 0]
    hinges = joints[model.jnt_type[joints] != int(mujoco.mjtJoint.mjJNT_FREE)]
    return root in model.body_rootid[model.jnt_bodyid[hinges]]


def _is_bystander(template: Template, start: Array, h: StateFunction, entries: Array) -> bool:
    """Return whether the `entries` are those of a single free body, which can be moved anywhere without changing h."""
    reports = template.layout.reports
    if len(entries) > 7 + 6 or reports.keys or reports.attributes:  # Those reports may tell of any body.
        return False

    def values_at(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return h_at(h, template.measured(x[None])[0])

    usual = values_at(start)
    moved = (start + move * (np.arange(len(start)) == entry) for entry in entries for move in _MOVES)
    return all(np.array_equal(values_at(x), usual) for x in moved)


def stillness_of(template: Template, found: Survey, h: StateFunction, scale: Array) -> Stillness:
    """Return the stillness of a state that begins with (qpos, qvel, act). `scale` is the size of each entry's box."""
    layout = template.layout
    model = layout.data(template.env).model
    units = scale.copy()
    units[: layout.access.size] = 1.0
    units[model.nq : model.nq + model.nv] = _VELOCITY_UNIT
    joints = _joints(model)
    units[: len(joints)][_finger_joints(model)[joints]] *= _FINGERS_UNIT
    roots = model.body_rootid[model.jnt_bodyid[joints]]
    groups = np.arange(len(roots))
    for root in model.jnt_bodyid[model.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE)]:
        entries = np.flatnonzero(roots == root)
        if _is_walker(model, root):
            units[entries] *= _WALKERS_UNIT
            groups[entries] = entries[0]
        elif _is_bystander(template, found.x[0], h, entries):
            units[entries[:3]] = _BYSTANDERS_UNIT
            units[entries[3:]] = np.inf
    return Stillness(units, groups)
