"""The back end that calls MuJoCo's `mj_step` from kernels, on every core.

`mujoco.rollout` cannot follow a policy, and `mujoco.batch` would return to Python at every step.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import mujoco
import numba
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import call, entry_point, exchange, inner, integer_record, invoke, record_of
from pncbf_gym.compiled.memory import Record, floats, int32s, int64s, record_viewer
from pncbf_gym.compiled.mujoco_library import EVERYTHING, address_of, guard
from pncbf_gym.compiled.program import Program
from pncbf_gym.simulation.frames import (
    Frames,
    addresses_of,
    after_frame,
    before_frame,
    has_failed,
    keep_peaks,
    load,
    table_at,
)
from pncbf_gym.simulation.layout import Layout
from pncbf_gym.simulation.physics import WholeState, body_positions
from pncbf_gym.simulation.simulator import summarise

_LARGEST = 1e6  # MuJoCo is not asked to step a state beyond this.
_FUNCTIONS = ("mj_setState", "mj_resetData", "mj_kinematics", "mj_comPos", "mj_step")
_ENGINE = integer_record(
    *("guard", *_FUNCTIONS, "everything", "start", "step", "stop", "slots", "n_slots"),
    *("n_physical", "n_own", "n_u", "n_ctrl", "n_frames", "by_frame", "control", "needs_kinematics"),
    *("term_columns", "term_weights", "n_terms", "pushes", "n_seeds", "n_pushed"),
)
# A slot is one thread's MjData. `lock` must come first, and `failed` second.
_SLOT = integer_record(
    *("lock", "failed", "engine", "model", "data", "frames", "h", "n_h"),
    *("ctrl", "pushed", "xpos", "subtree_com", "n_positions", "scratch"),
)
_START = integer_record("engine", "state")
_engine_at = record_viewer(_ENGINE)
_slot_at = record_viewer(_SLOT)
_start_at = record_viewer(_START)
_STARTING = numba.int64(numba.int64, numba.int64, numba.int64)
_STOPPING = numba.void(numba.int64)


class Term(NamedTuple):
    """A number in the env's info that is `weight` times a reading, plus `rate` times its change over the step.

    The readings are the entries that a step reads, followed by the `body_positions`.
    """

    column: int
    reading: int
    weight: float
    rate: float


class Stepping(NamedTuple):
    """What an env's step does, as far as the engine repeats it.

    Attributes:
        frames: The calls of `mj_step` in one step.
        control: The program from (qpos, qvel, act) and the action to `ctrl`, in every frame. With None, the action is.
        terms: How the reports that come from the info are computed.
        pushed: The entries of `qfrc_applied`, followed by `xfrc_applied`, to which the env adds a random force.
        pushes: Those forces for each seed, (seeds, len(pushed)). A larger seed wraps round.
    """

    frames: int
    control: Program | None = None
    terms: Sequence[Term] = ()
    pushed: Sequence[int] = ()
    pushes: Array = np.empty((1, 0))


@inner
def _store(address: int, value: float) -> None:
    floats(address, 1)[0] = value


@inner
def _run(slot: Record, engine: Record, function: int, place: int) -> None:
    """Call one of MuJoCo's functions on the slot at the address `place`, unless its step has failed already."""
    if not slot.failed:
        invoke(engine.guard, (function, slot.model, slot.data, place + 8))


def _start(parameters: int, h: int, n_h: int) -> int:
    """Take a free slot, put it into a state that `WholeState` has read, and return its address."""
    start = _start_at(parameters)
    engine = _engine_at(start.engine)
    places = int64s(engine.slots, engine.n_slots)
    mine = 0
    while exchange(int64s(places[mine], 1), 0, 1):
        mine = (mine + 1) % len(places)
    slot = _slot_at(places[mine])
    slot.h = h
    slot.n_h = n_h
    for i in range(slot.n_positions):
        _store(slot.xpos + 8 * i, load(start.state + 8 * i))
        _store(slot.subtree_com + 8 * i, load(start.state + 8 * (slot.n_positions + i)))
    invoke(engine.mj_setState, (slot.model, slot.data, start.state + 16 * slot.n_positions, engine.everything))
    return places[mine]  # type: ignore[no-any-return]


def _stop(place: int) -> None:
    exchange(int64s(place, 1), 0, 0)


def _step(count: int, state: int, request: int, place: int, out: int) -> None:
    """Take one step of a slot, as `Entry.step` describes. Every step of the engine is taken here."""
    slot = _slot_at(place)
    engine = _engine_at(slot.engine)
    table = table_at(slot.frames)
    sources = int64s(table.sources, table.width)
    x = floats(state, table.width)
    u = floats(request, engine.n_u)
    ctrl = floats(slot.ctrl, engine.n_ctrl)
    scratch = floats(slot.scratch, engine.n_physical + engine.n_terms)
    physical = scratch[: engine.n_physical]
    readings = scratch[engine.n_physical :]
    columns = int64s(engine.term_columns, engine.n_terms)
    weights = floats(engine.term_weights, (engine.n_terms, 2))
    alarms = int32s(table.alarms, (table.n_alarms, table.alarm_stride))

    table.count = 0
    slot.failed = 0
    for i in range(table.n_alarms):
        alarms[i, 0] = 1
    for i in range(engine.n_own):
        _store(sources[i], x[i])
        slot.failed |= not abs(x[i]) < _LARGEST
    pushed = int64s(slot.pushed, engine.n_pushed)
    pushes = floats(engine.pushes, (engine.n_seeds, engine.n_pushed))
    for i in range(engine.n_pushed):
        _store(pushed[i], pushes[int(load(request + 8 * engine.n_u)) % engine.n_seeds if engine.n_seeds > 1 else 0, i])
    if engine.needs_kinematics:
        _run(slot, engine, engine.mj_kinematics, place)
        _run(slot, engine, engine.mj_comPos, place)
    for k in range(engine.n_terms):
        readings[k] = load(sources[columns[k]])

    for frame in range(engine.n_frames):
        if engine.control:
            for i in range(engine.n_physical):
                physical[i] = load(sources[i])
            call(engine.control, 1, physical, u, 0, ctrl)
        else:
            for j in range(engine.n_u):
                ctrl[j] = u[j]
        for j in range(engine.n_ctrl):
            slot.failed |= not abs(ctrl[j]) < _LARGEST
        if not slot.failed:
            before_frame(table)
        _run(slot, engine, engine.mj_step, place)
        slot.failed |= has_failed(table)
        if slot.failed:
            break
        if engine.by_frame or frame == engine.n_frames - 1:
            after_frame(table)

    summary = floats(out, table.width + 2 * slot.n_h)
    if slot.failed:
        invoke(engine.guard, (engine.mj_resetData, slot.model, slot.data, place + 8))
        for i in range(len(summary)):
            summary[i] = np.nan
        return
    keep_peaks(table)
    states = floats(table.rows, (table.count, table.width))
    for k in range(engine.n_terms):
        reading = states[-1, columns[k]]
        for frame in range(table.count):
            states[frame, columns[k]] = weights[k, 0] * reading + weights[k, 1] * (reading - readings[k])
    summarise(slot.h, states, summary)


def _step_from_states(count: int, first: int, second: int, parameters: int, out: int) -> None:
    """Take one step from each row, which is a state, the controls, and a seed if the engine has several."""
    engine = _engine_at(_start_at(parameters).engine)
    slot = _slot_at(int64s(engine.slots, 1)[0])
    n_x = table_at(slot.frames).width
    rows = floats(first, (count, n_x + engine.n_u + (engine.n_seeds > 1)))
    after = floats(out, (count, n_x))
    for n in range(count):
        place = invoke(engine.start, (parameters, 0, 0))
        call(engine.step, 1, rows[n], rows[n, n_x:], place, after[n])
        invoke(engine.stop, (place,))


class _Slot:
    """One thread's MjData, with the addresses through which the engine reads and writes it."""

    def __init__(self, engine: int, layout: Layout, stepping: Stepping, data: mujoco.MjData, hidden: list[int]) -> None:
        self.frames = frames = Frames(data, layout, stepping.frames + 1)
        # MuJoCo cannot read a hidden number that has no address, so such a number is only carried along.
        self._carried = np.zeros(len(layout.hidden.names))
        carried = addresses_of(self._carried)
        frames.sources[layout.access.size : layout.own] = [
            address or spare for address, spare in zip(hidden or carried, carried, strict=True)
        ]
        readings = [*frames.sources[: layout.own], *addresses_of(*body_positions(data))]
        for term in stepping.terms:
            frames.sources[term.column] = readings[term.reading]
        forces = addresses_of(data.qfrc_applied, data.xfrc_applied)
        self._pushed = np.array([forces[entry] for entry in stepping.pushed], np.int64)
        self._scratch = np.empty(layout.access.size + len(stepping.terms))
        self.record = record_of(
            _SLOT,
            engine=engine,
            model=data.model._address,
            data=data._address,
            frames=frames.table.ctypes.data,
            ctrl=data.ctrl.ctypes.data,
            pushed=self._pushed.ctypes.data,
            xpos=data.xpos.ctypes.data,
            subtree_com=data.subtree_com.ctypes.data,
            n_positions=data.xpos.size,
            scratch=self._scratch.ctypes.data,
        )


class Engine:
    """Repeats an env's step with MuJoCo alone. Each thread that uses it takes one of its MjData.

    Args:
        datas: A pair for each thread: its MjData, and the address of each hidden number, or 0 where one has none.
        from_states: Whether each step starts from a bare state, so that nothing has been computed from that yet.

    Attributes:
        operations: The rough cost of a step, in operations of a graph.
        has_history: Whether the model delays a control or a sensor, so that a step reads more than the state.
    """

    def __init__(
        self, layout: Layout, stepping: Stepping, datas: list[tuple[mujoco.MjData, list[int]]], from_states: bool
    ) -> None:
        model = datas[0][0].model
        self.width = layout.width
        self.is_light = layout.is_light
        self.has_history = bool(getattr(model, "nhistory", 0))
        self.operations = 20_000 * stepping.frames * model.nv
        self.start = entry_point(_start, _STARTING).address
        self.step = entry_point(_step).address
        self.stop = entry_point(_stop, _STOPPING).address
        self._stepping = stepping
        self._pushes = np.ascontiguousarray(stepping.pushes, float)
        self._columns = np.array([term.column for term in stepping.terms], np.int64)
        self._weights = np.array([(term.weight, term.rate) for term in stepping.terms], float)
        self._places = np.zeros(len(datas), np.int64)
        self._record = record_of(
            _ENGINE,
            guard=guard()[0],
            **{name: address_of(name) for name in _FUNCTIONS},
            everything=EVERYTHING,
            start=self.start,
            step=self.step,
            stop=self.stop,
            slots=self._places.ctypes.data,
            n_slots=len(datas),
            n_physical=layout.access.size,
            n_own=layout.own,
            n_u=len(layout.actions.low),
            n_ctrl=model.nu,
            n_frames=stepping.frames,
            by_frame=layout.by_frame,
            control=0 if stepping.control is None else stepping.control.address,
            needs_kinematics=from_states and any(term.reading >= layout.own for term in stepping.terms),
            term_columns=self._columns.ctypes.data,
            term_weights=self._weights.ctypes.data,
            n_terms=len(stepping.terms),
            pushes=self._pushes.ctypes.data,
            n_seeds=len(self._pushes),
            n_pushed=len(stepping.pushed),
        )
        self._slots = [_Slot(self._record.ctypes.data, layout, stepping, *pair) for pair in datas]
        self._places[:] = [slot.record.ctypes.data for slot in self._slots]

    @classmethod
    def of_model(cls, layout: Layout, stepping: Stepping, model: mujoco.MjModel, threads: int) -> "Engine":
        """Return an engine for rollouts on a model that nobody changes."""
        return cls(layout, stepping, [(mujoco.MjData(model), []) for _ in range(threads)], from_states=False)

    def start_record(self, state: Array) -> Array:
        """Return the parameters of `start` for rollouts from a result of `WholeState`, which is read in place."""
        return record_of(_START, engine=self._record.ctypes.data, state=state.ctypes.data)  # type: ignore[no-any-return]

    @contextmanager
    def rollout(self, start: Array) -> Iterator[int]:
        """Take a slot from Python, as a kernel does, given a `start_record`."""
        place = entry_point(_start, _STARTING).ctypes(start.ctypes.data, 0, 0)
        try:
            yield place
        finally:
            entry_point(_stop, _STOPPING).ctypes(place)

    def frames_at(self, place: int) -> Frames:
        """Return what records the MjData of the slot at the address `place`."""
        return self._slots[self._places.tolist().index(place)].frames

    def take_step(self, place: int, x: Array, u: Array) -> Array:
        """Step the slot at the address `place` from Python, and return the state after each frame."""
        after = np.empty((1, self.width))
        call(self.step, 1, np.ascontiguousarray(x, float), np.append(u, 0.0), place, after)
        frames = self.frames_at(place)
        return after if np.isnan(after).all() else frames.rows[: frames.table["count"].item()].copy()


class StatesOnEngine:
    """The engine as a program from a bare state, the controls and perhaps a seed, to the next state.

    All that the state lacks is as it is in the first MjData. The `owners` of the hidden numbers are kept alive.
    """

    def __init__(
        self, layout: Layout, stepping: Stepping, datas: list[tuple[mujoco.MjData, list[int]]], owners: object
    ) -> None:
        self._owners = owners
        self._state = WholeState(datas[0][0])()
        self._engine = Engine(layout, stepping, datas, from_states=True)
        self._start = self._engine.start_record(self._state)
        self.address = entry_point(_step_from_states).address
        self.parameters = self._start.ctypes.data
        self.operations = self._engine.operations


def thread_count() -> int:
    """Return how many threads may use an engine at once."""
    return os.cpu_count() or 1
