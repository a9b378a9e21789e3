"""Find the MjData that an env really steps, and read and write all of it that a step depends on."""

from collections.abc import Callable

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.mujoco_library import EVERYTHING, SLEEP
from pncbf_gym.compiled.tracing.reads import Path, name_of
from pncbf_gym.errors import InputError
from pncbf_gym.simulation.layers import Env, core_of
from pncbf_gym.simulation.snapshot.parts import attributes, walk


def body_positions(data: mujoco.MjData) -> tuple[Array, Array]:
    """Return flat views of the bodies' positions, and of the centre of mass of each body with its children."""
    return data.xpos.reshape(-1), data.subtree_com.reshape(-1)


class WholeState:
    """Reads all that a step depends on from one MjData. It keeps its views, since making those takes longest."""

    def __init__(self, data: mujoco.MjData) -> None:
        self.model = data.model
        self._data = data
        self._state = np.empty(mujoco.mj_stateSize(self.model, EVERYTHING))
        self._parts = (*body_positions(data), self._state)
        self._forces = (data.qfrc_applied, data.xfrc_applied)

    def __call__(self) -> Array:
        """Return the `body_positions`, followed by EVERYTHING.

        Some of Gymnasium's envs measure a speed from where the last step left the bodies.
        """
        mujoco.mj_getState(self.model, self._data, self._state, EVERYTHING)
        return np.concatenate(self._parts)

    def is_pushed(self) -> bool:
        """Return whether an outside force is applied."""
        return any(map(np.count_nonzero, self._forces))


def stored_numbers(data: mujoco.MjData) -> bytes:
    """Return what an env can keep in its MjData from step to step, unseen in the state and in the motion."""
    return b"".join(array.tobytes() for array in (data.mocap_pos, data.mocap_quat, data.userdata, data.eq_active))


def has_scenery(model: mujoco.MjModel) -> bool:
    """Return whether there is anything fixed to run into, other than a plane."""
    fixed = model.body_weldid[model.geom_bodyid] == 0
    solid = (model.geom_contype | model.geom_conaffinity) > 0
    return bool((fixed & solid & (model.geom_type != int(mujoco.mjtGeom.mjGEOM_PLANE))).any())


def may_sleep(model: mujoco.MjModel) -> bool:
    """Return whether bodies can fall asleep. Which of them sleep is no part of EVERYTHING."""
    return bool(model.opt.enableflags & SLEEP)


def find_data(env: Env, move: Callable[[], object]) -> Path | None:
    """Return the path to the MjData that runs on as the env moves, or None if the env has none.

    Any other MjData is for scratch work, such as inverse kinematics. `move` steps the env, and is called only if there
    are several.
    """
    found = {path: data for path, data in walk(attributes(core_of(env))) if isinstance(data, mujoco.MjData)}
    if len(found) > 1:
        before = {path: (data.time, data.qpos.copy()) for path, data in found.items()}
        move()
        named = getattr(core_of(env), "data", None)
        ranks = {
            path: (found[path].time > time, found[path] is named, (found[path].qpos != qpos).any())
            for path, (time, qpos) in before.items()
        }
        found = {path: found[path] for path, rank in ranks.items() if rank == max(ranks.values())}
    if len(found) > 1:
        names = " and ".join(map(name_of, found))
        raise InputError(f"The env steps both {names}", "Keep the one whose limits count as the attribute `data`.")
    return next(iter(found), None)
