"""MuJoCo's inverse dynamics as a compiled program, which any number of threads can call."""

import copy

import mujoco
import numpy as np

from pncbf_gym.compiled.jit import entry_point, exchange, integer_record, invoke, record_of
from pncbf_gym.compiled.memory import floats, int64s, record_viewer
from pncbf_gym.compiled.mujoco_library import address_of, guard
from pncbf_gym.simulation.engine import thread_count

_LARGEST = 1e6  # MuJoCo is not asked about a state beyond this.
_TABLE = integer_record("guard", "mj_inverse", "mj_mulM", "model", "nq", "nv", "slots", "n_slots")
# These are the columns of `slots`, which has a row for each thread.
_LOCK, _FAILED, _DATA, _QPOS, _QVEL, _FORCE = range(6)
_table_at = record_viewer(_TABLE)


def _inverse_dynamics(count: int, first: int, second: int, parameters: int, out: int) -> None:
    """Map rows of qpos, qvel and two accelerations to the force that gives no acceleration, and M times each.

    All three are 0 at a state that MuJoCo cannot take, which only a rollout that has already blown up reaches.
    """
    table = _table_at(parameters)
    nq = table.nq
    nv = table.nv
    rows = floats(first, (count, nq + 3 * nv))
    forces = floats(out, (count, 3 * nv))
    slots = int64s(table.slots, (table.n_slots, 6))
    mine = 0
    while exchange(slots[mine], _LOCK, 1):
        mine = (mine + 1) % table.n_slots
    slot = slots[mine]
    for n in range(count):
        slot[_FAILED] = 0
        for i in range(nq + 3 * nv):
            slot[_FAILED] |= not abs(rows[n, i]) < _LARGEST
        for i in range(nq):
            floats(slot[_QPOS], nq)[i] = rows[n, i]
        for i in range(nv):
            floats(slot[_QVEL], nv)[i] = rows[n, nq + i]
        if not slot[_FAILED]:
            invoke(table.guard, (table.mj_inverse, table.model, slot[_DATA], slot[_FAILED:].ctypes.data))
        for i in range(3 * nv):
            forces[n, i] = floats(slot[_FORCE], nv)[i] if i < nv and not slot[_FAILED] else 0.0
        if not slot[_FAILED]:
            for k in (1, 2):
                product = forces[n, k * nv :].ctypes.data
                invoke(table.mj_mulM, (table.model, slot[_DATA], product, rows[n, nq + k * nv :].ctypes.data))
    exchange(slot, _LOCK, 0)


class InverseDynamics:
    """`mj_inverse` as a program, on a copy of a model that has no contacts, constraints or damping."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self._model = model = copy.copy(model)
        flags = mujoco.mjtDisableBit
        model.opt.disableflags |= int(flags.mjDSBL_CONSTRAINT) | int(flags.mjDSBL_CONTACT) | int(flags.mjDSBL_SENSOR)
        model.opt.enableflags = 0
        model.dof_damping[:] = 0.0
        self._datas = [mujoco.MjData(model) for _ in range(1 + thread_count())]
        self._slots = np.zeros((len(self._datas), 6), np.int64)
        for slot, data in zip(self._slots, self._datas, strict=True):
            arrays = (data.qpos, data.qvel, data.qfrc_inverse)
            slot[_DATA:] = [data._address, *(array.ctypes.data for array in arrays)]
        self._table = record_of(
            _TABLE,
            guard=guard()[0],
            mj_inverse=address_of("mj_inverse"),
            mj_mulM=address_of("mj_mulM"),
            model=model._address,
            nq=model.nq,
            nv=model.nv,
            slots=self._slots.ctypes.data,
            n_slots=len(self._slots),
        )
        self.address = entry_point(_inverse_dynamics).address
        self.parameters = self._table.ctypes.data
        self.operations = 5_000 * model.nv
