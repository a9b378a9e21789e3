"""Measure limits and named quantities of a MuJoCo model, in compiled code and on scratch data."""

import ctypes
import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import mujoco
import numpy as np
from mujoco import MjData, MjModel

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import entry_point, record_of
from pncbf_gym.compiled.mujoco_library import EVERYTHING, SLEEP, address_of, alarms, contact_addresses, guard
from pncbf_gym.errors import InputError
from pncbf_gym.limits.kernels import formulas, frame
from pncbf_gym.limits.kernels.distance import POLYTOPE
from pncbf_gym.limits.limit import Limit, Reading
from pncbf_gym.limits.quantities import BODY_FORCES, FORCES, POSES, SENSORS, VELOCITIES, Named
from pncbf_gym.limits.rows import Rows

# Forces are measured as a frame begins, with its controls set. Poses and speeds are measured once it has ended.
BEFORE_FRAME = 0
AFTER_FRAME = 1

_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_ALL_PASSES = (*VELOCITIES, *SENSORS, *BODY_FORCES)  # In the order in which they run.
_PASSES = {formulas.JOINTS: (), formulas.SPEED: VELOCITIES, formulas.FORCE: FORCES}  # The others need the poses.
_MOTION = sum(int(getattr(mujoco.mjtState, f"mjSTATE_{part}")) for part in ("QPOS", "QVEL", "MOCAP_POS", "MOCAP_QUAT"))
# The arrays of a model that decide what a limit covers. Sizes, ranges and poses are read afresh in every measurement.
_STRUCTURE = (
    *("geom_type", "geom_dataid", "geom_contype", "geom_conaffinity", "geom_bodyid", "site_bodyid"),
    *("flex_contype", "flex_conaffinity", "pair_geom1", "pair_geom2", "exclude_signature"),
    *("jnt_limited", "actuator_trntype", "actuator_trnid", "eq_obj1id", "eq_obj2id"),
)


class Gauge:
    """Measures some quantities of one MjModel. It owns scratch data, so one thread may use it at a time.

    Attributes:
        values: The latest measurements, in the order of the quantities. The array never moves.
        places: Where each quantity lies in `values`.
        has_forces: Whether anything is measured at BEFORE_FRAME.
        address: The address of the C function `measure(parameters, data, moment)`, which takes three int64 and needs
            no GIL. `data` is the address of an MjData of this model. If MuJoCo fails, the moment's values become NaN.
        parameters: The first argument of that function.
    """

    def __init__(self, model: MjModel, quantities: Sequence[Limit | Named]) -> None:
        self._model = model
        self._options = model.opt
        self._quantities = tuple(quantities)
        self._scratch = MjData(model)
        sizes = [1 if isinstance(each, Limit) else len(each.view(self._scratch)) for each in self._quantities]
        self.places = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self.values = np.zeros(sum(sizes))
        self._tables = np.zeros(2, frame.TABLE)
        self._lay_out_scratch()
        self._lay_out_quantities()
        self.parameters = self._tables.ctypes.data
        self.address = entry_point(frame.measure, frame.SIGNATURE).address
        self._function = _FUNCTION(self.address)

    def _lay_out_scratch(self) -> None:
        """Fill in the fields of the tables that never change."""
        model = self._model
        scratch = self._scratch
        self._memory = {
            "state": np.empty(mujoco.mj_stateSize(model, EVERYTHING)),
            "polytope": np.zeros(1, POLYTOPE),
            "wrench": np.empty(6),
            "needs_reset": np.ones(1, np.int64),
        }
        counts = alarms(scratch)
        self._tables[:] = record_of(
            frame.TABLE,
            model=model._address,
            scratch=scratch._address,
            guard=guard()[0],
            alarms=counts.ctypes.data,
            alarm_count=len(counts),
            alarm_stride=counts.strides[0],
            **contact_addresses(scratch),
            **{name: address_of(name) for name in frame.FUNCTIONS},
            **{name: getattr(model, name) for name in frame.SIZES},
            **{name: getattr(model, name).ctypes.data for name in frame.MODEL_ARRAYS},
            **{name: getattr(scratch, name).ctypes.data for name in frame.DATA_ARRAYS},
            **{name: array.ctypes.data for name, array in self._memory.items()},
        )

    def _lay_out_quantities(self) -> None:
        """Work out what each quantity covers in the model as it now is. If that raises, nothing has changed."""
        model = self._model
        maker = Rows(self._scratch)
        rows: tuple[list[Array], ...] = ([], [])
        passes: tuple[set[str], ...] = (set(), set())
        for quantity, place in zip(self._quantities, self.places, strict=True):
            if isinstance(quantity, Limit):
                cover = quantity.cover(model)
                needed = _PASSES.get(cover.formula, POSES)
                row = maker.of_limit(cover, self.values[place])
            else:
                needed = quantity.passes(model)
                row = maker.of_view(quantity.view(self._scratch), self.values[place])
            moment = BEFORE_FRAME if "mj_forward" in needed else AFTER_FRAME
            rows[moment].append(row)
            passes[moment].update(needed)

        self._maker = maker  # It owns the arrays to which the rows point.
        self._rows = [np.array(each, formulas.ROW) for each in rows]
        for table, own_rows, needs in zip(self._tables, self._rows, passes, strict=True):
            table["rows"] = own_rows.ctypes.data
            table["row_count"] = len(own_rows)
            table["passes"] = maker.keep([address_of(name) for name in _ALL_PASSES if name in needs], np.int64)
            table["pass_count"] = len(needs)
            table["state_parts"] = _MOTION if needs <= set(VELOCITIES) else EVERYTHING
        self.has_forces = bool(rows[BEFORE_FRAME])

        arrays = [*(getattr(model, name) for name in _STRUCTURE), *maker.meshes.values()]
        self._watched = [array.data for array in arrays if array.size]
        self._known = [view.tobytes() for view in self._watched]
        self._flags = self._options.disableflags

    def follow_model(self) -> None:
        """Take in any change to the model that alters what a limit covers. `address` and `parameters` stay valid."""
        # `startswith` compares with the model's own memory, and copies none of it.
        if self._flags != self._options.disableflags or not all(map(bytes.startswith, self._known, self._watched)):
            self._lay_out_quantities()
        if self._options.enableflags & SLEEP:  # Then MuJoCo places fixed bodies only when the data is reset.
            self._memory["needs_reset"][0] = 1

    def measure(self, data: MjData, moment: int) -> None:
        """Measure the quantities of one moment from Python. `data` is left as it is."""
        if data.nbuffer != self._scratch.nbuffer or moment not in (BEFORE_FRAME, AFTER_FRAME):
            raise InputError("A gauge takes an MjData of its own model, and either BEFORE_FRAME or AFTER_FRAME")
        self._function(self.parameters, data._address, moment)

    def _reading(self, limit: Limit, data: MjData) -> Reading:
        """Measure one limit with all its terms. A gauge of its own does that, so that `values` is left as it is."""
        gauge = Gauge(self._model, [limit])
        cover = limit.cover(self._model)
        moment = BEFORE_FRAME if gauge.has_forces else AFTER_FRAME
        rows = gauge._rows[moment]
        gauge.measure(data, moment)  # This tells how many contacts there are.
        terms = np.zeros(gauge._scratch.ncon if gauge.has_forces else rows["count"][0])
        rows["terms"] = terms.ctypes.data
        rows["exact_below"] = cover.numbers[0] + limit.room
        gauge.measure(data, moment)
        return Reading(gauge._scratch, cover, float(gauge.values[0]), terms)

    def describe(self, limit: Limit, data: MjData) -> str:
        """Return a few lines on what a limit covers, what it leaves out, and its value at the state in `data`."""
        reading = self._reading(limit, data)
        covered, omitted = limit.scope(self._model, reading.cover)
        lines = [f"{limit.name}: {limit.definition()}", f"covers {covered}"]
        lines += [f"leaves out {words}" for words in omitted]
        if math.isnan(reading.value):
            lines.append("has no value now, since MuJoCo fails at this state")
        else:
            lines.append(f"h is {reading.value:.3g} now: {limit.finding(reading)}")
        return "\n  ".join(lines)

    def why_broken(self, limit: Limit, data: MjData) -> str:
        """Say what breaks a limit in `data`, or comes within its `room`, and give the argument that would mend that."""
        reading = self._reading(limit, data)
        if math.isnan(reading.value):
            return f"The limit {limit.name!r} cannot be measured, since MuJoCo fails at this state."
        if reading.value <= -limit.room:
            return f"The limit {limit.name!r} holds at this state: {limit.finding(reading)}."
        verdict = "is broken" if reading.value > 0 else f"leaves the filter no room, since h is above {-limit.room:.2g}"
        return f"The limit {limit.name!r} {verdict}: {limit.finding(reading)}. {limit.remedy(reading)}."
