"""A backup policy that stops a MuJoCo robot as fast as its torques allow, by its inverse dynamics."""

import copy
from collections.abc import Sequence
from functools import cached_property, reduce

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.elementary import maximum, where
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.jit import entry_point, exchange, integer_record, invoke, record_of
from pncbf_gym.compiled.memory import floats, int64s, record_viewer
from pncbf_gym.compiled.mujoco_library import address_of, guard
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.tracing.opaque import OpaqueFunction
from pncbf_gym.models.actuation import Actuation
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup
from pncbf_gym.simulation.engine import thread_count

_LARGEST = 1e6  # MuJoCo is not asked about a state beyond this.
_UNEXPLAINED = 0.3  # The model's own errors leave less than this share of the forces in a step unexplained.
_CAUTION = 0.7  # This lowers the gain under a load, so that a robot with half its model's mass does not oscillate.
_FILTERS = (int(mujoco.mjtDyn.mjDYN_FILTER), int(mujoco.mjtDyn.mjDYN_FILTEREXACT))
_TABLE = integer_record("guard", "mj_inverse", "mj_mulM", "model", "nq", "nv", "slots", "n_slots")
# These are the columns of `slots`, which has a row for each thread.
_LOCK, _FAILED, _DATA, _QPOS, _QVEL, _FORCE = range(6)
_table_at = record_viewer(_TABLE)


def _inverse_dynamics(count: int, first: int, second: int, parameters: int, out: int) -> None:
    """Map rows of qpos, qvel and two accelerations to the force that gives no acceleration, and M times each."""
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
            invoke(table.guard, (table.mj_inverse, table.model, slot[_DATA], table.slots + 8 * (6 * mine + _FAILED)))
        for i in range(3 * nv):
            forces[n, i] = floats(slot[_FORCE], nv)[i] if i < nv and not slot[_FAILED] else 0.0
        if not slot[_FAILED]:
            for k in (1, 2):
                product = forces[n, k * nv :].ctypes.data
                invoke(table.mj_mulM, (table.model, slot[_DATA], product, rows[n, nq + k * nv :].ctypes.data))
    exchange(slot, _LOCK, 0)


class _InverseDynamics:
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


def _times(matrix: Array, vector: Sequence[Value] | Array) -> Array:
    """Multiply a matrix of numbers and a vector of symbols."""
    terms = [[weight * value for weight, value in zip(row, vector, strict=True) if weight] for row in matrix.tolist()]
    return np.array([sum(row, 0.0) for row in terms], object)


def _largest(values: Array, sizes: Array) -> Value:
    return reduce(maximum, [abs(value) / size for value, size in zip(values, sizes.tolist(), strict=True)])


class Brake(Backup):
    """Asks for the torque M(q) · -gain · v / dt, on top of that which bears the robot's weight and its springs.

    With a `gain` of 1 it stops in one step, if the torques suffice. Damping is allowed for, since it helps.

    The last step may show a force that the model lacks, such as a load's or a slope's. Then the policy changes its last
    action by what that left undone, which is slower but holds against any steady force.
    """

    name = "braking"
    remembers = True

    def __init__(self, system: System, actuation: Actuation, gain: float) -> None:
        super().__init__(system)
        self._actuation = actuation
        self._gain = gain
        model = actuation.model
        # A velocity servo damps its joint as friction does.
        damping = model.dof_damping - (model.actuator_biasprm[:, 2] * model.actuator_biastype) @ actuation.moments**2
        decay = np.clip(damping * model.dof_invweight0 * system.dt, 1e-6, 50.0)
        forces = actuation.moments.T * actuation.strengths
        coasting = np.exp(-decay)  # This is the share of its speed that a joint keeps over a step with no force.
        self._is_driven = forces.any(axis=1)
        self._stopping_rates = self._is_driven * coasting * decay / (1 - coasting) / system.dt
        self._damping = self._is_driven * damping
        # A joint's mean speed in a step lies this share of the way from its first speed to its last.
        self._lateness = np.clip(1 / (1 - coasting) - 1 / decay, 0.5, 1.0)
        self._to_ctrl = np.linalg.pinv(forces)
        self._to_action = np.linalg.pinv(actuation.matrix)

    @cached_property
    def _inverse(self) -> OpaqueFunction:
        model = self._actuation.model
        return OpaqueFunction(_InverseDynamics(model), np.ones(model.nq + 3 * model.nv), 3 * model.nv)

    def _controls(self, x: Sequence[Value], before: Sequence[Value]) -> list[Array]:
        """Return three vectors of MuJoCo's controls, given the state now and a step before.

        The first would hold the robot. Taking the second from it would stop the robot in a step. The third, on top of
        the first, explains the change of speed in the last step.
        """
        model = self._actuation.model
        velocities = slice(model.nq, model.nq + model.nv)
        now = np.array(x[velocities], object)
        earlier = np.array(before[velocities], object)
        to_stop = self._stopping_rates * now
        as_seen = self._is_driven / self.system.dt * (now - earlier)
        # The velocity is halved, since that is its mean over a step in which the robot stops.
        forces = np.array(self._inverse([*x[: model.nq], *now / 2, *to_stop, *as_seen]), object)
        holding, stopping, seen = np.split(forces, 3)
        seen = seen + self._damping * (earlier + self._lateness * (now - earlier))
        return [_times(self._to_ctrl, part) for part in (holding, stopping, seen)]

    def _as_action(self, ctrl: Array) -> list[Value]:
        return self.as_sent(_times(self._to_action, ctrl - self._actuation.offset).tolist())

    @cached_property
    def _holding(self) -> Program:
        return Program(lambda x, _: self._as_action(self._controls(x, x)[0]), self.system.n_x)

    def first_actions(self, x: Array) -> Array:
        return self._holding(x)

    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        actuation = self._actuation
        model = actuation.model
        n_u = self.system.n_u
        holding, stopping, seen = self._controls(x, memory[n_u:])
        # A control that acts through a lag has the force of its activation.
        lagging = np.flatnonzero(np.isin(model.actuator_dyntype, _FILTERS))
        activations = np.array([x[model.nq + model.nv + model.actuator_actadr[j]] for j in lagging], object)
        last = actuation.offset + _times(actuation.matrix, memory[:n_u])
        last[lagging] = activations

        sizes = np.where(
            actuation.strengths != 0, np.abs(actuation.matrix) @ self.system.control_radius + 1e-300, np.inf
        )
        explained = reduce(maximum, [_largest(part, sizes) for part in (last - holding, seen, stopping)])
        is_loaded = _largest(last - holding - seen, sizes) > _UNEXPLAINED * explained
        # What such a control has built up goes on acting while it dies away.
        stopping[lagging] += model.actuator_dynprm[lagging, 0] / self.system.dt * seen[lagging]
        by_model = holding - self._gain * stopping
        by_change = last - _CAUTION * self._gain * (stopping + seen)
        ctrl = np.array([where(is_loaded, *pair) for pair in zip(by_change, by_model, strict=True)], object)
        return self._as_action(ctrl)
