"""Record the system's state after each frame of MuJoCo's physics. Both back ends, and real steps, use this code."""

from collections.abc import Sequence

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import hot_kernel, inner, integer_record, invoke, record_of
from pncbf_gym.compiled.memory import Record, floats, int32s, int64s, record_viewer
from pncbf_gym.compiled.mujoco_library import alarms
from pncbf_gym.limits.gauge import AFTER_FRAME, BEFORE_FRAME, Gauge
from pncbf_gym.limits.limit import Limit
from pncbf_gym.simulation.layout import Layout
from pncbf_gym.simulation.physics import WholeState

# `sources` has the address of each entry of the state. `peaks` lists the entries that are limits.
TABLE = integer_record(
    *("data", "measure", "gauge", "has_forces", "sources", "width", "rows", "count"),
    *("peaks", "n_peaks", "alarms", "n_alarms", "alarm_stride"),
)
table_at = record_viewer(TABLE)


def addresses_of(*views: Array) -> list[int]:
    """Return the address of every entry of some flat or contiguous arrays."""
    return [view.ctypes.data + view.strides[-1] * i for view in views for i in range(view.size)]


@inner
def load(address: int) -> float:
    """Read the float64 at an address."""
    return floats(address, 1)[0]  # type: ignore[no-any-return]


@inner
def before_frame(table: Record) -> None:
    """Measure the forces of the frame that is about to run."""
    if table.has_forces:
        invoke(table.measure, (table.gauge, table.data, BEFORE_FRAME))


@inner
def after_frame(table: Record) -> None:
    """Append the present state to the rows."""
    if table.measure:
        invoke(table.measure, (table.gauge, table.data, AFTER_FRAME))
    sources = int64s(table.sources, table.width)
    rows = floats(table.rows, (table.count + 1, table.width))
    for i in range(table.width):
        rows[table.count, i] = load(sources[i])
    table.count += 1


@inner
def keep_peaks(table: Record) -> None:
    """Give each limit its highest value of the step in the last row, so that the next state tells of all frames."""
    rows = floats(table.rows, (table.count, table.width))
    for column in int64s(table.peaks, table.n_peaks):
        for frame in range(table.count - 1):
            rows[-1, column] = np.maximum(rows[-1, column], rows[frame, column])


@inner
def has_failed(table: Record) -> bool:
    """Return whether MuJoCo has raised an alarm since the counts were set to 1."""
    counts = int32s(table.alarms, (table.n_alarms, table.alarm_stride))
    failed = False
    for i in range(table.n_alarms):
        failed |= counts[i, 0] != 1
    return failed


@hot_kernel
def _before_frame(tables: Array) -> None:
    before_frame(tables[0])


@hot_kernel
def _after_frame(tables: Array) -> None:
    after_frame(tables[0])


@hot_kernel
def _end_step(tables: Array) -> bool:
    table = tables[0]
    if not table.count:
        before_frame(table)
    after_frame(table)  # The env may have moved something after its last frame.
    keep_peaks(table)
    table.count = 0
    return has_failed(table)


class Frames:
    """The states of one MjData after each frame of a step. Entries that MuJoCo does not hold are left at 0.

    Attributes:
        sources: The address from which each entry of the state is read. The owner may point one elsewhere.
        rows: The states. The array is replaced when it is full.
        count: How many rows the present step has filled.
        table: The record through which kernels reach the sources, the rows and the count.
    """

    def __init__(self, data: mujoco.MjData, layout: Layout, capacity: int = 32) -> None:
        self.data = data
        self.whole_state = WholeState(data)
        self._zero = np.zeros(1)
        self.sources = np.full(layout.width, self._zero.ctypes.data)
        if layout.access.is_physics:
            self.sources[: layout.access.size] = addresses_of(data.qpos, data.qvel, data.act)
        self._peaks = np.array(
            [layout.columns(source).start for source in layout.reports.measured if isinstance(source, Limit)], np.int64
        )
        counts = alarms(data)
        self.table = record_of(
            TABLE,
            data=data._address,
            sources=self.sources.ctypes.data,
            width=layout.width,
            peaks=self._peaks.ctypes.data,
            n_peaks=len(self._peaks),
            alarms=counts.ctypes.data,
            n_alarms=len(counts),
            alarm_stride=counts.strides[0] // counts.itemsize,
        )
        self.gauge = self._attach_gauge(layout, layout.reports.measured)
        self.has_forces = self.gauge is not None and self.gauge.has_forces
        self.rows = np.empty((0, layout.width))
        self._make_room(capacity)
        self.count = 0

    def _attach_gauge(self, layout: Layout, quantities: Sequence) -> Gauge | None:
        if not quantities:
            return None
        gauge = Gauge(self.data.model, quantities)
        for quantity, place in zip(quantities, gauge.places, strict=True):
            self.sources[layout.columns(quantity)] = addresses_of(gauge.values[place])
        self.table["measure"] = gauge.address
        self.table["gauge"] = gauge.parameters
        self.table["has_forces"] = gauge.has_forces
        return gauge

    def _make_room(self, more: int) -> None:
        self.rows = np.pad(self.rows, [(0, more), (0, 0)])
        self.table["rows"] = self.rows.ctypes.data
        self._last_row = len(self.rows) - 1

    def restart(self) -> None:
        """Forget any step that was cut short, and take in changes to the model."""
        self.table["count"] = self.count = 0
        if self.gauge is not None:
            self.gauge.follow_model()

    def go_on_from(self, other: "Frames") -> None:
        """Take over the rows of the present step, which began on another MjData."""
        self.restart()
        self._make_room(other.count)
        self.rows[: other.count] = other.rows[: other.count]
        self.table["count"] = self.count = other.count

    def before_frame(self) -> None:
        """Measure the forces of the frame that is about to run."""
        _before_frame(self.table)

    def after_frame(self) -> None:
        """Record the present state."""
        _after_frame(self.table)
        self.count += 1
        if self.count == self._last_row:
            self._make_room(self.count)

    def end_step(self) -> Array:
        """Record the present state as the last of a step, and return the step's rows, which the next overwrites.

        This also sets `has_failed`, which means something if the MjData's alarms were set to 1.
        """
        if self.gauge is not None:  # The step may have changed what a limit covers.
            self.gauge.follow_model()
        self.has_failed = _end_step(self.table)
        rows = self.rows[: self.count + 1]
        self.count = 0
        return rows
