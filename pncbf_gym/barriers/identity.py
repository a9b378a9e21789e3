"""How a barrier recognises the system that it was made for."""

from dataclasses import dataclass

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import BarrierError
from pncbf_gym.systems.catalogue import training_command
from pncbf_gym.systems.system import System


def _responses(system: System, states: Array, controls: Array) -> dict[str, Array]:
    return {
        "control limits": np.array([system.control_low, system.control_high]),
        "time step": np.array([system.dt]),
        "dynamics": (system.step(states, controls) - states) / system.dt,
        "limits (h)": system.h(states),
        "features or state box": system.features(states),
    }


@dataclass(frozen=True)
class Identity:
    """A system's name and constants, and what its functions return at a few states.

    Comparing results, not source text, survives a rewrite of the same equations and catches an edited number.
    """

    name: str
    constants: dict[str, float]
    states: list[list[float]]
    controls: list[list[float]]
    responses: dict[str, list[float]]

    @classmethod
    def of(cls, system: System) -> "Identity":
        states, controls = system.examples
        responses = {key: value.ravel().tolist() for key, value in _responses(system, states, controls).items()}
        return cls(system.name, dict(system.constants), states.tolist(), controls.tolist(), responses)

    def require_match(self, system: System) -> None:
        if difference := self.difference(system):
            raise BarrierError(
                f"This barrier was made for {difference}. Train one for this system, in Python with "
                f"pncbf_gym.train(env), or with:\n    {training_command(system)}"
            )

    def difference(self, system: System) -> str | None:
        if system.name != self.name:
            return f"{self.name}, not {system.name}"
        changed = [
            f"{key}={value:g}, not {system.constants[key]:g}"
            for key, value in self.constants.items()
            if system.constants.get(key, value) != value
        ]
        if changed:
            return f"{self.name} with {'; '.join(changed)}"
        states, controls = np.array(self.states), np.array(self.controls)
        if (states.shape[1], controls.shape[1]) != (system.n_x, system.n_u):
            return f"a {self.name} with {states.shape[1]} states and {controls.shape[1]} controls"
        for key, value in _responses(system, states, controls).items():
            recorded = self.responses.get(key, [])
            if value.size != len(recorded) or not np.allclose(value.ravel(), recorded, rtol=1e-6, atol=1e-8):
                return f"a {self.name} with other {key}"
        return None
