"""Measure one frame: copy its state into scratch data, run MuJoCo's passes there, and evaluate each quantity."""

import math

import numba

from pncbf_gym.compiled.jit import inner, integer_record, invoke
from pncbf_gym.compiled.memory import Record
from pncbf_gym.limits.kernels.formulas import COPY, evaluate, row_at
from pncbf_gym.limits.kernels.vectors import addresses, doubles, integers, record_reader

SIGNATURE = numba.types.void(numba.types.int64, numba.types.int64, numba.types.int64)
_LARGEST = 1e10  # MuJoCo's own bound on a position or a velocity.

# The names under which MuJoCo has these functions, and these arrays of a model and of the scratch data.
FUNCTIONS = ("mj_getState", "mj_setState", "mj_resetData", "mj_kinematics", "mj_contactForce")
MODEL_ARRAYS = ("body_rootid", "jnt_type", "jnt_qposadr", "jnt_range")
DATA_ARRAYS = ("qpos", "qvel", "mocap_pos", "mocap_quat", "cvel", "subtree_com")
SIZES = ("nq", "nv", "nmocap", "ngeom")
# All that is needed at one moment of a frame. A gauge has a table for each moment.
TABLE = integer_record(
    *FUNCTIONS,
    *MODEL_ARRAYS,
    *DATA_ARRAYS,
    *SIZES,
    *("model", "scratch", "guard"),
    *("state", "state_parts"),  # Room for a state, and MuJoCo's bits for the parts of it that are copied.
    *("passes", "pass_count", "rows", "row_count"),
    *("ncon", "contact_geom", "contact_flex", "contact_stride"),
    *("alarms", "alarm_count", "alarm_stride"),
    *("polytope", "wrench"),  # Room to work in.
    "needs_reset",  # The address of a flag, which is set if the scratch data is stale or MuJoCo has failed on it.
)
_table_at = record_reader(TABLE)


@inner
def _reset(table: Record) -> None:
    """Clear the scratch data. Bodies that start asleep are woken by a velocity, since a pass would skip them."""
    invoke(table.guard, (table.mj_resetData, table.model, table.scratch, table.needs_reset))
    for i in range(table.nv):
        doubles(table.qvel)[i] = 1.0
    invoke(table.guard, (table.mj_kinematics, table.model, table.scratch, table.needs_reset))
    # MuJoCo prints a warning, and writes it to a file, only if its count was 0.
    for i in range(table.alarm_count):
        integers(table.alarms + i * table.alarm_stride)[0] = 1


@inner
def _are_in_bounds(address: int, count: int) -> bool:
    fine = True
    for i in range(count):
        fine &= abs(doubles(address)[i]) < _LARGEST
    return fine


def measure(parameters: int, data: int, moment: int) -> None:
    """Measure the quantities of one moment from the MjData at `data`. They are NaN if MuJoCo fails."""
    table = _table_at(parameters, moment)
    if not table.row_count:
        return
    failed = integers(table.needs_reset)
    if failed[0]:
        failed[0] = 0
        _reset(table)

    invoke(table.mj_getState, (table.model, data, table.state, table.state_parts))
    invoke(table.mj_setState, (table.model, table.scratch, table.state, table.state_parts))
    for address, count in (
        (table.qpos, table.nq),
        (table.qvel, table.nv),
        (table.mocap_pos, 3 * table.nmocap),
        (table.mocap_quat, 4 * table.nmocap),
    ):
        if not _are_in_bounds(address, count):
            failed[0] = 1
    for i in range(table.pass_count):
        if not failed[0]:
            invoke(table.guard, (addresses(table.passes)[i], table.model, table.scratch, table.needs_reset))
    for i in range(table.alarm_count):
        if integers(table.alarms + i * table.alarm_stride)[0] != 1:
            failed[0] = 1

    for index in range(table.row_count):
        row = row_at(table.rows, index)
        if failed[0]:
            for i in range(row.count if row.formula == COPY else 1):
                doubles(row.out)[i] = math.nan
        else:
            evaluate(table, row)
