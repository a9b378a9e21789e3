"""MuJoCo's `mj_step`, called from kernels.

That takes about half the time of an env's own step, and runs on every core. `mujoco.rollout` cannot follow a policy,
and `mujoco.batch` would return to Python at every step.
"""

import ctypes
import os
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import mujoco
import numba
import numpy as np

from pncbf_gym.compiled.jit import entry_point, exchange, invoke
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.states import CLOCK
from pncbf_gym.models.simulators.survey import Survey

# The entries of the table that `_step_rows` gets. A lock and an mjData for each thread follow them, and then
# the weights of the reports.
_SET, _STEP, _GET, _MODEL, _FIELDS, _SIZE, _OWN, _REPORTS, _CONTROLS, _FRAMES, _NUMBERS, _SLOTS, _HEAD = range(13)
_LARGEST = 1e6  # MuJoCo is not asked to step a state beyond this.


def _step_rows(count: int, first: Any, second: Any, parameters: Any, out: Any) -> None:
    table = numba.carray(parameters, _HEAD, np.int64)
    table = numba.carray(parameters, _HEAD + 2 * table[_SLOTS], np.int64)
    own, n_u, n_x, model = table[_OWN], table[_CONTROLS], table[_OWN] + table[_REPORTS], table[_MODEL]
    rows, after = numba.carray(first, (count, n_x + n_u)), numba.carray(out, (count, n_x))
    numbers = numba.carray(parameters, len(table) + table[_NUMBERS], np.float64)[len(table) :]
    buffer, slot = np.empty(table[_SIZE]), 0
    while exchange(table, _HEAD + 2 * slot, 1):
        slot = (slot + 1) % table[_SLOTS]
    data, address = table[_HEAD + 2 * slot + 1], buffer.ctypes.data
    for n in range(count):
        # MuJoCo's order is the time, the state, the solver's first guess, the controls.
        buffer[0], sound = CLOCK, True
        for i in range(1, len(buffer)):
            control = i - (len(buffer) - n_u)
            buffer[i] = rows[n, i - 1] if i <= own else rows[n, n_x + control] if control >= 0 else 0.0
            sound &= abs(buffer[i]) < _LARGEST
        if sound:
            invoke(table[_SET], (model, data, address, table[_FIELDS]))
            for _ in range(table[_FRAMES]):
                invoke(table[_STEP], (model, data))
            invoke(table[_GET], (model, data, address, table[_FIELDS]))
        sound &= buffer[0] >= CLOCK
        for i in range(n_x):
            value = buffer[1 + i] if i < own else 0.0
            for k in range(own if i >= own else 0):
                at = 2 * ((i - own) * own + k)
                value += numbers[at] * buffer[1 + k] + numbers[at + 1] * (buffer[1 + k] - rows[n, k])
            after[n, i] = value if sound else np.nan
    exchange(table, _HEAD + 2 * slot, 0)


@cache
def _code() -> tuple[Any, list[int]]:
    """`_step_rows` compiled, and the addresses of the functions that it calls in the library that is already loaded."""
    folder = Path(mujoco.__file__).parent
    patterns = ("libmujoco.so*", "libmujoco.*dylib", "mujoco.dll")
    library = ctypes.CDLL(str(next(path for pattern in patterns for path in folder.glob(pattern))))
    functions = library.mj_setState, library.mj_step, library.mj_getState
    return entry_point(_step_rows), [ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions]


def _report_weights(simulator: Simulator, found: Survey) -> Any:
    """Most reports are a position, or its change over the step. Each as a weight on one of those, (reports, own, 2)."""
    own = simulator.access.size
    terms = np.stack([found.after[:, :own], (found.after - found.x)[:, :own]], axis=2).reshape(len(found.x), -1)
    weights = np.zeros((len(simulator.reports), 2 * own))
    for row, report in zip(weights, found.after[:, own:].T, strict=True):
        factors = terms.T @ report / np.maximum((terms**2).sum(axis=0), 1e-300)
        best = np.abs(terms * factors - report[:, None]).max(axis=0).argmin()
        row[best] = factors[best]
    return weights


class PhysicsStep:
    """The step of a MuJoCo env that does no more than set the controls and step. The caller must check that."""

    def __init__(self, simulator: Simulator, found: Survey) -> None:
        env, (self._entry, functions) = simulator.blueprint.build(), _code()
        self._model, frames = env.model, getattr(env, "frame_skip", 1)
        if env.model.nu != found.u.shape[1]:
            raise ValueError("the env's actions are not its model's controls")
        self._data = [deepcopy(env.data, {id(env.model): env.model}) for _ in range(1 + (os.cpu_count() or 1))]
        names = ("TIME", "QPOS", "QVEL", "ACT", "WARMSTART", "CTRL")
        fields = sum(int(getattr(mujoco.mjtState, f"mjSTATE_{name}")) for name in names)
        numbers = _report_weights(simulator, found).ravel()
        sizes = mujoco.mj_stateSize(env.model, fields), simulator.access.size, len(simulator.reports), env.model.nu
        head = [*functions, env.model._address, fields, *sizes, frames, len(numbers), len(self._data)]
        slots = [entry for data in self._data for entry in (0, data._address)]
        self._table = np.concatenate([np.array(head + slots, np.int64), numbers.view(np.int64)])
        self.address, self.parameters = self._entry.address, self._table.ctypes.data
        self.operations = 20_000 * frames * env.model.nv
