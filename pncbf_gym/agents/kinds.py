"""What an agent is, once it has been resolved."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pncbf_gym.arrays import Array

# An agent maps the states (N, n_x) and the number of the step to actions (N, n_u).
Agent = Callable[[Array, int], Array]
# A policy maps the states alone to actions.
Policy = Callable[[Array], Array]


class View(Protocol):
    """What an agent can see of some envs."""

    def readings(self) -> Array:
        """Return the reading of every env's state, (N, n_x)."""

    def observations(self) -> object:
        """Return the envs' own latest observations."""

    def masks(self) -> Array | None:
        """Return the `action_masks()` of the filter, or else of the envs, or None if there are none."""


class Observer(NamedTuple):
    """An agent that needs more than the states. In `act(view, fresh)`, the envs `fresh` have just begun an episode."""

    act: Callable[[Any, Array], Array]
