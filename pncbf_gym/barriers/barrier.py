"""What a filter needs of a barrier."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.barriers.identity import Identity
from pncbf_gym.barriers.residual import Residual
from pncbf_gym.compiled.program import Program
from pncbf_gym.compiled.reductions import row_maxima
from pncbf_gym.compiled.transient import Transient
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup, HeldPolicy
from pncbf_gym.plans.plan import Plan
from pncbf_gym.plans.terminal import TerminalSet, by_trend

# A barrier's slopes by a control are differences over this many half-ranges. Less would drown in float32's noise.
NUDGE = 0.2


def central_differences(function: Callable[[Array], Array], x: Array, directions: Array, scale: Array) -> Array:
    """Return the derivatives (N, k, m) of a function from (N, n_x) to (N, m), along `directions` (N, k, n_x)."""
    size = 1e-4 / np.maximum(np.abs(directions / scale).max(axis=2, keepdims=True), 1e-12)
    points = np.concatenate([x[:, None] + size * directions, x[:, None] - size * directions])
    ahead, behind = np.split(function(points.reshape(-1, x.shape[1])), 2)
    return (ahead - behind).reshape(*size.shape[:2], ahead.shape[1]) / (2 * size)


class Barrier(Transient, ABC):
    """Functions B_i(x) whose safe set is where all are <= -margin.

    The filter keeps W = B + margin from rising too fast: dW/dt <= -alpha W. A subclass needs `evaluate` alone.

    Attributes:
        alpha: The default rate of the condition, per second.
        margin: The default margin, in the units of B.
        condition: The default form of the condition, "discrete" or "continuous".
        disturbance: The disturbance allowed for, as a share of each control's half-range.
        backup: The policy whose value B is. The shield needs one.
        differentiable: False where B is the result of a search, and has no useful derivatives.
        residual: What training has learned of the model's errors, if anything.
        program: The compiled code that evaluates B, if there is any.
        adversary: The compiled code that gives the slopes of B, by which the shield picks the worst errors.
        parameters: The address of the weights of those two programs.
        ends_with_episode: Whether a limit need hold only until the episode is certain to have ended.
        tightening: The least distance that the shield keeps from the limits, in `h_scale`.
    """

    alpha: float = 1.0
    margin: float = 0.0
    condition: str = "discrete"
    disturbance: float = 0.0
    backup: Backup | None = None
    differentiable: bool = True
    residual: Residual | None = None
    program: Program | None = None
    adversary: Program | None = None
    parameters = 0
    ends_with_episode = False
    tightening = 0.0

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def evaluate(self, x: Array) -> Array:
        """Return every B_i, (N, n_b), at contiguous float64 states (N, n_x)."""

    @cached_property
    def size(self) -> int:
        """The number n_b of the functions B_i."""
        return int(self.evaluate(self.system.examples[0][:1]).shape[1])

    def differentiate(self, x: Array, directions: Array) -> tuple[Array, Array]:
        """Return the values (N, n_b), and their derivatives (N, k, n_b) along `directions` (N, k, n_x)."""
        return self.evaluate(x), central_differences(self.evaluate, x, directions, self.system.state_scale)

    def along(self, plans: Plan | None, x: Array) -> Array:
        """Return every B_i at states x from which the shield has these `plans`, off which a subclass may read B."""
        return self.evaluate(x)

    def worst(self, x: Array, values: Array) -> Array:
        """Return one number for each state, which is <= 0 inside the safe set, given `values = evaluate(x)`."""
        return row_maxima(values)

    def tuning(self, shield: bool) -> tuple[float, float]:
        """Return the default alpha and margin of a filter with or without the shield."""
        return self.alpha, self.margin

    def constraint_levels(self, x: Array) -> Array:
        """Return h in the units of this barrier, (N, n_h). The barrier should never be below it."""
        return self.system.h(x)

    @property
    def simulator(self) -> System | None:
        """The barrier's system, if that is at hand and was made from an env. A wrapper then needs no other."""
        return self.system if "system" in vars(self) and self.system.model.is_of_env else None

    @property
    def shield_first(self) -> bool:
        """Whether a filter asks the QP only about actions that the shield has refused."""
        return self.system.model.shield_first

    @cached_property
    def terminal_set(self) -> TerminalSet:
        """The states in which the shield's plans may end."""
        return by_trend(self.system, self.system.horizon, self.system.h_scale)

    @cached_property
    def worked_out(self) -> dict[object, Any]:
        """The results that filters have worked out for this barrier, under each set of declared errors."""
        return {}

    def for_held_actions(self, steps: int) -> "Barrier":
        """Return this barrier with a backup policy whose actions may be held for up to `steps`."""
        if self.backup is None or self.backup.holds_command:
            return self
        if steps not in self.worked_out:
            held = copy(self)
            held.backup = HeldPolicy(self.backup, steps)
            self.worked_out[steps] = held
        return self.worked_out[steps]

    def bound_to(self, system: System) -> "Barrier":
        """Return this barrier for use on `system`, or raise an error if it was made for another."""
        if system is not self.system:
            Identity.of(self.system).require_match(system)
        return self

    def values(self, x: ArrayLike) -> Array:
        """Return every B_i, (..., n_b), at one state or any batch."""
        states = self.system.as_states(x)
        values = self.evaluate(states.reshape(-1, self.system.n_x))
        return values.reshape(*states.shape[:-1], values.shape[1])

    def gradients(self, x: ArrayLike) -> Array:
        """Return the gradient of every B_i, (..., n_b, n_x), at one state or any batch."""
        states = self.system.as_states(x)
        n_x = self.system.n_x
        rows = states.reshape(-1, n_x)
        slopes = self.differentiate(rows, np.tile(np.eye(n_x), (len(rows), 1, 1)))[1]
        return slopes.transpose(0, 2, 1).reshape(*states.shape[:-1], slopes.shape[2], n_x)

    def __call__(self, x: ArrayLike) -> Array:
        """Return the barrier's value, (...), at one state or any batch. A positive value is unsafe."""
        states = self.system.as_states(x)
        rows = states.reshape(-1, self.system.n_x)
        return self.worst(rows, self.evaluate(rows)).reshape(states.shape[:-1])
