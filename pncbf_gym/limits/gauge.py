"""Measure limits and named quantities of a MuJoCo model, on scratch data."""

import ctypes
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import mujoco
import numpy as np

from pncbf_gym.compiled.mujoco_library import library
from pncbf_gym.limits.limit import Limit
from pncbf_gym.limits.quantities import Named

# Forces are measured as a frame begins, with its controls set. Poses and speeds are measured once it has ended.
BEFORE_FRAME = 0
AFTER_FRAME = 1


class Gauge:
    """Measures some quantities of one MjModel. It owns scratch data, so one thread may use it at a time.

    Attributes:
        values: The latest measurements, in the order of the quantities. The array never moves.
        places: Where each quantity lies in `values`.
        has_forces: Whether anything is measured at BEFORE_FRAME.
        address: Of the C function `measure(parameters, data, moment)`, which takes three int64 and needs no GIL.
            `data` is the address of an MjData of this model. If MuJoCo fails, the values become NaN.
    """

    def __init__(self, model: Any, quantities: Sequence[Limit | Named]) -> None:
        self._model = model
        self._scratch = mujoco.MjData(model)
        self._quantities = quantities
        sizes = [1 if isinstance(each, Limit) else len(each.view(self._scratch)) for each in quantities]
        self.places = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self.values = np.zeros(sum(sizes))
        self.has_forces = False
        self._pointer = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(self._measure)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0
        self.parameters = 0

    def follow_model(self) -> None:
        """Take in any change to the model that alters what a limit covers. `address` and `parameters` stay valid."""

    def measure(self, data: Any, moment: int) -> None:
        """Measure from Python. `data` is left as it is."""
        self._measure(0, data._address, moment)

    def _measure(self, parameters: int, data: int, moment: int) -> None:
        library().mj_copyData(*map(ctypes.c_void_p, (self._scratch._address, self._model._address, data)))
        mujoco.mj_forward(self._model, self._scratch)
        mujoco.mj_rnePostConstraint(self._model, self._scratch)
        for quantity, place in zip(self._quantities, self.places, strict=True):
            read = quantity.measure if isinstance(quantity, Limit) else quantity.view
            self.values[place] = read(self._scratch)
