"""How a barrier recognises the system that it was made for."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.registration import how_to_train
from pncbf_gym.errors import BarrierError, PncbfWarning
from pncbf_gym.models.crowd import robot_of
from pncbf_gym.models.system import System

_STATES = 32
_FORBIDDEN = 1e-300  # Stands for a step that an env does not allow, which says nothing of its dynamics.


def _canonical(system: System) -> System:
    """What a barrier knows it by: with its dynamics uncorrected, and with one obstacle for any number."""
    return system.uncorrected if (crowd := system.model.crowd) is None else crowd.with_one


def _responses(system: System, states: Array, controls: Array) -> dict[str, Array]:
    """Tables with a column for each quantity."""
    after = system.model.telling_steps(states, controls)
    return {
        "control limits": np.array([system.control_low, system.control_high]),
        "time step": np.array([[system.dt]]),
        "dynamics": np.nan_to_num((after - states) / system.dt, nan=_FORBIDDEN, posinf=0, neginf=0),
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
    `frame` and `engine` are the model's. `obstacle` is how many of the states are that of an obstacle.
    """

    name: str
    constants: dict[str, float]
    states: list[list[float]]
    controls: list[list[float]]
    responses: dict[str, list[float]]
    frame: dict[str, Any] | None = None
    engine: str = ""
    obstacle: int = 0

    @classmethod
    def of(cls, system: System) -> "Identity":
        system = _canonical(system)
        states, controls = (rows[:_STATES] for rows in system.model.functions.examples)
        responses = {key: value.ravel().tolist() for key, value in _responses(system, states, controls).items()}
        kept = system.model.frame, system.model.engine, system.n_x - robot_of(system).n_x
        return cls(system.name, dict(system.constants), states.tolist(), controls.tolist(), responses, *kept)

    def require_match(self, system: System) -> System:
        """`system`, in the recorded frame if it has one, or an error if it is another."""
        if self.frame is not None and (arguments := system.model.in_frame(self.frame)):
            system = System(**arguments)
        difference, gap = self._compare(system)
        if difference:
            raise BarrierError(
                f"This barrier was made for {difference}",
                f"Pass it as backup= to borrow only its backup policy. Or train one:{how_to_train(system)}",
            )
        if gap > system.model.versions[0]:
            warnings.warn(
                f"This barrier was made for a {self.name} whose steps differ from this one's by {gap:.1%}"
                f"{self._engines(system)}. The shield simulates this one, but it may fail more often. "
                f"Train one for this one:{how_to_train(system)}",
                PncbfWarning,
                stacklevel=3,
            )
        return system

    def _engines(self, system: System) -> str:
        found = system.model.engine
        return f" (it had {self.engine}, and this is {found})" if self.engine and found not in ("", self.engine) else ""

    def _gap(self, found: Array) -> float:
        """How far a model's steps are from the recorded ones, as a share of their spread.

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
        if self.obstacle != system.n_x - robot_of(system).n_x:
            return f"a {self.name} " + (f"among obstacles of {self.obstacle} states" if self.obstacle else "alone")
        states, controls = np.array(self.states), np.array(self.controls)
        if (states.shape[1], controls.shape[1]) != (system.n_x, system.n_u):
            return f"a {self.name} with {states.shape[1]} states and {controls.shape[1]} controls"
        return None

    def _compare(self, system: System) -> tuple[str | None, float]:
        """How `system` is another, if it is, and the gap between the two models' steps."""
        if difference := self._declared_difference(system := _canonical(system)):
            return difference, 0.0
        states, gap = np.array(self.states), 0.0
        for key, found in _responses(system, states, np.array(self.controls)).items():
            recorded = np.array(self.responses.get(key, []))
            if key == "dynamics" and found.size == recorded.size:
                steps = recorded.reshape(found.shape)
                found = np.where((found == _FORBIDDEN) | (steps == _FORBIDDEN), steps, found)
            rounding = 1e-13 * np.abs(states).max(axis=0) / system.dt if key == "dynamics" else 0.0
            if found.size == recorded.size and _agree(found, recorded.reshape(found.shape), rounding):
                continue
            if key != "dynamics" or found.size != recorded.size:
                return f"a {self.name} with other {key}", gap
            if (gap := self._gap(found)) >= system.model.versions[1]:
                return f"a {self.name} with other dynamics: its steps differ by {gap:.2%}{self._engines(system)}", gap
        return None, gap

    def difference(self, system: System) -> str | None:
        return self._compare(system)[0]
