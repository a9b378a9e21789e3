"""How a barrier recognises the system that it was made for."""

import warnings
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.registration import how_to_train
from pncbf_gym.errors import BarrierError, PncbfWarning, warn
from pncbf_gym.models.aliases import Json
from pncbf_gym.models.obstacle_field import canonical, robot_of
from pncbf_gym.models.reframing import in_frame
from pncbf_gym.models.system import System

_STATES = 32  # A system's functions are recorded at this many states.
# This is the gap where only a few steps differ. It is enough to refuse equations, which have no contacts to explain it.
_LEAST_GAP = 1e-12
_FORBIDDEN = 1e-300  # This stands for a step that an env does not allow, which says nothing of its dynamics.


def _obstacle_size(system: System) -> int:
    """Return how many of a system's states belong to obstacles."""
    return system.n_x - robot_of(system).n_x


def _responses(system: System, states: Array, controls: Array) -> dict[str, Array]:
    """Return tables of what a system's functions give, by the name under which an error mentions each."""
    after = system.model.reference_steps(states, controls)
    return {
        "control limits": np.array([system.control_low, system.control_high]),
        "time step": np.array([[system.dt]]),
        "dynamics": np.nan_to_num((after - states) / system.dt, nan=_FORBIDDEN, posinf=0, neginf=0),
        "limits (h)": system.h(states),
        "features or state box": system.features(states),
    }


def _agree(found: Array, recorded: Array, rounding: Array | float) -> bool:
    """Return whether two tables are equal to a millionth of each column's spread.

    Against the spread, neither a column's units nor a large offset can hide a change.
    """
    size = np.abs(recorded).max(axis=0)
    spread = np.ptp(recorded, axis=0)
    tolerance = 1e-6 * np.where(spread > 0, spread, size) + 1e-12 * size + rounding
    return bool((np.abs(found - recorded) <= tolerance).all())


def _gap(found: Array, recorded: Array, rounding: Array) -> float:
    """Return how far some columns of a model's steps are from the recorded ones, as a share of their spread.

    A contact that comes a moment sooner changes a step greatly, so the worst tenth of the steps is left out.
    """
    if _agree(found, recorded, rounding):
        return 0.0
    shares = np.abs(found - recorded) / (recorded.std(axis=0) + 1e-9)
    return max(float(np.quantile(shares.max(axis=1), 0.9)), _LEAST_GAP)


@dataclass(frozen=True)
class Identity:
    """A system's name and constants, and what its functions return at some states.

    Comparing results, not source text, survives a rewrite of the same equations and catches an edited number.

    Attributes:
        responses: Each table of results at the `states` and `controls`, flattened.
        frame, engine: These are as in `Model`.
        obstacle: The size of one obstacle's state, or 0 if the system has no obstacles.
        definitions: The definition of each thing that MuJoCo measures for h. It is None in a file before format 5.
    """

    name: str
    constants: dict[str, float]
    states: list[list[float]]
    controls: list[list[float]]
    responses: dict[str, list[float]]
    frame: Json | None = None
    engine: str = ""
    obstacle: int = 0
    definitions: list[str] | None = None

    @classmethod
    def of(cls, system: System) -> "Identity":
        """Record a system."""
        system = canonical(system)
        states, controls = (rows[:_STATES] for rows in system.model.functions.examples)
        responses = {key: value.ravel().tolist() for key, value in _responses(system, states, controls).items()}
        kept = system.model.recorded() | {"obstacle": _obstacle_size(system)}
        return cls(system.name, dict(system.constants), states.tolist(), controls.tolist(), responses, **kept)

    def is_outdated(self, system: System) -> bool:
        """Return whether h has MuJoCo measure something that meant something else when this was recorded."""
        return self.definitions is None and len(system.uncorrected.model.definitions) > 0

    def require_match(self, system: System) -> System:
        """Return the system in the recorded frame, if there is one. Raise if it is not the recorded system."""
        system = in_frame(system, self.frame)
        difference, gap = self._compare(system)
        if difference:
            raise BarrierError(
                f"This barrier was made for {difference}",
                f"Pass it as backup= to borrow only its backup policy. Or train one:{how_to_train(system)}",
            )
        if gap > system.model.step_tolerances[0]:
            warnings.warn(
                f"This barrier was made for a {self.name} whose steps differ from this one's by {gap:.1%}"
                f"{self._engines(system)}. The shield simulates this one, but it may fail more often. "
                f"Train one for this one:{how_to_train(system)}",
                PncbfWarning,
                stacklevel=3,
            )
        if self.is_outdated(system):
            warn(
                f"This barrier was trained when {system.model.definitions[0]} was measured otherwise, so its V "
                "certifies nothing. The shield uses its backup policy alone, which is slower and may refuse more. "
                f"Train it again:{how_to_train(system)}"
            )
        return system

    def _engines(self, system: System) -> str:
        """Return a remark on the two simulators' versions, or "" unless they are known to differ."""
        found = system.model.engine
        if self.engine and found not in ("", self.engine):
            return f" (it had {self.engine}, and this is {found})"
        return ""

    def _declared_difference(self, system: System) -> str | None:
        """Describe the recorded system by how its name, constants, limits or sizes differ, if any do."""
        if system.name != self.name:
            return f"{self.name}, not {system.name}"
        changed = [
            f"{key}={value:g}, not {system.constants[key]:g}"
            for key, value in self.constants.items()
            if system.constants.get(key, value) != value
        ]
        if changed:
            return f"{self.name} with {'; '.join(changed)}"
        if self.obstacle != _obstacle_size(system):
            company = f"among obstacles of {self.obstacle} states" if self.obstacle else "alone"
            return f"a {self.name} {company}"
        if self.definitions is not None:
            for then, now in zip_longest(self.definitions, system.model.definitions, fillvalue="nothing"):
                if then != now:
                    return f"a {self.name} whose h has changed since: it had {then} where it now has {now}"
        n_x = len(self.states[0])
        n_u = len(self.controls[0])
        if (n_x, n_u) != (system.n_x, system.n_u):
            return f"a {self.name} with {n_x} states and {n_u} controls"
        return None

    def _compare_steps(self, system: System, found: Array, recorded: Array) -> tuple[str | None, float]:
        """Return how the steps differ, if they do by too much, and their gap.

        The dynamics are judged by the env's own state. A difference in what a step reports counts as a change of h.
        """
        found = np.where((found == _FORBIDDEN) | (recorded == _FORBIDDEN), recorded, found)
        rounding = 1e-13 * np.abs(self.states).max(axis=0) / system.dt
        tolerated, refused = system.model.step_tolerances
        own = system.n_x - len(system.model.reports)
        gap = _gap(found[:, :own], recorded[:, :own], rounding[:own])
        if gap and gap >= refused:
            return f"a {self.name} with other dynamics: its steps differ by {gap:.2%}{self._engines(system)}", gap
        if own == system.n_x or self.is_outdated(system):
            return None, gap
        report_gap = _gap(found[:, own:], recorded[:, own:], rounding[own:])
        if report_gap >= (refused if gap else tolerated):  # Other steps explain some change in what they report.
            worst = np.abs(found - recorded).mean(axis=0) / (recorded.std(axis=0) + 1e-9)
            name = system.state_names[own + int(worst[own:].argmax())]
            return f"a {self.name} whose h has changed since: it reads another value of {name!r}", gap
        return None, max(gap, report_gap)

    def _compare(self, system: System) -> tuple[str | None, float]:
        """Return how `system` is another, if it is, and the gap between the two models' steps."""
        system = canonical(system)
        if difference := self._declared_difference(system):
            return difference, 0.0
        gap = 0.0
        for key, found in _responses(system, np.array(self.states), np.array(self.controls)).items():
            recorded = np.array(self.responses.get(key, []))
            if found.size == recorded.size and key == "dynamics":
                difference, gap = self._compare_steps(system, found, recorded.reshape(found.shape))
            elif found.size != recorded.size or not _agree(found, recorded.reshape(found.shape), 0.0):
                difference = f"a {self.name} with other {key}"
            if difference:
                break
        return difference, gap

    def difference(self, system: System) -> str | None:
        """Return how `system` is another than the recorded one, or None if it is the same."""
        if self.is_outdated(system):
            return f"a {self.name} whose limits were measured otherwise"
        return self._compare(system)[0]
