"""The model of a system that is given by equations: its own `step`, or else RK4 on f + g u."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.subroutine import Subroutine
from pncbf_gym.errors import PncbfWarning
from pncbf_gym.models.functions import FunctionTable
from pncbf_gym.models.model import Model
from pncbf_gym.models.response import Response

# These errors are shares of a state's scale. A step is cut into parts only if the error of one RK4 step is gross, and
# then until the error is small.
_GROSS_ERROR = 0.05
_SMALL_ERROR = 0.002
_RESOLVED_SHARE = 0.98  # The error must be that low at this share of the sampled states.
_MOST_SUBSTEPS = 32
# A step of more operations than this would not fit the processor's cache of decoded instructions.
_MOST_UNROLLED = 1500


def rk4(velocity: Callable[[Array], Array], x: Array, dt: float, substeps: int) -> Array:
    """Return the state dt after x, by some steps of RK4. The array may hold numbers or symbols."""
    dt /= substeps
    for _ in range(substeps):
        first = velocity(x)
        second = velocity(x + dt / 2 * first)
        third = velocity(x + dt / 2 * second)
        x = x + dt / 6 * (first + 2 * (second + third)) + dt / 6 * velocity(x + dt * third)
    return x


def needed_substeps(functions: FunctionTable, dt: float, x: Array, u: Array) -> int:
    """Return how many RK4 steps are needed to resolve dt at the states x, under the controls u."""
    f = functions["f"].program
    g = functions["g"].program

    def velocity(y: Array) -> Array:
        return f(y) + (g(y).reshape(*y.shape, -1) * u[:, None]).sum(axis=2)

    substeps = 1
    tolerance = _GROSS_ERROR
    with np.errstate(all="ignore"):
        coarse = rk4(velocity, x, dt, 1)
        while True:
            fine = rk4(velocity, x, dt, 2 * substeps)
            errors = (np.abs(coarse - fine) / (functions.scales[0] + np.abs(fine - x))).max(axis=1)
            is_resolved = (errors <= tolerance).mean() >= _RESOLVED_SHARE
            if is_resolved or substeps == _MOST_SUBSTEPS:
                break
            coarse = fine
            substeps *= 2
            tolerance = _SMALL_ERROR
    functions.raise_pending()
    if not is_resolved:
        warnings.warn(
            f"{functions.system}: RK4 cannot resolve dt = {dt:g}, even in {substeps} parts, so the simulation is not "
            "to be trusted. Use a smaller dt, leave the fastest dynamics out of f, or pass a step of your own.",
            PncbfWarning,
            stacklevel=2,
        )
    return substeps


class Equations(Model):
    """Steps a system by its user's own `step`, or else by RK4 on f + g u.

    Args:
        probes: The states and controls at which to find how many RK4 steps dt needs. With None, it gets one.
    """

    def __init__(
        self, functions: FunctionTable, actions: Actions, dt: float, probes: tuple[Array, Array] | None
    ) -> None:
        super().__init__(functions, actions, dt)
        self._probes = probes

    @cached_property
    def substeps(self) -> int:
        """The number of RK4 steps in one step of the system."""
        if self._probes is None or "step" in self.functions:
            return 1
        x, u = self._probes
        is_safe = self.functions["h"].program(x).max(axis=1) <= 0
        if not is_safe.any():
            return 1
        return needed_substeps(self.functions, self.dt, x[is_safe], u[is_safe])

    @cached_property
    def response(self) -> Response:
        if "step" in self.functions:
            return super().response
        return Response.linear(self.n_u)

    def vector_fields(self, x: Array) -> Array:
        f = self.apply(self.functions["f"].program, x)
        g = self.apply(self.functions["g"].program, x).reshape(len(x), self.n_x, self.n_u)
        return np.concatenate([f[:, None], g.transpose(0, 2, 1)], axis=1)

    def reference_steps(self, x: Array, u: Array) -> Array:
        """Return the next states by a single RK4 step, since `substeps` depends on the state box and on rounding."""
        model = self
        if self.substeps > 1:
            model = Equations(self.functions, self.actions, self.dt, None)
        return model.apply(model.stepper, x, u)

    @cached_property
    def _velocity(self) -> Callable[[list[Value]], Sequence[Value]]:
        """The formula from the state, followed by the control, to f + g u. A long one is a subroutine."""

        def formula(row: list[Value]) -> list[Value]:
            x = row[: self.n_x]
            u = np.array(row[self.n_x :], object)
            f = self.functions["f"](x)
            g = np.array(self.functions["g"](x), object).reshape(self.n_x, -1)
            return list(f + g.dot(u))

        routine = Subroutine(formula, self.n_x + self.n_u)
        if 4 * self.substeps * routine.operations > _MOST_UNROLLED:
            return routine
        return formula

    def step(self, x: Sequence[Value], u: Sequence[Value]) -> list[Value]:
        if "step" in self.functions:
            return self.functions["step"](x, u)

        def velocity(y: Array) -> Array:
            return np.array(self._velocity([*y, *u]), object)

        return list(rk4(velocity, np.array(x, object), self.dt, self.substeps))
