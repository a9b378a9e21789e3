"""MuJoCo's `mj_step`, called from kernels.

That takes about half the time of an env's own step, and runs on every core. `mujoco.rollout` cannot follow a policy,
and `mujoco.batch` would return to Python at every step.
"""

import os
from functools import cache
from typing import Any

import mujoco
import numba
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import entry_point, exchange, invoke, pointer
from pncbf_gym.models.simulators.engine import EVERYTHING, alarms
from pncbf_gym.models.simulators.guard import address_of, guard
from pncbf_gym.models.simulators.parts import follow
from pncbf_gym.models.simulators.reports import INFO, view_in
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey

# The entries of the table that `_step_rows` gets: the addresses of code, those of data, and sizes.
_GUARD, _SET, _RESET, _CALLS, _START, _SLOTS, _TERMS, _PUSHES = range(8)
_N_X, _OWN, _N_U, _N_PUSHES, _DICE, _N_FIRST, _N_CALLS, _ALARMS, _STRIDE, _THREADS, _HEAD = range(8, 19)
# Each thread takes a row of `slots`. After these come the addresses of each state, control and push in its own copy.
_LOCK, _MODEL, _DATA, _COUNTS, _FAILED, _PLACES = range(6)
_RECORDED_DICE = 2**15  # A random push is one of so many that the env itself has drawn.
_FITTED_STEPS = 512  # In which a report must be what it is taken for.
_LARGEST = 1e6  # MuJoCo is not asked to step a state beyond this.


def _step_rows(count: int, first: Any, second: Any, parameters: Any, out: Any) -> None:
    table = numba.carray(parameters, _HEAD, np.int64)
    n_x, own, n_u, n_pushes, guarded = table[_N_X], table[_OWN], table[_N_U], table[_N_PUSHES], table[_GUARD]
    rows, after = numba.carray(first, (count, n_x + n_u + (table[_DICE] > 1))), numba.carray(out, (count, n_x))
    slots = numba.carray(pointer(table[_SLOTS]), (table[_THREADS], _PLACES + n_x + n_u + n_pushes), np.int64)
    pushes = numba.carray(pointer(table[_PUSHES]), (table[_DICE], n_pushes), np.float64)
    terms, mine = numba.carray(pointer(table[_TERMS]), (n_x, 2), np.float64), 0
    calls = numba.carray(pointer(table[_CALLS]), table[_N_CALLS], np.int64)
    while exchange(slots[mine], _LOCK, 1):
        mine = (mine + 1) % len(slots)
    slot = slots[mine]
    model, data, flag = slot[_MODEL], slot[_DATA], slot[_FAILED:].ctypes.data
    counts = numba.carray(pointer(slot[_COUNTS]), table[_ALARMS] * table[_STRIDE], np.int32)[:: table[_STRIDE]]
    for n in range(count):
        invoke(table[_SET], (model, data, table[_START], EVERYTHING))
        counts[:], slot[_FAILED] = 1, 0
        for i in range(n_x + n_u):
            if i < own or i >= n_x:
                numba.carray(pointer(slot[_PLACES + i]), 1, np.float64)[0] = rows[n, i]
                slot[_FAILED] |= not abs(rows[n, i]) < _LARGEST
        for i in range(n_pushes):
            push = pushes[int(rows[n, -1]) % len(pushes) if len(pushes) > 1 else 0, i]
            numba.carray(pointer(slot[_PLACES + n_x + n_u + i]), 1, np.float64)[0] = push
        for k in range(len(calls)):
            for i in range(n_x if k == table[_N_FIRST] else 0):  # As they are before the step.
                after[n, i] = numba.carray(pointer(slot[_PLACES + i]), 1, np.float64)[0]
            if not slot[_FAILED]:
                invoke(guarded, (calls[k], model, data, flag))
                slot[_FAILED] |= counts.min() != 1 or counts.max() != 1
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


def _bodies(data: Any) -> tuple[Array, Array]:
    """The positions of the bodies, and the centres of mass of each with its children."""
    return data.xpos.reshape(-1), data.subtree_com.reshape(-1)


def _readings(simulator: Simulator, found: Survey) -> tuple[Array, Array, Array]:
    """For some steps: the state and then `_bodies`, before and after; and the whole state that was reached."""
    assert simulator.engine is not None
    env, own, rows = simulator.stepped.env, simulator.own, []
    data = simulator.engine.data(env)
    for row in np.linspace(0, len(found.x) - 1, _FITTED_STEPS).astype(int):
        reached = simulator.step(x := found.x[row], found.u[row])
        after = np.concatenate([reached[:own], *_bodies(data)])
        simulator.access.restore(env.unwrapped, x)
        mujoco.mj_forward(data.model, data)
        rows.append((np.concatenate([x[:own], *_bodies(data)]), after, reached))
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
        self._envs = [simulator.blueprint.build() for _ in range(1 + (os.cpu_count() or 1))]
        engine, own, reports, size = simulator.engine, simulator.own, simulator.reports, len(simulator.names)
        if engine is None or (model := engine.data(self._envs[0]).model).nu != found.u.shape[1]:
            raise ValueError("the env's actions are not its model's controls")
        self._terms, self._spare = np.tile([1.0, 0.0], (size, 1)), np.zeros((len(self._envs), own))
        sources = dict[int, int]()
        if entries := [own + place.start for (kind, _), place in reports.places.items() if kind == INFO]:
            before, after, reached = _readings(simulator, found)
            for entry in entries:
                self._terms[entry], sources[entry] = _term_of(before, after, reached[:, entry])
        random = simulator.draws or simulator.draws_globals
        pushed = np.flatnonzero(np.ptp(_pushes(simulator, found, range(1 + 256 * random)), axis=0))
        if takes_die and not len(pushed):
            raise ValueError("what is random is no force")
        dice = range(_RECORDED_DICE) if takes_die else [simulator.typical]
        self._start, self._pushes = engine.start, np.ascontiguousarray(_pushes(simulator, found, dice)[:, pushed])

        def slot(env: Any, spare: Array) -> list[int]:
            data = engine.data(env)
            places = _addresses(data.qpos, data.qvel, data.act)
            for path, entries in simulator.hidden:  # MuJoCo cannot read a number of Python's, which is only carried.
                array = follow(env.get_wrapper_attr, path)
                direct = isinstance(array, np.ndarray) and array.dtype == float and array.flags.c_contiguous
                places += (
                    [_addresses(array)[i] for i in entries]
                    if direct
                    else _addresses(spare)[len(places) :][: len(entries)]
                )
            readable = [*places, *_addresses(*_bodies(data))]
            for source in reports.places:
                places += [readable[sources[len(places)]]] if source[0] == INFO else _addresses(view_in(data, source))
            places += [*_addresses(data.ctrl), *np.array(_addresses(data.qfrc_applied, data.xfrc_applied))[pushed]]
            return [0, data.model._address, data._address, alarms(data).ctypes.data, 0, *places]

        self._slots = np.array(list(map(slot, self._envs, self._spare)), np.int64)
        counts, core = alarms(engine.data(self._envs[0])), self._envs[0].unwrapped
        frames = getattr(core, "frame_skip", None) or round(getattr(core, "dt", 0) / model.opt.timestep) or 1
        first = ["mj_kinematics", "mj_comPos"] * any(source >= own for source in sources.values())
        names = [*first, *["mj_step"] * frames, *["mj_rnePostConstraint"] * reports.has_forces]
        self._calls = np.array(list(map(address_of, names)), np.int64)
        code = guard()[0], address_of("mj_setState"), address_of("mj_resetData")
        data = (array.ctypes.data for array in (self._calls, self._start, self._slots, self._terms, self._pushes))
        sizes = size, own, model.nu, len(pushed), len(dice), len(first), len(names)
        self._table = np.array([*code, *data, *sizes, len(counts), counts.strides[0] // 4, len(self._slots)], np.int64)
        self.address, self.parameters = _entry().address, self._table.ctypes.data
        self.operations = 20_000 * frames * model.nv
