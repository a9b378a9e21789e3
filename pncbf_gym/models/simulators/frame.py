"""The box, horizon and features that a simulator's episodes suggest."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import BarrierError
from pncbf_gym.models.simulators.simulator import Simulator
from pncbf_gym.models.simulators.survey import Survey

PLAIN, ANGLE, IGNORED = "plain", "angle", "ignored"
# Of the first entry of a quaternion: any, or that of the one free body, where its heading plays no part. The first
# entry of that body's velocity is CARRIED, and taken in the body's own axes. Their other entries are IGNORED.
TURN, TILT, CARRIED = "turn", "tilt", "carried"
# The horizon is so many times the steps in which random actions break a limit, or no action does, within bounds.
_FALLS, _PASSIVE_FALLS, _SHORTEST, _LONGEST = 7, 1.4, 60, 200
# In spreads. A wall or a hazard may lie far beyond where random episodes go.
_SHIFTS = np.outer(0.3 * 3.0 ** np.arange(8), [1, -1]).ravel()
_HEADINGS, _HEADING_ERROR = 12, 0.05


def _axes(quaternion: Any) -> list[list[Any]]:
    """The rotation matrix, which is the same for a quaternion of either sign and any length. Its last row is up."""
    w, x, y, z = quaternion
    s = 2 / (w * w + x * x + y * y + z * z + 1e-30)
    return [
        [1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)],
        [s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)],
        [s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)],
    ]


@dataclass(frozen=True)
class Frame:
    """A barrier file keeps its frame, since episodes differ between machines and between versions of a simulator.

    Attributes:
        centre, spread: Of each state, in its features.
        roles: For each state, one of those above. It is IGNORED where neither h nor the motion depends on it.
        kicks: The size of a change that leaves any state physically possible, or 0 if none is known to.
    """

    low: list[float]
    high: list[float]
    centre: list[float]
    spread: list[float]
    roles: list[str]
    kicks: list[float]
    h_scale: list[float]
    horizon: int

    @classmethod
    def checked(cls, saved: dict[str, Any]) -> "Frame":
        try:
            frame = cls(**saved)
            columns = np.array([frame.low, frame.high, frame.centre, frame.spread, frame.kicks], float)
            if np.isfinite(columns).all() and columns.shape == (5, len(frame.roles)) and (columns[3] > 0).all():
                return frame
        except (TypeError, ValueError):
            pass
        raise BarrierError("This barrier's frame is malformed. Restore its file from a copy, or train again.")

    def features(self, h: Callable[[Array], Any]) -> Callable[[Array], list[Any]]:
        """Each state that matters, compressed far from the centre, and then the level of each limit."""
        entries, h_scale = list(zip(self.roles, self.centre, self.spread, strict=True)), np.array(self.h_scale)
        tilted = self.roles.index(TILT) if TILT in self.roles else None

        def features(x: Array) -> list[Any]:
            found, tilt = [], [] if tilted is None else _axes(x[tilted : tilted + 4])
            for i, (value, (role, centre, spread)) in enumerate(zip(x, entries, strict=True)):
                if role in (TURN, TILT):
                    axes = _axes(x[i : i + 4])
                    found += [2 * entry for row in axes[2 * (role == TILT) :] for entry in row]
                elif role == CARRIED:
                    own = (
                        sum(a * b for a, b in zip(axis, x[i : i + 3], strict=True)) for axis in zip(*tilt, strict=True)
                    )
                    found += [2 * math.asinh(speed / (2 * spread)) for speed in own]
                elif role == ANGLE:
                    found += [math.sin(value), math.cos(value)]
                elif role == PLAIN:
                    found.append(2 * math.asinh((value - centre) / (2 * spread)))
            return [*found, *(np.arcsinh(np.ravel(np.array(h(x))) / h_scale) + 1)]

        return features


def _indifferent(
    simulator: Simulator, h: Callable[[Array], Any], found: Survey, index: int, shifts: Sequence[float]
) -> tuple[bool, bool]:
    """Whether the motion stays the same when one entry is moved by each of `shifts`, and whether h does."""
    rows, spread, limits = np.linspace(0, len(found.x) - 1, 5).astype(int), found.x.std(axis=0) + 1e-9, True
    for size, row in itertools.product(shifts, rows):
        x, u, shift = found.x[row], found.u[row], size * (np.arange(len(spread)) == index)
        try:
            change = simulator.step(x + shift, u) - simulator.step(x, u)
            limits &= np.allclose(np.array(h(x + shift), float), np.array(h(x), float), rtol=1e-9, atol=1e-9)
        except Exception:  # The moved state may be none that the env can have.
            return False, False
        wrapped = size == math.tau and (np.abs(change) <= 1e-4 * spread).all()
        if not (wrapped or (np.abs(change - shift) <= 1e-4 * spread).all()):
            return False, False
    return True, limits


def _heading_is_free(simulator: Simulator, h: Callable[[Array], Any], found: Survey, turn: int, speed: int) -> bool:
    """Whether the motion and h stay the same when the free body is turned about the vertical through the origin."""
    own, spread = simulator.access.size, found.x.std(axis=0) + 1e-9

    def turned(x: Array, angle: float) -> Array:
        y = x.copy()
        for a, b, share in (
            (turn - 3, turn - 2, 1),
            (speed, speed + 1, 1),
            (turn, turn + 3, 0.5),
            (turn + 1, turn + 2, 0.5),
        ):
            z = (x[a] + 1j * x[b]) * np.exp(1j * share * angle)
            y[a], y[b] = z.real, z.imag
        return y

    rows = np.linspace(0, len(found.x) - 1, _HEADINGS).astype(int)
    for row, angle in zip(rows, np.linspace(0.4, 5.9, _HEADINGS), strict=True):
        plain, other = (simulator.step(turned(found.x[row], size), found.u[row]) for size in (0.0, angle))
        if not (np.abs(turned(plain, angle) - other)[:own] <= _HEADING_ERROR * spread[:own]).all():
            return False
        if not np.allclose(np.array(h(plain), float), np.array(h(other), float), rtol=1e-2, atol=1e-3):
            return False
    return True


def _turn_roles(simulator: Simulator, h: Callable[[Array], Any], found: Survey, roles: list[str]) -> None:
    turns = simulator.access.turns
    for turn, speed in turns.items():
        roles[turn : turn + 4] = TURN, IGNORED, IGNORED, IGNORED
        alone = sum(other is not None for other in turns.values()) == 1 and roles[turn - 3 : turn - 1] == [IGNORED] * 2
        if speed is not None and alone and _heading_is_free(simulator, h, found, turn, speed):
            roles[turn], roles[speed : speed + 3] = TILT, (CARRIED, IGNORED, IGNORED)


def frame_of(simulator: Simulator, h: Callable[[Array], Any], found: Survey) -> Frame:
    x, access = found.x, simulator.access
    spread = np.maximum(x.std(axis=0), 1e-3 * np.abs(x).max(axis=0))
    spread = np.where(spread > 0, spread, 1.0)
    roles, kicks = [PLAIN] * access.size + [IGNORED] * len(simulator.reports.names), np.zeros(x.shape[1])
    turning = np.isin(np.arange(x.shape[1]), [turn + k for turn in access.turns for k in range(4)])
    for i in set(np.flatnonzero(~turning[: access.size]).tolist()) - access.bounded:
        moves, limits = _indifferent(simulator, h, found, i, (spread[i] * _SHIFTS).tolist())
        if moves and limits:
            roles[i] = IGNORED
        elif moves or access.names[i].startswith("qvel"):
            kicks[i] = spread[i]
        elif np.ptp(x[:, i]) > 3 and all(_indifferent(simulator, h, found, i, [math.tau])):
            roles[i] = ANGLE
    _turn_roles(simulator, h, found, roles)
    depths = -np.array([np.ravel(np.array(h(row), float)) for row in x[:: max(1, len(x) // 400)]])
    typical = np.median(depths[depths.min(axis=1) >= 0], axis=0) if (depths.min(axis=1) >= 0).any() else depths[0]
    fall, passive_fall = (np.median(falls or [0]) for falls in (found.falls, found.passive_falls))
    return Frame(
        low=np.where(turning, -1.0, x.min(axis=0)).tolist(),
        high=np.where(turning, 1.0, x.max(axis=0)).tolist(),
        centre=np.median(x, axis=0).tolist(),
        spread=spread.tolist(),
        roles=roles,
        kicks=kicks.tolist(),
        h_scale=np.where(typical > 0, typical / 2, 1.0).tolist(),
        horizon=int(np.clip(max(_FALLS * fall, _PASSIVE_FALLS * passive_fall), _SHORTEST, _LONGEST)),
    )
