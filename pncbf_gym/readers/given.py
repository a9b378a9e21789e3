"""Stand for a reader where there is no env, and the caller gives the states."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.readers.reader import Envs, Reached, Reader
from pncbf_gym.simulation.simulator import Simulator


class GivenStates(Reader):
    """Returns the states `x` that it was last given.

    Args:
        new_simulator: It returns the simulator for rollouts from bare states, or None if the model's step will do.
        describe_at: It says what each of `pncbf_gym.limits` covers at a state, by its entry of h.
    """

    def __init__(
        self, new_simulator: Callable[[], Simulator | None], describe_at: Callable[[Array], dict[int, str]]
    ) -> None:
        self.x = np.empty((0, 0))
        self._new_simulator = new_simulator
        self._describe_at = describe_at

    @cached_property
    def _simulator(self) -> Simulator | None:
        return self._new_simulator()

    def __call__(self) -> Array:
        return self.x

    def step(self, env: Envs, action: Any) -> tuple[Any, Reached]:
        raise TypeError("The caller of a control loop steps its robot itself.")

    def allowed(self) -> Array | None:
        return None

    def simulators(self) -> Array | None:
        return None if self._simulator is None else np.full(len(self.x), self._simulator)

    def describe(self) -> list[str]:
        if self._simulator is None:
            return super().describe()
        return [f"Steps are simulated {self._simulator.method}, from the states that you give."]

    def describe_limits(self) -> dict[int, str]:
        return self._describe_at(self.x[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return GivenStates, (self._new_simulator, self._describe_at), {"x": self.x}
