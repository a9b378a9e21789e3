"""Work out what counts as still in a MuJoCo scene. Its soft contacts never quite come to rest."""

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.aliases import StateFunction
from pncbf_gym.models.constraints import h_at
from pncbf_gym.models.model import RESTLESS, Stillness
from pncbf_gym.models.simulated.fingers import finger_joints
from pncbf_gym.models.simulated.survey import Survey
from pncbf_gym.simulation.template import Template

# The unit of a position is a metre or a radian. That of a velocity is larger, since the position shows the motion too.
_VELOCITY_UNIT = 10.0
# The feet of a robot that stands go on slipping by some millimetres, for hundreds of steps.
_WALKERS_UNIT = 30.0
_FINGERS_UNIT = 0.2  # A gripper's fingers creep too, but must not open so far that they drop what they hold.
_MOVES = (0.1, -0.1, 10.0, -10.0)  # In metres or radians, and the same for each second.


def _joints(model: mujoco.MjModel) -> Array:
    """Return the joint that each entry of (qpos, qvel) belongs to."""
    of_positions = np.searchsorted(model.jnt_qposadr, np.arange(model.nq), side="right") - 1
    return np.concatenate([of_positions, model.dof_jntid])


def _is_driven(model: mujoco.MjModel, root: int) -> bool:
    """Return whether a kinematic tree has a joint that an actuator drives."""
    on_joints = model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_JOINT)
    joints = model.actuator_trnid[on_joints, 0]
    hinges = joints[model.jnt_type[joints] != int(mujoco.mjtJoint.mjJNT_FREE)]
    return root in model.body_rootid[model.jnt_bodyid[hinges]]


def _is_bystander(template: Template, start: Array, h: StateFunction, entries: Array) -> bool:
    """Return whether the `entries` of the state can be moved anywhere without changing h."""
    reports = template.layout.reports
    if reports.keys or reports.attributes:  # Those reports may tell of any body.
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
    roots = model.body_rootid[model.jnt_bodyid[joints]]
    groups = np.arange(len(roots))
    fingers = np.flatnonzero(finger_joints(model)[joints])
    units[fingers] *= _FINGERS_UNIT
    groups[fingers] = RESTLESS
    loose = []
    for root in model.jnt_bodyid[model.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE)]:
        entries = np.flatnonzero(roots == root)
        if _is_driven(model, root):
            units[entries] *= _WALKERS_UNIT
            groups[entries] = entries[0]
        elif len(entries) == 7 + 6:
            loose.append(entries)
    # A loose object may rock in its place for ever. That is passed over only if h depends on nothing undriven.
    passive = np.flatnonzero([not _is_driven(model, root) for root in roots])
    if loose and _is_bystander(template, found.x[0], h, passive):
        for entries in loose:
            groups[entries] = RESTLESS
            units[entries[entries >= model.nq]] = np.inf
    return Stillness(units, groups)
