"""What an agent is, once it has been resolved."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pncbf_gym.arrays import Array

# From the states (N, n_x) and the number of the step to actions (N, n_u).
Agent = Callable[[Array, int], Array]
Policy = Callable[[Array], Array]  # The same, for one that does not count steps.


class View(Protocol):
    """What an agent can see of some envs."""

    def readings(self) -> Array:
        """Of every env's state."""

    def observations(self) -> Any:
        """What the envs themselves show."""

    def masks(self) -> Array | None:
        """The `action_masks()` of the filter, or else of the envs, if there are any."""


class Observer(NamedTuple):
    """An agent that needs more than the states: `act(view, fresh)`, where `fresh` envs have just begun an episode."""

    act: Callable[[Any, Array], Array]
