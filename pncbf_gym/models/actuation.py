"""How a system's actions drive the actuators of its MuJoCo model."""

from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.arrays import Array

# These are MuJoCo's numbers for an affine bias, for an integrating activation, and for a free joint.
_AFFINE = 1
_INTEGRATOR = 1
_FREE = 0


class Actuation(NamedTuple):
    """The map from a system's controls u to MuJoCo's: `ctrl = offset + matrix @ u`, whatever the state.

    Attributes:
        model: The MjModel.
        moments: The force on each degree of freedom for a unit of each actuator's force, at the start, (nu, nv).
    """

    model: Any
    offset: Array
    matrix: Array
    moments: Array

    @property
    def position_actuators(self) -> Array:
        """Which actuators take a position for their control, (nu,)."""
        model = self.model
        has_spring = (model.actuator_biastype == _AFFINE) & (model.actuator_biasprm[:, 1] < 0)
        return np.asarray(has_spring & (model.actuator_dyntype != _INTEGRATOR))

    @property
    def strengths(self) -> Array:
        """The force for a unit of each actuator's control, or 0 where that is a position or its rate, (nu,)."""
        has_spring = (self.model.actuator_biastype == _AFFINE) & (self.model.actuator_biasprm[:, 1] != 0)
        integrates = self.model.actuator_dyntype == _INTEGRATOR
        return np.where(has_spring | integrates, 0.0, self.model.actuator_gainprm[:, 0])

    @property
    def servos(self) -> Array:
        """Which of the system's controls command positions and nothing else, (n_u,)."""
        return self._driving_only(self.position_actuators)

    @property
    def speed_servos(self) -> Array:
        """Which of the system's controls command speeds and nothing else, (n_u,)."""
        model = self.model
        has_damper = (model.actuator_biastype == _AFFINE) & (model.actuator_biasprm[:, 2] < 0)
        return self._driving_only((has_damper | (model.actuator_dyntype == _INTEGRATOR)) & ~self.position_actuators)

    def _driving_only(self, actuators: Array) -> Array:
        drives = self.matrix != 0
        return np.asarray(drives.any(axis=0) & ~drives[~actuators].any(axis=0))

    @property
    def is_floating(self) -> bool:
        """Whether a driven robot has a free base, so that it can topple whatever its joints hold."""
        model = self.model
        driven = model.body_rootid[model.dof_bodyid[self.moments.any(axis=0)]]
        floating = model.body_rootid[model.jnt_bodyid[model.jnt_type == _FREE]]
        return bool(np.isin(floating, driven).any())

    def commands_for_pose(self, n_x: int) -> tuple[Array, Array]:
        """Return the offset (n_u,) and the matrix (n_u, n_x) that give each servo its present position from a state."""
        model = self.model
        lengths = np.zeros((model.nu, n_x))
        lengths[:, model.jnt_qposadr] = self.moments[:, model.jnt_dofadr]
        gains = np.where(model.actuator_gainprm[:, 0] != 0, model.actuator_gainprm[:, 0], np.inf)
        to_action = np.linalg.pinv(self.matrix * self.position_actuators[:, None])
        offset = to_action @ (-model.actuator_biasprm[:, 0] / gains - self.offset)
        return offset, to_action @ (-model.actuator_biasprm[:, 1:2] / gains[:, None] * lengths)
