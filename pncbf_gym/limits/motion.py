"""Limits on where a body is, how far it tilts, and how fast it moves."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_floats, require_number
from pncbf_gym.limits import parts
from pncbf_gym.limits.kernels.formulas import INSIDE, SPEED, UPRIGHT
from pncbf_gym.limits.limit import Cover, Item, Limit, Names, Reading, as_name, as_names, below, bound_above
from pncbf_gym.limits.names import find, label, listing
from pncbf_gym.limits.shapes import Box

if TYPE_CHECKING:
    from mujoco import MjModel

_DRAWN = 5.0  # In metres: how far an open side of a box is drawn.
_FRAMES = ("body", "site", "geom")


def _item_words(model: MjModel, item: Item) -> str:
    return f"the {item.kind} {label(model, *item)!r}"


def _worst_solid(reading: Reading) -> str:
    """Name the geom or the point that sets a limit's value."""
    worst = int(reading.terms.argmax())
    geoms = reading.cover.geoms
    if worst < len(geoms):
        return parts.part_words(reading.data.model, geoms[worst])
    return _item_words(reading.data.model, reading.cover.points[worst - len(geoms)])


class _OnPoints(Limit):
    """A limit on the origin of a body, site or geom, or on the whole of it with all that it carries."""

    _body: str
    _is_whole: bool
    _ignored: tuple[str, ...] = ()

    def _cover_points(self, model: MjModel, formula: int, numbers: list[float]) -> Cover:
        item = find(model, self._body, *_FRAMES)
        ignored = [find(model, name, *parts.KINDS) for name in self._ignored]
        if not self._is_whole or item.kind == "site":
            return Cover(formula, numbers, points=[item])
        geoms = parts.measurable_geoms(model, parts.solid_parts(model, [item]), self.name, self._ignored)
        points = []
        if item.kind == "body":
            bodies = below(model, item.number)
            for other in ignored:
                if other.kind == "body":
                    bodies &= ~below(model, other.number)
            points = [Item("body", body) for body in np.flatnonzero(bodies).tolist()]
        if not len(geoms) + len(points):
            raise InputError(f"The limit {self.name!r} ignores all of {self._body!r}", "Ignore less of it.")
        return Cover(formula, numbers, geoms=geoms, points=points)

    def scope(self, model: MjModel, cover: Cover) -> tuple[str, list[str]]:
        item = find(model, self._body, *_FRAMES)
        if item.kind == "site":
            return _item_words(model, item), []
        if not self._is_whole:
            return f"the origin of {_item_words(model, item)}", ["its volume and all that it carries"]
        covered = f"every point of {parts.parts_words(model, cover.geoms)}"
        if cover.points:
            covered += f", and the origins of {listing(label(model, *point) for point in cover.points)}"
        return covered, parts.omitted_parts(model, parts.parts_of(model, item), cover.geoms, self._ignored)


class Inside(_OnPoints):
    """h = how far the origin of a body, site or geom is outside a box.

    Args:
        low: The box's low corner, (3,). A side may be at infinity.
        high: The box's high corner, (3,).
        whole: Whether every point of its geoms counts too, with all the bodies below it.
        ignore: Bodies or geoms to leave out of the whole.
    """

    colour = 0.1, 0.7, 0.3, 0.15

    def __init__(
        self, body: str, low: Any, high: Any, *, whole: bool = False, ignore: Names = (), name: str | None = None
    ) -> None:
        self._body = as_name(body)
        self._is_whole = bool(whole)
        self._ignored = as_names(ignore, optional=True)
        self._low = as_floats(low, "low")
        self._high = as_floats(high, "high")
        fits = self._low.shape == self._high.shape == (3,) and (self._low < self._high).all()
        if not (fits and np.isfinite([self._low, self._high]).any()):
            cause = f"The box runs from {low} to {high}"
            raise InputError(cause, "Pass corners of three numbers, with low below high.")
        if self._ignored and not whole:
            raise InputError("Inside covers one point, so there is nothing to ignore", "Pass whole=True as well.")
        drawn_low = np.where(np.isfinite(self._low), self._low, np.minimum(self._high, 0) - _DRAWN)
        drawn_high = np.where(np.isfinite(self._high), self._high, np.maximum(drawn_low, 0) + _DRAWN)
        self.shapes = (Box(drawn_low, drawn_high),)
        super().__init__(
            name,
            f"{body} inside",
            body=self._body,
            low=self._low.tolist(),
            high=self._high.tolist(),
            whole=self._is_whole,
            ignore=self._ignored,
        )

    def cover(self, model: MjModel) -> Cover:
        return self._cover_points(model, INSIDE, [*self._low, *self._high])

    def finding(self, reading: Reading) -> str:
        side = "outside" if reading.value > 0 else "inside"
        words = f"{_worst_solid(reading)} is {abs(reading.value):.3g} m {side} the box"
        if self._is_whole:
            return words
        point = reading.cover.points[0]
        return f"{words}, at {getattr(reading.data, point.kind)(point.number).xpos.round(3).tolist()}"

    def remedy(self, reading: Reading) -> str:
        growth = math.ceil(1000 * (reading.value + self.room)) / 1000
        low = (self._low - growth).round(6).tolist()
        high = (self._high + growth).round(6).tolist()
        corners = f"low={low}, high={high}".replace("inf", "np.inf")
        return f"Start inside the box, or widen it, as with {corners}"


class Upright(_OnPoints):
    """h = the angle between the z axis of a body, site or geom and the world's, less `angle`, in radians."""

    _is_whole = False

    def __init__(self, body: str, angle: float, *, name: str | None = None) -> None:
        self._body = as_name(body)
        self._angle = require_number("angle", angle, positive=True, below=math.pi)
        self.scale = self._angle / 2
        super().__init__(name, f"{body} upright", body=self._body, angle=self._angle)

    def cover(self, model: MjModel) -> Cover:
        return self._cover_points(model, UPRIGHT, [self._angle])

    def scope(self, model: MjModel, cover: Cover) -> tuple[str, list[str]]:
        return f"the z axis of {_item_words(model, cover.points[0])}", ["the tilt of all that it carries"]

    def finding(self, reading: Reading) -> str:
        tilt = reading.value + self._angle
        return f"the z axis of {_worst_solid(reading)} is tilted by {tilt:.3g} rad, and the limit is {self._angle:g}"

    def remedy(self, reading: Reading) -> str:
        remedy = "Name a site on it whose z axis points up"
        if (angle := bound_above(reading.value + self._angle)) < math.pi:
            remedy += f", or pass angle={angle}"
        return remedy


class Speed(_OnPoints):
    """h = the speed of the fastest point of a body and those below it, less `limit`.

    Args:
        body: A body, whose geoms and origin count; a geom; or a site, which is one point.
        limit: In metres a second.
        ignore: Bodies or geoms to leave out.
    """

    _is_whole = True

    def __init__(self, body: str, limit: float, *, ignore: Names = (), name: str | None = None) -> None:
        self._body = as_name(body)
        self._limit = require_number("limit", limit, positive=True)
        self._ignored = as_names(ignore, optional=True)
        self.scale = self._limit / 2
        super().__init__(name, f"speed of {body}", body=self._body, limit=self._limit, ignore=self._ignored)

    def cover(self, model: MjModel) -> Cover:
        item = find(model, self._body, *_FRAMES)
        root = model.body_rootid[parts.body_of(model, item)]
        if model.body_mocapid[root] >= 0:
            cause = f"{self._body!r} moves with the mocap body {label(model, 'body', root)!r}, which has no velocity"
            raise InputError(cause, "Name a body that follows it through a weld.")
        return self._cover_points(model, SPEED, [self._limit])

    def finding(self, reading: Reading) -> str:
        speed = reading.value + self._limit
        return f"{_worst_solid(reading)} moves at {speed:.3g} m/s, and the limit is {self._limit:g}"

    def remedy(self, reading: Reading) -> str:
        return f"Start more slowly, or pass limit={bound_above(reading.value + self._limit)}"
