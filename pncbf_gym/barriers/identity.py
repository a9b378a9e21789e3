"""How a barrier recognises the system that it was made for."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import BarrierError, PncbfWarning
from pncbf_gym.systems.catalogue import training_command
from pncbf_gym.systems.equations import Equations
from pncbf_gym.systems.simulators.frame import Frame
from pncbf_gym.systems.simulators.system import SimulatorSystem
from pncbf_gym.systems.system import System

_STATES = 32
# Versions of a simulator differ a little. Up to the first of these gaps it is the same, and past the second another.
_SAME_SIMULATOR, _OTHER_SIMULATOR = 0.005, 0.1


def _responses(system: System, states: Array, controls: Array) -> dict[str, Array]:
    """Tables with a column for each quantity. The dynamics are one uncorrected RK4 step."""
    system = system.uncorrected
    model = Equations(system.model.functions, system.dt, 1) if system.model.substeps > 1 else system.model
    after = model.apply(model.stepper, states, controls)
    return {
        "control limits": np.array([system.control_low, system.control_high]),
        "time step": np.array([[system.dt]]),
        "dynamics": np.nan_to_num((after - states) / system.dt, posinf=0, neginf=0),
        "limits (h)": system.h(states),
        "features or state box": system.features(states),
    }


def _agree(found: Array, recorded: Array, rounding: Array | float) -> bool:
    """Equal to a millionth of each column's own spread, so that neither units nor a large offset hide a change."""
    size, spread = np.abs(recorded).max(axis=0), np.ptp(recorded, axis=0)
    return bool((np.abs(found - recorded) <= 1e-6 * np.where(spread > 0, spread, size) + 1e-12 * size + rounding).all())


@dataclass(frozen=True)
class Identity:
    """A system's name and constants, and what its functions return at some states.

    Comparing results, not source text, survives a rewrite of the same equations and catches an edited number.
    A simulator also has the `frame` of its episodes, and the version of its `engine`.
    """

    name: str
    constants: dict[str, float]
    states: list[list[float]]
    controls: list[list[float]]
    responses: dict[str, list[float]]
    frame: Frame | None = None
    engine: str = ""

    @classmethod
    def of(cls, system: System) -> "Identity":
        states, controls = (rows[:_STATES] for rows in system.model.functions.examples)
        responses = {key: value.ravel().tolist() for key, value in _responses(system, states, controls).items()}
        simulator: tuple[Any, ...] = (system.frame, system.engine) if isinstance(system, SimulatorSystem) else ()
        return cls(system.name, dict(system.constants), states.tolist(), controls.tolist(), responses, *simulator)

    def require_match(self, system: System) -> System:
        """`system`, in the recorded frame if it is a simulator, or an error if it is another."""
        if self.frame is not None and isinstance(system, SimulatorSystem):
            system = system.in_frame(self.frame)
        remedy = f"Train one for this system, with pncbf_gym.train(system) or with:\n    {training_command(system)}"
        difference, gap = self._compare(system)
        if difference:
            raise BarrierError(f"This barrier was made for {difference}. {remedy}")
        if gap > _SAME_SIMULATOR:
            warnings.warn(
                f"This barrier was made for a {self.name} whose steps differ from this one's by {gap:.1%}"
                f"{self._engines(system)}. The shield simulates this one, but it may fail more often. {remedy}",
                PncbfWarning,
                stacklevel=3,
            )
        return system

    def _engines(self, system: System) -> str:
        found = system.engine if isinstance(system, SimulatorSystem) else ""
        return f" (it had {self.engine}, and this is {found})" if self.engine and found not in ("", self.engine) else ""

    def _gap(self, found: Array) -> float:
        """How far a simulator's steps are from the recorded ones, as a share of their spread.

        A contact that comes a moment sooner changes a step greatly, so the worst tenth of the steps is left out.
        """
        recorded = np.reshape(self.responses["dynamics"], found.shape)
        return float(np.quantile((np.abs(found - recorded) / (recorded.std(axis=0) + 1e-9)).max(axis=1), 0.9))

    def _declared_difference(self, system: System) -> str | None:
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
        return None

    def _compare(self, system: System) -> tuple[str | None, float]:
        """How `system` is another, if it is, and the gap between the steps of two simulators."""
        if difference := self._declared_difference(system):
            return difference, 0.0
        states, gap = np.array(self.states), 0.0
        for key, found in _responses(system, states, np.array(self.controls)).items():
            recorded = np.array(self.responses.get(key, []))
            rounding = 1e-13 * np.abs(states).max(axis=0) / system.dt if key == "dynamics" else 0.0
            if key == "dynamics" and self.frame is not None and found.size == recorded.size:
                if (gap := self._gap(found)) > _OTHER_SIMULATOR:
                    return f"a {self.name} whose steps differ from this one's by {gap:.0%}{self._engines(system)}", gap
            elif found.size != recorded.size or not _agree(found, recorded.reshape(found.shape), rounding):
                return f"a {self.name} with other {key}", gap
        return None, gap

    def difference(self, system: System) -> str | None:
        return self._compare(system)[0]
