"""Drawing in world coordinates on a Pillow image."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from pncbf_gym.arrays import Array

PAPER = "#ffffff"
INK = "#22303c"
FAINT = "#c9d1d9"
FORBIDDEN = "#f8d7d7"
RED = "#d62728"
BLUE = "#1f6fb4"
GREEN = "#2a9d5c"
ORANGE = "#e08a00"
PURPLE = "#8a4fbf"
GREY = "#6b7682"
# Pillow draws no smooth edges, so the canvas is drawn this many times larger and then reduced.
_ZOOM = 2
Point = Sequence[float] | Array


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size * _ZOOM)


class Canvas:
    """A picture of `width` × `height` pixels. Coordinates have y up; `view` sets their range."""

    def __init__(self, width: int, height: int) -> None:
        self.width = width
        self.height = height
        self._image = Image.new("RGB", (width * _ZOOM, height * _ZOOM), PAPER)
        self._draw = ImageDraw.Draw(self._image)
        self.view((0, width), (0, height))

    def view(self, across: tuple[float, float], up: tuple[float, float]) -> None:
        self._origin = np.array([across[0], up[1]])
        self._scale = _ZOOM * np.array([self.width / (across[1] - across[0]), -self.height / (up[1] - up[0])])

    def _pixels(self, points: Any) -> list[tuple[float, float]]:
        pixels = np.clip((np.asarray(points, dtype=float) - self._origin) * self._scale, -20_000, 20_000)
        return [(x, y) for x, y in pixels.tolist()]

    def line(self, points: Sequence[Point], colour: str, width: float = 2) -> None:
        self._draw.line(self._pixels(points), colour, round(width * _ZOOM), joint="curve")

    def box(self, corner: Point, opposite: Point, colour: str) -> None:
        (x0, y0), (x1, y1) = self._pixels([corner, opposite])
        self._draw.rectangle((min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)), colour)

    def disc(self, centre: Point, radius: float, colour: str | None, outline: str | None = None) -> None:
        """`radius` is in the units of the x axis."""
        ((x, y),) = self._pixels([centre])
        size = radius * self._scale[0]
        self._draw.ellipse((x - size, y - size, x + size, y + size), colour, outline, _ZOOM)

    def shape(self, anchor: Point, outline: Sequence[Point], angle: float, colour: str) -> None:
        """Draw a polygon in pixels about `anchor`, turned anticlockwise by `angle`."""
        ((x, y),) = self._pixels([anchor])
        cos = _ZOOM * math.cos(angle)
        sin = _ZOOM * math.sin(angle)
        self._draw.polygon([(x + a * cos - b * sin, y - a * sin - b * cos) for a, b in outline], colour)

    def arrow(self, tail: Point, vector: Point, colour: str) -> None:
        tip = np.add(tail, vector)
        across, down = np.multiply(vector, self._scale)
        if math.hypot(across, down) > 4 * _ZOOM:
            self.line([tail, tip], colour)
            self.shape(tip, [(3, 0), (-6, 4), (-6, -4)], math.atan2(-down, across), colour)

    def text(self, place: Point, text: str, colour: str = INK, size: int = 13, anchor: str = "mm") -> None:
        self._draw.text(self._pixels([place])[0], text, colour, _font(size), anchor)

    def paste(self, other: "Canvas", left: int, top: int) -> None:
        self._image.paste(other._image, (left * _ZOOM, top * _ZOOM))

    def array(self) -> Array:
        return np.array(self._image.reduce(_ZOOM))
