"""The reader of a control loop. There is no env, so the caller gives the states."""

from functools import cached_property
from typing import NoReturn

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.system import System
from pncbf_gym.readers.reader import Envs, Reader
from pncbf_gym.simulation.simulator import Simulator


class GivenStates(Reader):
    """Returns the states `x` of a system that it was last given."""

    def __init__(self, system: System) -> None:
        self.x = np.empty((0, 0))
        self._system = system

    @cached_property
    def _simulator(self) -> Simulator | None:
        return self._system.model.simulator_of_states()

    def __call__(self) -> Array:
        return self.x

    def step(self, env: Envs, action: object) -> NoReturn:
        raise TypeError("The caller of a control loop steps its robot itself.")

    def allowed(self) -> Array | None:
        return None

    def simulators_for(self, count: int) -> Array | None:
        """Return the simulator for each of so many states, or None if the model's own step will do."""
        return None if self._simulator is None else np.full(count, self._simulator)

    def simulators(self) -> Array | None:
        return self.simulators_for(len(self.x))

    def describe(self) -> list[str]:
        if self._simulator is None:
            return super().describe()
        return [f"Steps are simulated {self._simulator.method}, from the states that you give."]

    def describe_limits(self) -> dict[int, str]:
        return self._system.model.describe_limits(self.x[0])

    def __reduce__(self) -> tuple[object, ...]:
        """A simulator cannot be pickled, so it is made again."""
        return GivenStates, (self._system,), {"x": self.x}
