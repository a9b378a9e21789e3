"""Limits on where a robot is, how fast it moves, and how hard it presses."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_floats, require_number
from pncbf_gym.limits.limit import Limit, Measure, Names, as_names, below, bodies_of, find
from pncbf_gym.limits.shapes import Box

_SLIDE, _HINGE = 2, 3  # Of MuJoCo's kinds of joint.
_DRAWN = 5.0  # In metres: how far an open side of a box is drawn.


class Inside(Limit):
    """h = how far the position of a body or a site is outside a box. A side may be at infinity."""

    colour = 0.1, 0.7, 0.3, 0.15

    def __init__(self, body: str, low: Any, high: Any, *, name: str | None = None) -> None:
        (self._body,), self._low, self._high = as_names([body]), as_floats(low, "low"), as_floats(high, "high")
        fits = self._low.shape == self._high.shape == (3,) and (self._low < self._high).all()
        if not (fits and np.isfinite([self._low, self._high]).any()):
            raise InputError(
                f"The box runs from {low} to {high}", "Pass corners of three numbers, with low below high."
            )
        low = np.where(np.isfinite(self._low), self._low, np.minimum(self._high, 0) - _DRAWN)
        self.shapes = (Box(low, np.where(np.isfinite(self._high), self._high, np.maximum(low, 0) + _DRAWN)),)
        super().__init__(name, f"{body} inside")

    def for_model(self, model: Any) -> Measure:
        kind, index = find(model, self._body, "body", "site")
        field, bounds = "xpos" if kind == "body" else "site_xpos", np.array([self._low, self._high])
        sides, axes = np.nonzero(np.isfinite(bounds))
        signs, bounds = 2.0 * sides - 1, bounds[sides, axes]
        return lambda data: float((signs * (getattr(data, field)[index, axes] - bounds)).max())


class Speed(Limit):
    """h = the highest speed of a body and those below it, or that of a site, less `limit`."""

    def __init__(self, body: str, limit: float, *, name: str | None = None) -> None:
        (self._body,), self._limit = as_names([body]), require_number("limit", limit, positive=True)
        self.scale = self._limit / 2
        super().__init__(name, f"speed of {body}")

    def for_model(self, model: Any) -> Measure:
        kind, index = find(model, self._body, "body", "site")
        points = np.flatnonzero(below(model, index)) if kind == "body" else [index]
        bodies, field = (points, "xpos") if kind == "body" else (model.site_bodyid[points], "site_xpos")
        roots, (next_axis, last_axis) = model.body_rootid[bodies], ([1, 2, 0], [2, 0, 1])

        def excess(data: Any) -> float:
            # MuJoCo keeps a body's spin, and its velocity at the centre of mass of the whole robot.
            spin, linear = data.cvel[bodies, :3], data.cvel[bodies, 3:]
            arm = getattr(data, field)[points] - data.subtree_com[roots]
            velocity = linear + spin[:, next_axis] * arm[:, last_axis] - spin[:, last_axis] * arm[:, next_axis]
            return float(np.sqrt((velocity * velocity).sum(axis=1).max()) - self._limit)

        return excess


class Force(Limit):
    """h = the contact force on a body and those below it, less `limit`.

    That is the sum, over each other body, of the size of its net force on them. So the squeeze of a grasp cancels.
    """

    def __init__(self, body: Names, limit: float, *, name: str | None = None) -> None:
        self._body, self._limit = as_names(body), require_number("limit", limit, positive=True)
        self.scale = self._limit / 2
        super().__init__(name, f"force on {self._body[0]}")

    def for_model(self, model: Any) -> Measure:
        import mujoco

        owners = model.geom_bodyid.copy()
        own = bodies_of(model, self._body)[owners].astype(int)

        def excess(data: Any) -> float:
            geoms, force, totals = data.contact.geom, np.empty(6), dict[int, Array]()
            for contact in np.flatnonzero(signs := own[geoms[:, 1]] - own[geoms[:, 0]]).tolist():
                mujoco.mj_contactForce(data.model, data, contact, force)
                other = owners[geoms[contact, int(signs[contact] < 0)]]
                on_own = signs[contact] * force[:3] @ data.contact.frame[contact].reshape(3, 3)
                totals[other] = totals.get(other, 0.0) + on_own
            return float(sum(map(np.linalg.norm, totals.values())) - self._limit)

        return excess


class Joints(Limit):
    """h = `margin` less the distance of the nearest joint from an end of its range.

    Args:
        body: Whose joints count. If omitted, those of every robot that has an actuator. A joint whose range has no
            room for the margin, such as a finger's, is left out.
    """

    def __init__(self, margin: float = 0.0, *, body: Names | None = None, name: str | None = None) -> None:
        self._margin, self._body = require_number("margin", margin), None if body is None else as_names(body)
        super().__init__(name, "joint ranges")

    def for_model(self, model: Any) -> Measure:
        roots = model.body_rootid[model.jnt_bodyid]
        driven = roots[model.actuator_trnid[model.actuator_trntype < 2, 0]]  # Those act on a joint.
        if self._body is not None:
            counts = bodies_of(model, self._body)[model.jnt_bodyid]
        else:
            counts = np.isin(roots, driven) | (not len(driven))
        low, high = (model.jnt_range + [self._margin, -self._margin]).T  # noqa: RUF005
        counts &= (model.jnt_limited > 0) & np.isin(model.jnt_type, (_SLIDE, _HINGE)) & (low < high)
        if not counts.any():
            raise InputError(f"No joint has a range with room for a margin of {self._margin:g}", "Leave Joints out.")
        places, low, high = model.jnt_qposadr[counts], low[counts], high[counts]
        return lambda data: float(np.maximum(low - data.qpos[places], data.qpos[places] - high).max())
