"""How a system's state and controls map onto an env."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pncbf_gym.actions import Actions
from pncbf_gym.arrays import Array
from pncbf_gym.compiled.tracing.reads import Path, follow
from pncbf_gym.simulation.hidden import Hidden
from pncbf_gym.simulation.layers import Env, core_of
from pncbf_gym.simulation.reports import Reports, Source
from pncbf_gym.simulation.snapshot.parts import Getter
from pncbf_gym.simulation.states import StateAccess


class ObstacleAccess(NamedTuple):
    """The `size` of the obstacles' part of a state, and how to `read` it from an env, if the env holds it."""

    size: int = 0
    read: Callable[[Getter], Array] | None = None


NO_OBSTACLES = ObstacleAccess()


@dataclass(frozen=True)
class Layout:
    """A state is the env's own, then its `hidden` numbers, then any obstacles, and then the `reports`.

    Attributes:
        dtype: The dtype of the env's actions.
        has_masks: Whether the env has `action_masks()`.
        data_path: Where the unwrapped env keeps its MjData, or None if it has none.
        by_frame: Whether the limits hold in every frame of the physics, and not only at the end of a step.
        left_out: The classes of the user's wrappers that copies go without.
        draws: Whether a step draws from the env's own random generators.
        draws_globals: Whether it draws from the global ones of NumPy, Python or PyTorch.
        is_light: Whether a step is so quick that a thousand of them take about a tenth of a second at most.
    """

    actions: Actions
    dtype: type
    has_masks: bool
    data_path: Path | None
    access: StateAccess
    by_frame: bool
    left_out: tuple[type, ...] = ()
    hidden: Hidden = field(default_factory=Hidden)
    obstacles: ObstacleAccess = NO_OBSTACLES
    reports: Reports = field(default_factory=Reports)
    draws: bool = False
    draws_globals: bool = False
    is_light: bool = False

    @cached_property
    def own(self) -> int:
        """The number of entries that the env's step reads."""
        return self.access.size + len(self.hidden.names)

    @property
    def first_report(self) -> int:
        return self.own + self.obstacles.size

    @property
    def width(self) -> int:
        return self.first_report + len(self.reports.names)

    @property
    def names(self) -> list[str]:
        """The names of all entries but the obstacles'."""
        return [*self.access.names, *self.hidden.names, *self.reports.names]

    def columns(self, source: Source) -> slice:
        """Return where one of the reports lies in a state."""
        place = self.reports.places[source]
        return slice(self.first_report + place.start, self.first_report + place.stop)

    def data(self, env: Env) -> Any:
        """Return the env's MjData, or None."""
        return None if self.data_path is None else follow(core_of(env), self.data_path)

    def save(self, env: Env) -> Array:
        """Return the entries that the env's step reads, (own,)."""
        own = self.access.save(env)
        return np.concatenate((own, self.hidden.read(env.get_wrapper_attr))) if self.hidden else own

    def restore(self, env: Env, x: Array) -> None:
        """Put an env into the state x."""
        self.hidden.write(env, x[self.access.size :])
        self.access.restore(env, x)
