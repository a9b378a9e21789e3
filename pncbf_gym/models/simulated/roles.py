"""The part that each of a simulator's states plays, as found by moving it."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.models.frame import ANGLE, CARRIED, IGNORED, PLAIN, TILT, TURN, Frame
from pncbf_gym.models.simulated.survey import Survey
from pncbf_gym.simulation.template import Template

# In spreads. A wall or a hazard may lie far beyond where random episodes go.
_SHIFTS = np.outer(0.3 * 3.0 ** np.arange(8), [1, -1]).ravel()
_HEADINGS, _HEADING_ERROR = 12, 0.05


def _indifferent(
    template: Template, h: Callable[[Array], Any], found: Survey, index: int, shifts: Sequence[float]
) -> tuple[bool, bool]:
    """Whether the motion stays the same when one entry is moved by each of `shifts`, and whether h does."""
    rows, spread, limits = np.linspace(0, len(found.x) - 1, 5).astype(int), found.x.std(axis=0) + 1e-9, True
    for size, row in itertools.product(shifts, rows):
        x, u, shift = found.x[row], found.u[row], size * (np.arange(len(spread)) == index)
        try:
            change = template.step(x + shift, u) - template.step(x, u)
            limits &= np.allclose(np.array(h(x + shift), float), np.array(h(x), float), rtol=1e-9, atol=1e-9)
        except Exception:  # The moved state may be none that the env can have.
            return False, False
        wrapped = size == math.tau and (np.abs(change) <= 1e-4 * spread).all()
        if not (wrapped or (np.abs(change - shift) <= 1e-4 * spread).all()):
            return False, False
    return True, limits


def _heading_is_free(template: Template, h: Callable[[Array], Any], found: Survey, turn: int, speed: int) -> bool:
    """Whether the motion and h stay the same when the free body is turned about the vertical through the origin."""
    own, spread = template.layout.own, found.x.std(axis=0) + 1e-9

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
    # MuJoCo's friction is a pyramid, so a foot that slides repeats its motion only after quarter turns.
    angles = np.resize([1, 2, 3], _HEADINGS) * math.pi / 2
    for row, angle in zip(rows, angles, strict=True):
        plain, other = (template.step(turned(found.x[row], size), found.u[row]) for size in (0.0, angle))
        if not (np.abs(turned(plain, angle) - other)[:own] <= _HEADING_ERROR * spread[:own]).all():
            return False
        if not np.allclose(np.array(h(plain), float), np.array(h(other), float), rtol=1e-2, atol=1e-3):
            return False
    return True


def _turn_roles(template: Template, h: Callable[[Array], Any], found: Survey, roles: list[str]) -> None:
    turns = template.layout.access.turns
    for turn, speed in turns.items():
        roles[turn : turn + 4] = TURN, IGNORED, IGNORED, IGNORED
        alone = sum(other is not None for other in turns.values()) == 1 and roles[turn - 3 : turn - 1] == [IGNORED] * 2
        if speed is not None and alone and _heading_is_free(template, h, found, turn, speed):
            roles[turn], roles[speed : speed + 3] = TILT, (CARRIED, IGNORED, IGNORED)


def frame_of(template: Template, h: Callable[[Array], Any], found: Survey, with_roles: bool) -> Frame:
    """Return the frame that a survey suggests. Without roles it takes no steps, and leaves every state plain."""
    x, access, frame = found.x, template.layout.access, Frame.of(found.x, h, found.falls, found.passive_falls)
    spread = np.array(frame.spread)
    roles, kicks = [PLAIN] * template.layout.own + [IGNORED] * len(template.layout.reports.names), np.zeros(x.shape[1])
    turning = np.isin(np.arange(x.shape[1]), [turn + k for turn in access.turns for k in range(4)])
    tried = set(np.flatnonzero(~turning[: template.layout.own]).tolist()) - access.bounded
    for i in tried if with_roles else ():
        shifts = _SHIFTS[:4] if i - access.size in template.layout.hidden.physical else _SHIFTS
        moves, limits = _indifferent(template, h, found, i, (spread[i] * shifts).tolist())
        if moves and limits:
            roles[i] = IGNORED
        elif moves or template.layout.names[i].startswith("qvel"):
            kicks[i] = spread[i]
        elif np.ptp(x[:, i]) > 3 and all(_indifferent(template, h, found, i, [math.tau])):
            roles[i] = ANGLE
    if with_roles:
        _turn_roles(template, h, found, roles)
    low, high = np.where(turning, -1.0, frame.low).tolist(), np.where(turning, 1.0, frame.high).tolist()
    return replace(frame, low=low, high=high, roles=roles, kicks=kicks.tolist())
