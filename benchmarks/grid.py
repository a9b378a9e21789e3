"""A reference for systems of up to three states: value iteration on a grid. It shares nothing with training."""

import itertools

import numpy as np
from scipy.ndimage import map_coordinates

from pncbf_gym import System
from pncbf_gym.arrays import Array

_POINTS = {1: 2001, 2: 301, 3: 71}
_CONTROLS, _HOLD, _CAP = 5, 2, 1.0


def _is_angle(system: System, index: int) -> bool:
    """Whether the box spans one turn of a state in which the features repeat."""
    x = system.examples[0]
    turn = 2 * system.state_scale[index] * np.eye(system.n_x)[index]
    return bool(np.allclose(system.features(x), system.features(x + turn)))


class GridSolution:
    """V(x) = max(h(x), min over u of V(next x)), and the policy that is greedy for it."""

    def __init__(self, system: System) -> None:
        self._system, self._points = system, _POINTS[system.n_x]
        self._angles = np.array([_is_angle(system, index) for index in range(system.n_x)])
        # The best way out may leave the box, so the grid is wider.
        spare = 0.3 * system.state_scale * ~self._angles
        self._low, self._high = system.state_low - spare, system.state_high + spare
        levels = np.linspace(system.control_low, system.control_high, _CONTROLS).T
        self._controls = np.array(list(itertools.product(*levels)))
        x = np.stack(np.meshgrid(*np.linspace(self._low, self._high, self._points).T, indexing="ij"), axis=-1)
        x = x.reshape(-1, system.n_x)
        self._values, moves = self._level(x), [self._move(x, u) for u in self._controls]
        floor = self._values
        for _ in range(system.horizon // _HOLD):
            before = self._values
            self._values = np.maximum(floor, np.min([np.maximum(peak, self._read(at)) for peak, at in moves], axis=0))
            if np.abs(self._values - before)[before < 0.1].max() < 1e-4:
                break

    def _level(self, x: Array) -> Array:
        return np.fmin((self._system.h(x) / self._system.h_scale).max(axis=1), _CAP)

    def _move(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The largest level while u is held for a few steps, and the grid coordinates of where that ends."""
        peak = np.full(len(x), -np.inf)
        for _ in range(_HOLD):
            x = self._system.step(x, np.tile(u, (len(x), 1)))
            peak = np.maximum(peak, self._level(x))
        shares = (np.nan_to_num(x).clip(-1e9, 1e9) - self._low) / (self._high - self._low)
        return peak, (np.where(self._angles, shares % 1, shares.clip(0, 1)) * (self._points - 1)).T.copy()

    def _read(self, at: Array) -> Array:
        return np.asarray(map_coordinates(self._values.reshape([self._points] * len(at)), at, order=1, mode="nearest"))

    def saves(self, x: Array, steps: int) -> Array:
        """Whether the greedy policy really keeps each start within the limits."""
        saved = np.ones(len(x), bool)
        for _ in range(steps):
            moves = [self._move(x, u) for u in self._controls]
            # The second term breaks the ties that a near limit causes in the first.
            best = np.argmin([np.maximum(peak, self._read(at)) + 0.01 * self._read(at) for peak, at in moves], axis=0)
            after = self._system.step(x, self._controls[best])
            saved &= self._level(after) <= 0
            x = np.where(saved[:, None], after, x)
        return saved
