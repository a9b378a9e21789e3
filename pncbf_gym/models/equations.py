"""The model of a system that is given by equations: its own `step`, or else RK4 on f + g u."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.subroutine import Subroutine
from pncbf_gym.errors import PncbfWarning
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.model import Model
from pncbf_gym.models.response import Response

# In shares of a state's scale. One RK4 step stands unless its error is gross. If so, it is cut until that is small.
_GROSS_ERROR, _SMALL_ERROR, _MOST_SUBSTEPS = 0.05, 0.002, 32
# A step of more operations than this would not fit the processor's cache of decoded instructions.
_MOST_UNROLLED = 1500


def rk4(velocity: Callable[[Any], Any], x: Any, dt: float, substeps: int) -> Any:
    """The state after dt, for an array of numbers or of symbols."""
    dt /= substeps
    for _ in range(substeps):
        first = velocity(x)
        second = velocity(x + dt / 2 * first)
        third = velocity(x + dt / 2 * second)
        x = x + dt / 6 * (first + 2 * (second + third)) + dt / 6 * velocity(x + dt * third)
    return x


def needed_substeps(functions: FunctionTable, dt: float, x: Array, u: Array) -> int:
    """How many RK4 steps resolve dt at the sampled states and controls."""
    f, g = functions["f"].program, functions["g"].program

    def after(substeps: int) -> Array:
        return rk4(lambda y: f(y) + (g(y).reshape(*y.shape, -1) * u[:, None]).sum(axis=2), x, dt, substeps)

    substeps = 1
    with np.errstate(all="ignore"):
        coarse = after(1)
        while True:
            fine = after(2 * substeps)
            errors = (np.abs(coarse - fine) / (functions.scales[0] + np.abs(fine - x))).max(axis=1)
            resolved = (errors <= (_SMALL_ERROR if substeps > 1 else _GROSS_ERROR)).mean() >= 0.98
            if resolved or substeps == _MOST_SUBSTEPS:
                break
            coarse, substeps = fine, 2 * substeps
    functions.raise_pending()
    if not resolved:
        warnings.warn(
            f"{functions.system}: RK4 cannot resolve dt = {dt:g}, even in {substeps} parts, so the simulation is not "
            "to be trusted. Use a smaller dt, leave the fastest dynamics out of f, or pass a step of your own.",
            PncbfWarning,
            stacklevel=2,
        )
    return substeps


class Equations(Model):
    """`probes` are states and controls on which to find how finely RK4 must cut dt. Without them it is not cut."""

    def __init__(
        self, functions: FunctionTable, actions: Actions, dt: float, probes: tuple[Array, Array] | None
    ) -> None:
        super().__init__(functions, actions, dt)
        self._probes = probes

    @cached_property
    def substeps(self) -> int:
        if self._probes is None or "step" in self.functions:
            return 1
        safe = self.functions["h"].program(self._probes[0]).max(axis=1) <= 0
        return needed_substeps(self.functions, self.dt, *(rows[safe] for rows in self._probes)) if safe.any() else 1

    @cached_property
    def response(self) -> Response:
        return super().response if "step" in self.functions else Response.linear(self.n_u)

    def vector_fields(self, x: Array) -> Array:
        f, g = (self.apply(self.functions[key].program, x) for key in "fg")
        return np.concatenate([f[:, None], g.reshape(len(x), self.n_x, self.n_u).transpose(0, 2, 1)], axis=1)

    def telling_steps(self, x: Array, u: Array) -> Array:
        """By one RK4 step, since the number of them depends on the box, and on rounding."""
        model = self if self.substeps == 1 else Equations(self.functions, self.actions, self.dt, None)
        return model.apply(model.stepper, x, u)

    @cached_property
    def _velocity(self) -> Callable[[list[Value]], Sequence[Value]]:
        """From the state followed by the control, to f + g u."""

        def formula(row: list[Value]) -> list[Value]:
            x, u = row[: self.n_x], np.array(row[self.n_x :], object)
            return list(self.functions["f"](x) + np.array(self.functions["g"](x), object).reshape(self.n_x, -1).dot(u))

        routine = Subroutine(formula, self.n_x + self.n_u)
        return routine if 4 * self.substeps * routine.operations > _MOST_UNROLLED else formula

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        if "step" in self.functions:
            return self.functions["step"](x, u)
        return list(
            rk4(lambda y: np.array(self._velocity([*y, *u]), object), np.array(x, object), self.dt, self.substeps)
        )
