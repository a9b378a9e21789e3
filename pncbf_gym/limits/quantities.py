"""What h can ask of a MuJoCo model by name, besides a limit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.limits.names import find, label
from pncbf_gym.limits.parts import colliding

if TYPE_CHECKING:
    from mujoco import MjData, MjModel

POSES = ("mj_kinematics",)
VELOCITIES = (*POSES, "mj_comPos", "mj_comVel")
SENSORS = ("mj_fwdPosition", "mj_sensorPos", "mj_fwdVelocity", "mj_sensorVel")
FORCES = ("mj_forward",)
BODY_FORCES = (*FORCES, "mj_rnePostConstraint")


@dataclass(frozen=True)
class Named:
    """What `info.KIND(name)` gives. The kind is "body", "site", "geom", "sensor" or "contact_force"."""

    kind: str
    name: str

    def __post_init__(self) -> None:
        require_choice("kind of quantity", self.kind, ("body", "site", "geom", "sensor", "contact_force"))
        if not isinstance(self.name, str):
            raise InputError(f"h reads info.{self.kind}({self.name!r})", "Pass one name from the MuJoCo model.")

    def definition(self) -> str:
        """Return the call that reads this quantity, as text."""
        return f"info.{self.kind}({self.name!r})"

    def _number(self, model: MjModel) -> int:
        return find(model, self.name, "body" if self.kind == "contact_force" else self.kind).number

    def view(self, data: MjData) -> Array:
        """Return the memory in which an MjData keeps this quantity."""
        number = self._number(data.model)
        if self.kind == "contact_force":
            return np.asarray(data.cfrc_ext[number, 3:])
        found = getattr(data, self.kind)(number)
        return np.asarray(found.data if self.kind == "sensor" else found.xpos)

    def passes(self, model: MjModel) -> tuple[str, ...]:
        """Return the functions of MuJoCo that compute this quantity. It raises if they would leave any of it out."""
        import mujoco

        if self.kind == "contact_force":
            if len(flexes := np.flatnonzero(colliding(model)[model.ngeom :])):
                cause = f"info.contact_force would miss the contacts of the flex {label(model, 'flex', flexes[0])!r}"
                raise InputError(cause, f"Use limits.Force({self.name!r}, limit), which counts them.")
            return BODY_FORCES
        if self.kind != "sensor":
            return POSES
        if model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_SENSOR):
            cause = f"h reads the sensor {self.name!r}, and the model has sensors disabled"
            raise InputError(cause, 'Remove sensor="disable" from its flags.')
        if model.sensor_needstage[self._number(model)] == int(mujoco.mjtStage.mjSTAGE_ACC):
            return FORCES
        return SENSORS
