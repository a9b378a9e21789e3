"""Shapes that are fixed in the world, and are no part of a model."""

from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import as_shaped, require_number


class Shape:
    """As MuJoCo describes a geom: the name of its type, its half sizes, its centre and its axes."""

    _arguments: tuple[Any, ...] = ()

    def __init__(self, kind: str, size: Any, centre: Array, axes: Array | None = None) -> None:
        self.kind = kind
        self.size = np.resize(np.asarray(size, float), 3)
        self.centre = centre
        self.axes = np.eye(3) if axes is None else np.ascontiguousarray(axes)
        for array in (self.size, self.centre, self.axes):  # What moves must be a body of the model.
            array.flags.writeable = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._arguments))})"


class Sphere(Shape):
    """A ball of this `radius` about a `centre`, (3,)."""

    def __init__(self, centre: Any, radius: float) -> None:
        super().__init__("sphere", require_number("radius", radius, positive=True), as_shaped(centre, (3,), "centre"))
        self._arguments = self.centre.tolist(), float(radius)


class Box(Shape):
    """A box between two corners, each (3,), along the world's axes."""

    def __init__(self, low: Any, high: Any) -> None:
        low = as_shaped(low, (3,), "low corner")
        high = as_shaped(high, (3,), "high corner")
        if not (low < high).all():
            raise InputError(f"The box runs from {low} to {high}", "Pass corners with low below high.")
        super().__init__("box", (high - low) / 2, (low + high) / 2)
        self._arguments = low.tolist(), high.tolist()


class Capsule(Shape):
    """All points within `radius` of the line from `a` to `b`, each (3,)."""

    def __init__(self, a: Any, b: Any, radius: float) -> None:
        a = as_shaped(a, (3,), "end a")
        b = as_shaped(b, (3,), "end b")
        if not (length := float(np.linalg.norm(b - a))):
            raise InputError(f"Both ends of the capsule are at {a}", "Use a Sphere.")
        along = (b - a) / length
        across = np.linalg.svd(along[None])[2][1]
        axes = np.column_stack([across, np.cross(along, across), along])
        super().__init__("capsule", (require_number("radius", radius, positive=True), length / 2), (a + b) / 2, axes)
        self._arguments = a.tolist(), b.tolist(), float(radius)
