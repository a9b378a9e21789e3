"""Backup policies that need no training: a linear law, a user's function, and the network of another barrier."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.graph import Value
from pncbf_gym.compiled.tracing import UserFunction
from pncbf_gym.models.checks import checked_outputs
from pncbf_gym.models.system import System
from pncbf_gym.plans.backup import Backup


class LinearLaw(Backup):
    """The policy u = weights @ (1, x, last action, last state). The weights are (n_u, 1 + n_x + n_u + n_x)."""

    def __init__(self, system: System, name: str, weights: Array) -> None:
        super().__init__(system)
        self.name = name
        self.weights = np.ascontiguousarray(weights, float)
        self.remembers = bool(weights[:, 1 + system.n_x :].any())

    @classmethod
    def of(
        cls,
        system: System,
        name: str,
        offset: ArrayLike,
        on_x: ArrayLike = 0.0,
        on_last: ArrayLike = 0.0,
        before: ArrayLike = 0.0,
    ) -> "LinearLaw":
        """Return the law with these gains on the state, on the last action, and on the state `before` that."""
        n_x = system.n_x
        n_u = system.n_u
        parts = zip((np.reshape(offset, (-1, 1)), on_x, on_last, before), (1, n_x, n_u, n_x), strict=True)
        return cls(system, name, np.hstack([np.broadcast_to(part, (n_u, width)) for part, width in parts]))

    def in_numpy(self, x: Array) -> Array:
        """Return the controls of a law that has no memory, without compiling anything."""
        return self.system.clip(self.weights[:, 0] + x @ self.weights[:, 1 : 1 + self.system.n_x].T)

    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        inputs = [1.0, *x, *memory]
        return self.as_sent(
            [sum(w * value for w, value in zip(row, inputs, strict=False)) for row in self.weights.tolist()]
        )


class Holding(Backup):
    """Follows a `policy`, but leaves the controls `held` as they last were. Those are positions and `grips`.

    At the start of an episode there is no last command, so `first` gives it from the state.
    """

    def __init__(self, policy: Backup, held: Array, grips: Array, first: LinearLaw) -> None:
        super().__init__(policy.system)
        self._policy = policy
        self._first = first
        self._held = held
        self.grips = grips
        self.positions = held & ~grips
        self.rates = policy.rates & ~held
        self.remembers = True
        self.holds_command = bool(held.all())
        controls = ", ".join(f"u[{j}]" for j in np.flatnonzero(held))
        self.name = "holding its last command" if held.all() else f"{policy.name}, with {controls} left as last sent"

    @property
    def parameters(self) -> int:  # type: ignore[override]
        return self._policy.parameters

    def first_actions(self, x: Array) -> Array:
        return np.where(self._held, self._first.in_numpy(x), self._policy.first_actions(x))

    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        own = self._policy.formula(x, memory)
        return self.as_sent([memory[j] if is_held else own[j] for j, is_held in enumerate(self._held)])


class UsersBackup(Backup):
    """A user's `function` of the first `size` entries of the state."""

    def __init__(
        self, system: System, function: Callable[[Array], ArrayLike], size: int, name: str = "your backup"
    ) -> None:
        super().__init__(system)
        self._function = function
        self._size = size
        self.name = name
        checked_outputs(system.name, "backup", function, (system.n_u,), system.examples[0][:, :size])

    @cached_property
    def _compiled(self) -> UserFunction:
        examples = self.system.model.functions.examples[0]
        scale = self.system.state_scale
        function = UserFunction(self._function, [examples[:, : self._size]], [scale[: self._size]])
        self.system.model.functions.adopt(f"backup {id(self)}", function)
        return function

    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        return self.as_sent(self._compiled(x[: self._size]))


class BorrowedBackup(Backup):
    """The backup policy of a system whose first `size` states are this one's. Any others that it reads are 0."""

    def __init__(self, system: System, policy: Backup, size: int) -> None:
        super().__init__(system)
        self._policy = policy
        self._size = size
        self.name = f"the backup policy of {policy.system.name}'s barrier"
        self.remembers = policy.remembers

    @property
    def parameters(self) -> int:  # type: ignore[override]
        return self._policy.parameters

    def formula(self, x: Sequence[Value], memory: Sequence[Value] = ()) -> list[Value]:
        n_u = self.system.n_u
        if memory:
            memory = [*memory[:n_u], *self._for_lender(memory[n_u:])]
        return self.as_sent(self._policy.formula(self._for_lender(x), memory))

    def _for_lender(self, x: Sequence[Value]) -> list[Value]:
        own = dict(zip(self.system.state_names, x, strict=True))
        return [*x[: self._size], *(own.get(name, 0.0) for name in self._policy.system.state_names[self._size :])]
