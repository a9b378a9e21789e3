"""Planes through the state space, on which barriers are drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError, require_choice
from pncbf_gym.models.system import System

_DEFAULT_AXES = {
    "Segway": ("theta", "omega"),
    "F16": ("altitude", "pitch"),
    "TwoQuadcopters": ("x_obstacle", "y_obstacle"),
}
# The centre of the quadcopters' box has every body in one place.
_DEFAULT_VALUES = {"TwoQuadcopters": {"y1": -0.46, "y2": 0.47, "vx_obstacle": 1.0}}
_DEFAULT_RANGES = {("F16", "pitch"): (-1.0, 0.75), ("Segway", "omega"): (-7.0, 7.0)}


@dataclass(frozen=True)
class Slice:
    """A plane on which two states vary over `ranges`, and the others stay at `base`."""

    axes: tuple[int, int]
    names: tuple[str, str]
    ranges: tuple[tuple[float, float], ...]
    base: Array

    @classmethod
    def of(cls, system: System, axes: Sequence[str] | None = None, at: Mapping[str, float] | None = None) -> "Slice":
        """Return the plane of two `axes`, given by name or index. `at` moves other states off the centre of the box."""
        names = system.state_names

        def index(name: str) -> int:
            if name.isdigit() and int(name) < system.n_x:
                return int(name)
            require_choice("state", name, names)
            return names.index(name)

        chosen = [index(name) for name in axes or _DEFAULT_AXES.get(system.name, names[:2])]
        if len(set(chosen)) != 2:
            raise InputError(f"A slice needs two different states. {system.name} has: {', '.join(names)}.")
        centre = (system.state_low + system.state_high) / 2
        base = centre.copy()
        reach = 1.15 * system.state_scale
        for name, value in {**_DEFAULT_VALUES.get(system.name, {}), **(at or {})}.items():
            base[index(name)] = value
        ranges = [
            _DEFAULT_RANGES.get((system.name, names[i]), (centre[i] - reach[i], centre[i] + reach[i])) for i in chosen
        ]
        return cls((chosen[0], chosen[1]), (names[chosen[0]], names[chosen[1]]), tuple(ranges), base)

    def grid(self, size: int) -> tuple[Array, Array, Array]:
        """Return the two coordinates (size, size) and the states (size, size, n_x) of a grid on the plane."""
        across, up = np.meshgrid(*(np.linspace(*limits, size) for limits in self.ranges))
        states = np.tile(self.base, (size, size, 1))
        states[..., self.axes[0]] = across
        states[..., self.axes[1]] = up
        return across, up, states
