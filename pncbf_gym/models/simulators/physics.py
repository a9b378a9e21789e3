"""MuJoCo's `mj_step`, called from kernels.

That takes about half the time of an env's own step, and runs on every core. `mujoco.rollout` cannot follow a policy,
and `mujoco.batch` would return to Python at every step.
"""

import os
from copy import deepcopy
from functools import cache
from typing import Any

import numba
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import entry_point, exchange, invoke, pointer
from pncbf_gym.models.simulators.engine import EVERYTHING, alarms
from pncbf_gym.models.simulators.guard import address_of, guard
from pncbf_gym.models.simulators.reports import INFO, view_in
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey

# The entries of the table that `_step_rows` gets: the addresses of code, those of data, and sizes.
_GUARD, _SET, _STEP, _FORCES, _RESET, _MODEL, _START, _SLOTS, _TERMS = range(9)
_N_X, _OWN, _N_U, _FRAMES, _ALARMS, _STRIDE, _THREADS, _HEAD = range(9, 17)
# Each thread takes a row of `slots`. After these come the addresses of each state and of each control in its mjData.
_LOCK, _DATA, _COUNTS, _FAILED, _PLACES = range(5)
_LARGEST = 1e6  # MuJoCo is not asked to step a state beyond this.


def _step_rows(count: int, first: Any, second: Any, parameters: Any, out: Any) -> None:
    table = numba.carray(parameters, _HEAD, np.int64)
    n_x, own, n_u, model, guarded = table[_N_X], table[_OWN], table[_N_U], table[_MODEL], table[_GUARD]
    rows, after = numba.carray(first, (count, n_x + n_u)), numba.carray(out, (count, n_x))
    slots = numba.carray(pointer(table[_SLOTS]), (table[_THREADS], _PLACES + n_x + n_u), np.int64)
    terms, mine = numba.carray(pointer(table[_TERMS]), (n_x, 3), np.float64), 0
    while exchange(slots[mine], _LOCK, 1):
        mine = (mine + 1) % len(slots)
    slot = slots[mine]
    data, flag = slot[_DATA], slot[_FAILED:].ctypes.data
    counts = numba.carray(pointer(slot[_COUNTS]), table[_ALARMS] * table[_STRIDE], np.int32)[:: table[_STRIDE]]
    for n in range(count):
        invoke(table[_SET], (model, data, table[_START], EVERYTHING))
        counts[:], slot[_FAILED] = 1, 0
        for i in range(n_x + n_u):
            if i < own or i >= n_x:
                numba.carray(pointer(slot[_PLACES + i]), 1, np.float64)[0] = rows[n, i]
                slot[_FAILED] |= not abs(rows[n, i]) < _LARGEST
        for frame in range(table[_FRAMES] + (table[_FORCES] != 0)):
            if not slot[_FAILED]:
                invoke(guarded, (table[_STEP if frame < table[_FRAMES] else _FORCES], model, data, flag))
                slot[_FAILED] |= counts.min() != 1 or counts.max() != 1
        for i in range(n_x):
            value = numba.carray(pointer(slot[_PLACES + i]), 1, np.float64)[0]
            value = terms[i, 0] * value + terms[i, 1] * (value - rows[n, int(terms[i, 2])])
            after[n, i] = np.nan if slot[_FAILED] else value
        if slot[_FAILED]:
            invoke(guarded, (table[_RESET], model, data, flag))
    exchange(slot, _LOCK, 0)


@cache
def _entry() -> Any:
    return entry_point(_step_rows)


def _term_of(found: Survey, own: int, entry: int) -> tuple[float, float, int]:
    """Most reports in an info are an entry of the state, or its change over the step: a weight on each, and which."""
    report = found.after[:, entry]
    if not np.ptp(report):
        raise ValueError("what was constant in a survey is not known to be constant")
    terms = np.hstack([found.after[:, :own], (found.after - found.x)[:, :own]])
    factors = terms.T @ report / np.maximum((terms**2).sum(axis=0), 1e-300)
    errors = np.abs(terms * factors - report[:, None]).max(axis=0)
    if errors[best := int(errors.argmin())] > 1e-6 * np.abs(report).max():
        raise ValueError("a report is more than a position or its rate")
    return factors[best] * (best < own), factors[best] * (best >= own), best % own


def _addresses(*views: Array) -> list[int]:
    return [view.ctypes.data + view.strides[0] * i for view in views for i in range(len(view))]


class PhysicsStep:
    """The step of a MuJoCo env that does no more than set the controls and step. The caller must check that."""

    def __init__(self, simulator: Simulator, found: Survey) -> None:
        env, own, reports = simulator.blueprint.build(), simulator.access.size, simulator.reports
        self._model, self._engine, frames = env.model, simulator.engine, getattr(env, "frame_skip", 1)
        if self._engine is None or env.model.nu != found.u.shape[1]:
            raise ValueError("the env's actions are not its model's controls")
        self._terms = np.tile([1.0, 0.0, 0.0], (simulator.size, 1))
        for (kind, _), place in reports.places.items():
            if kind == INFO:
                self._terms[own + place.start] = _term_of(found, own, own + place.start)

        def slot(data: Any) -> list[int]:
            places = _addresses(data.qpos, data.qvel, data.act)
            for source in reports.places:
                fitted = [places[int(self._terms[len(places), 2])]]
                places += fitted if source[0] == INFO else _addresses(view_in(data, source))
            return [0, data._address, alarms(data).ctypes.data, 0, *places, *_addresses(data.ctrl)]

        self._data = [deepcopy(env.data, {id(env.model): env.model}) for _ in range(1 + (os.cpu_count() or 1))]
        self._slots, counts = np.array([slot(data) for data in self._data], np.int64), alarms(env.data)
        forces = address_of("mj_rnePostConstraint") if reports.has_forces else 0
        code = guard()[0], address_of("mj_setState"), address_of("mj_step"), forces, address_of("mj_resetData")
        data = env.model._address, *(array.ctypes.data for array in (self._engine.start, self._slots, self._terms))
        sizes = simulator.size, own, env.model.nu, frames, len(counts), counts.strides[0] // 4, len(self._slots)
        self._table = np.array([*code, *data, *sizes], np.int64)
        self.address, self.parameters = _entry().address, self._table.ctypes.data
        self.operations = 20_000 * frames * env.model.nv
