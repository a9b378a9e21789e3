"""MuJoCo's `mj_step`, called from kernels.

That takes about half the time of an env's own step, and runs on every core. `mujoco.rollout` cannot follow a policy,
and `mujoco.batch` would return to Python at every step.
"""

import os
from functools import cache
from typing import Any

import numba
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import call, entry_point, exchange, invoke, pointer
from pncbf_gym.compiled.mujoco_library import address_of, guard
from pncbf_gym.models.simulators.engine import EVERYTHING, alarms, bodies, resume, state_of
from pncbf_gym.models.simulators.reports import INFO, view_in
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey
from pncbf_gym.simulation.layers import core_of
from pncbf_gym.simulation.snapshot import Copy
from pncbf_gym.simulation.snapshot.bindings import CALLBACK
from pncbf_gym.simulation.snapshot.parts import reached

# The entries of the table that `_step_rows` gets: the addresses of code, those of data, and sizes. With no _START, a
# step goes on from the last. With an _H, its highest values in any frame are left at _BETWEEN.
_GUARD, _SET, _RESET, _H, _CALLS, _START, _SLOTS, _TERMS, _PUSHES, _BETWEEN = range(10)
_N_X, _OWN, _N_U, _N_H, _N_PUSHES, _DICE, _N_FIRST, _N_CALLS, _FRAMES = range(10, 19)
_ALARMS, _STRIDE, _THREADS, _EVERYTHING, _HEAD = range(19, 24)
# Each thread takes a row of `slots`. After these come the addresses of each state, control and push in its own copy.
_LOCK, _MODEL, _DATA, _COUNTS, _FAILED, _PLACES = range(6)
_RECORDED_DICE = 2**15  # A random push is one of so many that the env itself has drawn.
_FITTED_STEPS = 512  # In which a report must be what it is taken for.
_LARGEST = 1e6  # MuJoCo is not asked to step a state beyond this.


def _step_rows(count: int, first: Any, second: Any, parameters: Any, out: Any) -> None:
    table = numba.carray(parameters, _HEAD, np.int64)
    n_x, own, n_u, n_pushes, guarded = table[_N_X], table[_OWN], table[_N_U], table[_N_PUSHES], table[_GUARD]
    # A program hands on the state and the control in one row, and a rollout in two.
    rows = numba.carray(first, (count, n_x + (n_u + (table[_DICE] > 1) if table[_START] else 0)))
    u, after = rows[:, n_x:] if table[_START] else numba.carray(second, (count, n_u)), numba.carray(out, (count, n_x))
    slots = numba.carray(pointer(table[_SLOTS]), (table[_THREADS], _PLACES + n_x + n_u + n_pushes), np.int64)
    pushes = numba.carray(pointer(table[_PUSHES]), (table[_DICE], n_pushes), np.float64)
    between = numba.carray(pointer(table[_BETWEEN]), (2, table[_N_H]), np.float64)
    terms, mine = numba.carray(pointer(table[_TERMS]), (n_x, 2), np.float64), 0
    calls = numba.carray(pointer(table[_CALLS]), table[_N_CALLS], np.int64)
    while exchange(slots[mine], _LOCK, 1):
        mine = (mine + 1) % len(slots)
    slot = slots[mine]
    model, data, flag = slot[_MODEL], slot[_DATA], slot[_FAILED:].ctypes.data
    counts = numba.carray(pointer(slot[_COUNTS]), table[_ALARMS] * table[_STRIDE], np.int32)[:: table[_STRIDE]]
    for n in range(count):
        if table[_START]:
            invoke(table[_SET], (model, data, table[_START], table[_EVERYTHING]))
        counts[:], slot[_FAILED] = 1, 0
        for i in range(n_x + n_u):
            if i < own or i >= n_x:
                value = rows[n, i] if i < n_x else u[n, i - n_x]
                numba.carray(pointer(slot[_PLACES + i]), 1, np.float64)[0] = value
                slot[_FAILED] |= not abs(value) < _LARGEST
        for i in range(n_pushes):
            push = pushes[int(rows[n, -1]) % len(pushes) if len(pushes) > 1 else 0, i]
            numba.carray(pointer(slot[_PLACES + n_x + n_u + i]), 1, np.float64)[0] = push
        for frame in range(-1, table[_FRAMES]):  # The first calls only compute how things are before the step.
            for k in range(0 if frame < 0 else table[_N_FIRST], table[_N_FIRST] if frame < 0 else len(calls)):
                if not slot[_FAILED]:
                    invoke(guarded, (calls[k], model, data, flag))
                    slot[_FAILED] |= counts.min() != 1 or counts.max() != 1
            for i in range(n_x if frame < 0 or table[_H] else 0):
                after[n, i] = numba.carray(pointer(slot[_PLACES + i]), 1, np.float64)[0]
            if frame >= 0 and table[_H]:
                call(table[_H], 1, after[n], after[n], 0, between[1])
                for i in range(between.shape[1]):
                    if frame == 0 or not between[1, i] <= between[0, i]:
                        between[0, i] = between[1, i] if between[1, i] < np.inf else np.inf
        for i in range(n_x):
            value = numba.carray(pointer(slot[_PLACES + i]), 1, np.float64)[0]
            value = terms[i, 0] * value + terms[i, 1] * (value - after[n, i] if terms[i, 1] else 0.0)
            after[n, i] = np.nan if slot[_FAILED] else value
        if slot[_FAILED]:
            invoke(guarded, (table[_RESET], model, data, flag))
    exchange(slot, _LOCK, 0)


@cache
def _entry() -> Any:
    return entry_point(_step_rows)


def _readings(simulator: Simulator, found: Survey) -> tuple[Array, Array, Array]:
    """For some steps: the state and then `bodies`, before and after; and the whole state that was reached."""
    assert simulator.engine is not None
    env, own, rows = simulator.stepped.env, simulator.own, []
    data = simulator.engine.data(env)
    for row in np.linspace(0, len(found.x) - 1, min(_FITTED_STEPS, len(found.x))).astype(int):
        result = simulator.step(x := found.x[row], found.u[row])
        after = np.concatenate([result[:own], *bodies(data)])
        simulator.access.restore(env, x)
        rows.append((np.concatenate([x[:own], *bodies(data)]), after, result))
    return tuple(map(np.array, zip(*rows, strict=True)))  # type: ignore[return-value]


def _term_of(before: Array, after: Array, report: Array) -> tuple[tuple[float, float], int]:
    """Most reports in an info are one of the `_readings`, or its change over the step: a weight on each, and which."""
    if not np.ptp(report):
        raise ValueError("what was constant in a survey is not known to be constant")
    terms = np.stack([after, after - before], axis=2).reshape(len(report), -1)
    factors = terms.T @ report / np.maximum((terms**2).sum(axis=0), 1e-300)
    fits = np.abs(terms * factors - report[:, None]).max(axis=0) <= 1e-6 * np.abs(report).max()
    if not fits[first := int(fits.argmax())]:
        raise ValueError("a report is more than a position or its rate")
    return (0.0, factors[first]) if first % 2 else (factors[first], 0.0), first // 2


def _addresses(*views: Array) -> list[int]:
    return [view.ctypes.data + view.strides[-1] * i for view in views for i in range(view.size)]


def _pushes(simulator: Simulator, found: Survey, dice: Any) -> Array:
    """The forces that the env has applied, in a step with each of the dice."""
    assert simulator.engine is not None
    data, rows = simulator.engine.data(simulator.stepped.env), []
    for die in dice:
        simulator.step(found.x[0], found.u[0], die=die)
        rows.append(np.append(data.qfrc_applied, data.xfrc_applied))
    return np.array(rows)


class PhysicsStep:
    """The step of a MuJoCo env that only sets the controls, and perhaps a random force. The caller must check that.

    With `takes_die`, the control is followed by one.
    """

    def __init__(self, simulator: Simulator, found: Survey, takes_die: bool) -> None:
        engine, own, reports, size = simulator.engine, simulator.own, simulator.reports, len(simulator.names)
        assert engine is not None
        self._simulator, self._engine, self._kept, copy = simulator, engine, list[Any](), Copy(simulator.template)
        if (model := (data := engine.data(copy.env)).model).nu != found.u.shape[1]:
            raise ValueError("the env's actions are not its model's controls")
        bound = zip(simulator.template.bindings, copy.values, strict=True)
        if any(binding.kind == CALLBACK and value is not None for binding, value in bound):
            raise ValueError("its callbacks are in place only while a copy is in use")
        self._terms, self._sources = np.tile([1.0, 0.0], (size, 1)), dict[int, int]()
        if entries := [own + place.start for (kind, _), place in reports.places.items() if kind == INFO]:
            before, after, results = _readings(simulator, found)
            for entry in entries:
                self._terms[entry], self._sources[entry] = _term_of(before, after, results[:, entry])
        random = simulator.draws or simulator.draws_globals
        self._pushed = np.flatnonzero(np.ptp(_pushes(simulator, found, range(1 + 256 * random)), axis=0))
        if takes_die and not len(self._pushed):
            raise ValueError("what is random is no force")
        dice = range(_RECORDED_DICE) if takes_die else [simulator.typical]
        self.start, self._pushes = (
            state_of(data),
            np.ascontiguousarray(_pushes(simulator, found, dice)[:, self._pushed]),
        )
        self._slots = np.array([self.new_slot()[1] for _ in range(1 + (os.cpu_count() or 1))], np.int64)
        counts, core = alarms(data), core_of(copy.env)
        frames = getattr(core, "frame_skip", None) or round(getattr(core, "dt", 0) / model.opt.timestep) or 1
        first = ["mj_kinematics", "mj_comPos"] * any(source >= own for source in self._sources.values())
        names = [*first, "mj_step", *["mj_rnePostConstraint"] * reports.has_forces]
        self._calls = np.array(list(map(address_of, names)), np.int64)
        code = guard()[0], address_of("mj_setState"), address_of("mj_resetData"), 0
        arrays = (array.ctypes.data for array in (self._calls, self.start, self._slots, self._terms, self._pushes))
        sizes = size, own, model.nu, 0, len(self._pushed), len(dice), len(first), len(names), frames
        rest = len(counts), counts.strides[0] // 4, len(self._slots), EVERYTHING
        self.table = np.array([*code, *arrays, 0, *sizes, *rest], np.int64)
        self.address, self.parameters = _entry().address, self.table.ctypes.data
        self.operations = 20_000 * frames * model.nv

    def new_slot(self) -> tuple[Any, list[int]]:
        """The MjData of a new copy, and its row of `slots`."""
        env, spare = Copy(self._simulator.template).env, np.zeros(self._simulator.own)
        self._kept.append((env, spare, data := self._engine.data(env)))
        places = _addresses(data.qpos, data.qvel, data.act)
        for path, entries in self._simulator.hidden:  # MuJoCo cannot read a number of Python's, which is only carried.
            array = reached(env.get_wrapper_attr, path)
            direct = isinstance(array, np.ndarray) and array.dtype == float and array.flags.c_contiguous
            addresses = _addresses(array if direct else spare[len(places) :])
            places += [addresses[i] for i in entries] if direct else addresses[: len(entries)]
        readable = [*places, *_addresses(*bodies(data))]
        for source in self._simulator.reports.places:
            places += [readable[self._sources[len(places)]]] if source[0] == INFO else _addresses(view_in(data, source))
        places += [*_addresses(data.ctrl), *np.array(_addresses(data.qfrc_applied, data.xfrc_applied))[self._pushed]]
        return data, [0, data.model._address, data._address, alarms(data).ctypes.data, 0, *places]


class PhysicsRun:
    """One rollout of a `PhysicsStep`, each step of which goes on from the last, bit for bit as the env's would.

    Attributes:
        between: The highest h in any frame of the last step, (n_h,), if `begin` was given one.
    """

    def __init__(self, step: PhysicsStep, n_h: int) -> None:
        (self._data, slot), self._table, self._h = step.new_slot(), step.table.copy(), np.full((2, n_h), -np.inf)
        table, self._slot, self.between = self._table, np.array(slot, np.int64), self._h[0]
        table[[_CALLS, _N_CALLS]] += 8 * table[_N_FIRST], -table[_N_FIRST]
        table[[_START, _N_FIRST, _THREADS, _N_H]] = 0, 0, 1, n_h
        table[[_SLOTS, _BETWEEN]] = self._slot.ctypes.data, self._h.ctypes.data
        self.address, self.parameters = step.address, table.ctypes.data

    def begin(self, start: Array, h: int) -> None:
        """From a `paused` MjData. `h` is the address of the program that judges each frame, or 0."""
        resume(self._data, start)
        self._table[_H], self.between[:] = h, -np.inf
