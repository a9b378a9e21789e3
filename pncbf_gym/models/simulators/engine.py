"""What a MuJoCo env keeps besides its state, and how a step that went wrong shows."""

from typing import Any

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.simulators.parts import Path, follow

# All that a step reads: applied forces, mocap poses, active constraints and user data too.
EVERYTHING = int(mujoco.mjtState.mjSTATE_INTEGRATION)


def alarms(data: Any) -> Array:
    """MuJoCo's counts of a full arena and of numbers that have blown up, after which it restarts the simulation.

    It writes a warning to MUJOCO_LOG.TXT only if the count was 0. So they are set to 1, and any other is a failure.
    """
    return np.asarray(data.warning.number[int(mujoco.mjtWarning.mjWARN_CONTACTFULL) :])


class Engine:
    """Puts the simulation of any copy of `env` back as that of `env` now is.

    Attributes:
        start: That, in MuJoCo's order of EVERYTHING.
    """

    __slots__ = ("_path", "start")

    def __init__(self, env: Any, path: Path) -> None:
        self._path, data = path, follow(env.get_wrapper_attr, path)
        # The solver's first guess moves a step by about its tolerance. Without one, a step depends on the state alone.
        data.qacc_warmstart = 0.0
        self.start = np.empty(mujoco.mj_stateSize(data.model, EVERYTHING))
        mujoco.mj_getState(data.model, data, self.start, EVERYTHING)

    def data(self, env: Any) -> Any:
        return follow(env.get_wrapper_attr, self._path)

    def rewind(self, env: Any) -> None:
        mujoco.mj_setState((data := self.data(env)).model, data, self.start, EVERYTHING)

    def arm(self, env: Any) -> None:
        self.data(env).warning.number[:] = 1

    def has_failed(self, env: Any) -> bool:
        return bool((alarms(self.data(env)) != 1).any())

    def recovers(self, env: Any, error: Exception) -> bool:
        """Whether the error is MuJoCo's own, or the env's answer to one. It leaves a stack in use, which is cleared."""
        failed = isinstance(error, mujoco.FatalError) or self.has_failed(env)
        mujoco.mj_resetData((data := self.data(env)).model, data)
        return failed
