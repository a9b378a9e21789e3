"""Tell the bodies of a MuJoCo scene that h depends on from those that only stand by."""

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.simulated.survey import StateFunction, Survey
from pncbf_gym.simulation.template import Template

# A loose object that h knows nothing of may rock or spin for ever on its soft contacts. It must only not go far.
_BYSTANDERS_UNIT = 1000.0
_MOVES = (0.1, -0.1, 10.0, -10.0)  # In metres or radians, and the same for each second.


def physical_units(template: Template, found: Survey, h: StateFunction) -> Array:
    """Return the unit of each entry of (qpos, qvel, act): a metre or a radian, unless it is a bystander's.

    A bystander is a loose object, with no actuator, that can be moved anywhere without changing h.
    """
    layout = template.layout
    model = layout.data(template.env).model
    units = np.ones(layout.access.size)
    if layout.reports.keys or layout.reports.attributes:  # Those may tell of any body.
        return units

    def values_at(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.ravel(np.array(h(template.measured(x[None])[0]), float))

    start = found.x[0]
    usual = values_at(start)
    roots = model.body_rootid[model.jnt_bodyid]
    for joint in np.flatnonzero(model.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE)):
        is_alone = (roots == roots[joint]).sum() == 1
        entries = np.r_[model.jnt_qposadr[joint] + np.arange(7), model.nq + model.jnt_dofadr[joint] + np.arange(6)]
        moved = (start + move * (np.arange(len(start)) == entry) for entry in entries for move in _MOVES)
        if is_alone and all(np.array_equal(values_at(x), usual) for x in moved):
            units[entries] = _BYSTANDERS_UNIT
    return units
