"""A scene for each built-in system, and one for any other. Forbidden regions are pink."""

import math
from collections.abc import Callable

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.envs.rendering.canvas import FAINT, FORBIDDEN, GREEN, GREY, INK, PAPER, RED, Canvas
from pncbf_gym.models.system import System
from pncbf_gym.systems.f16 import ALTITUDE, NORTH, PITCH, ROLL, SPEED

_JET_SIDE = [(34, 0), (16, 4), (10, 8), (2, 5), (-16, 5), (-26, 18), (-31, 18), (-29, 3), (-31, -3), (14, -4)]
_JET_REAR = [(30, 0), (5, 3), (1.5, 6), (1, 19), (-1, 19), (-1.5, 6), (-5, 3), (-30, 0), (-5, -2), (0, -5), (5, -2)]


def _track(canvas: Canvas, limit: float, reach: float, floor: float) -> None:
    """Draw a rail between two walls at ±limit, seen from the side."""
    tall = 2 * reach * canvas.height / canvas.width
    canvas.view((-reach, reach), (-floor * tall, (1 - floor) * tall))
    for side in (-1, 1):
        canvas.box((side * limit, -tall), (side * reach, tall), FORBIDDEN)
        canvas.line([(side * limit, -tall), (side * limit, tall)], RED, 1.5)
    canvas.line([(-reach, 0), (reach, 0)], GREY)


def double_integrator(canvas: Canvas, system: System, x: Array, colour: str) -> None:
    limit = system.constants["position_limit"]
    _track(canvas, limit, 1.4 * limit, 0.45)
    canvas.disc((x[0], 0), 0.06 * limit, colour)
    canvas.arrow((x[0], 0.16 * limit), (0.35 * x[1], 0), INK)
    canvas.text((0, -0.5 * limit), f"p = {x[0]:+.2f} m     v = {x[1]:+.2f} m/s")


def segway(canvas: Canvas, system: System, x: Array, colour: str) -> None:
    limit, lean, length = (system.constants[key] for key in ("position_limit", "angle_limit", "length"))
    _track(canvas, limit, limit + 0.7 * length, 0.35)
    axle = np.array([x[0], 0.18 * length])

    def tip(angle: float) -> Array:
        return axle + 1.2 * length * np.array([-math.sin(angle), math.cos(angle)])

    for side in (-1, 1):
        canvas.line([axle, tip(side * lean)], RED, 1)
    canvas.line([axle, tip(x[1])], colour, 5)
    canvas.disc(tip(x[1]), 0.1 * length, colour)
    canvas.disc(axle, 0.18 * length, INK)
    canvas.disc(axle, 0.05 * length, PAPER)
    canvas.text((0, -0.7 * length), f"p = {x[0]:+.2f} m     lean = {math.degrees(x[1]):+.0f}°")


def two_quadcopters(canvas: Canvas, system: System, x: Array, colour: str) -> None:
    arena = system.constants["arena_limit"]
    clearance = system.constants["obstacle_clearance"]
    up = 1.12 * arena
    across = up * canvas.width / canvas.height
    canvas.view((-across, across), (-up, up))
    canvas.box((-across, -up), (across, up), FORBIDDEN)
    canvas.box((-arena, -arena), (arena, arena), PAPER)
    canvas.disc((0, 0), 2, None, FAINT)
    canvas.disc(x[8:10], clearance, FORBIDDEN, RED)
    canvas.disc(x[8:10], 0.6, GREY)
    canvas.arrow(x[8:10], 1.3 * x[10:12], INK)
    canvas.line([x[0:2], x[4:6]], RED if system.h(x)[:2].max() > 0 else GREEN, 3)
    for at in (0, 4):
        for corner in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            canvas.disc(x[at : at + 2] + 0.09 * np.array(corner), 0.095, colour)
        canvas.arrow(x[at : at + 2], x[at + 2 : at + 4], INK)


def f16(canvas: Canvas, system: System, x: Array, colour: str) -> None:
    floor = system.constants["min_altitude"]
    ceiling = system.constants["max_altitude"]
    span = ceiling - floor
    canvas.view((0, 1), (floor - 0.17 * span, ceiling + 0.13 * span))
    for level, side, name in ((floor, -1, "ground"), (ceiling, 1, "ceiling")):
        canvas.box((0, level), (1, level + side * span), FORBIDDEN)
        canvas.line([(0, level), (1, level)], RED, 1.5)
        canvas.text((0.02, level + 0.07 * side * span), f"{name} {level:.0f} ft", RED, 12, "lm")
    for mark in np.arange(0, 1, 0.2):  # Marks that slide past show the speed.
        place = (mark - x[NORTH] / 2500) % 1
        canvas.line([(place, floor), (place - 0.015, floor - 0.03 * span)], RED, 1)
    canvas.line([(0.3, floor), (0.3, x[ALTITUDE])], FAINT, 1)
    canvas.shape((0.3, x[ALTITUDE]), _JET_SIDE, x[PITCH], colour)
    canvas.text((0.98, floor - 0.1 * span), f"{x[ALTITUDE]:.0f} ft     {x[SPEED]:.0f} ft/s", anchor="rm")
    dial = (0.84, ceiling - 0.2 * span)
    canvas.disc(dial, 0.105, PAPER, FAINT)
    canvas.line([(0.735, dial[1]), (0.945, dial[1])], FAINT, 1)
    canvas.shape(dial, _JET_REAR, -x[ROLL], colour)
    canvas.text((0.84, dial[1] - 0.19 * span), "from behind", GREY, 11)


def state_plane(canvas: Canvas, system: System, x: Array, colour: str) -> None:
    """Draw the state in its first two coordinates, with the limits at the present values of the others."""
    shown = [0, min(1, system.n_x - 1)]
    cells = 96
    centre = (system.state_low + system.state_high)[shown] / 2
    reach = 1.3 * system.state_scale[shown]
    canvas.view((-1, 1), (-1, 1))
    ticks = (np.arange(cells) + 0.5) * 2 / cells - 1
    grid = np.tile(x, (cells, cells, 1))
    grid[..., shown[1]] = centre[1] + reach[1] * ticks[None, :]
    grid[..., shown[0]] = centre[0] + reach[0] * ticks[:, None]
    # One box for each run of forbidden cells in a column.
    changes = np.argwhere(np.diff(system.h(grid).max(axis=-1) > 0, prepend=False, append=False))
    for (i, low), (_, high) in (2 * changes / cells - 1).reshape(-1, 2, 2).tolist():
        canvas.box((i, low), (i + 2 / cells, high), FORBIDDEN)
    canvas.line([(-1, 0), (1, 0)], FAINT, 1)
    canvas.line([(0, -1), (0, 1)], FAINT, 1)
    canvas.disc((x[shown] - centre) / reach, 0.04, colour)
    canvas.text((0.97, 0.06), f"{system.state_names[shown[0]]} = {x[shown[0]]:.2f}", anchor="rm")
    canvas.text((0.03, 0.93), f"{system.state_names[shown[1]]} = {x[shown[1]]:.2f}", anchor="lm")


SCENES: dict[str, Callable[[Canvas, System, Array, str], None]] = {
    "DoubleIntegrator": double_integrator,
    "Segway": segway,
    "TwoQuadcopters": two_quadcopters,
    "F16": f16,
}
