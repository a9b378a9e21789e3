"""Lay out limits and named quantities in memory, as the rows that compiled code evaluates."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.limits.hulls import hull_of
from pncbf_gym.limits.kernels import formulas
from pncbf_gym.limits.kernels.solids import GEOM_TYPES, MESH, SOLID, SPHERE
from pncbf_gym.limits.limit import Cover, Item
from pncbf_gym.limits.parts import body_of
from pncbf_gym.limits.shapes import Shape

if TYPE_CHECKING:
    from mujoco import MjData

_NO_SIZE = np.zeros(3)
_NO_HULL = (0, 0, 0, 0)


class Rows:
    """Makes rows that read one scratch MjData. Their addresses are valid while this object lives.

    Attributes:
        meshes: The vertices of each mesh whose hull is in use, as views of the model.
    """

    def __init__(self, scratch: MjData) -> None:
        self.meshes: dict[int, Array] = {}
        self._scratch = scratch
        self._model = scratch.model
        self._geoms: dict[int, tuple[int, ...]] = {}
        self._kept: list[Array] = []

    def keep(self, array: Any, dtype: Any = None) -> int:
        """Return the address of an array's entries, which is valid while this object lives."""
        self._kept.append(np.ascontiguousarray(array, dtype))
        return int(self._kept[-1].ctypes.data)

    def _pose(self, item: Item) -> tuple[int, int, int]:
        """Return an item's body, and the addresses of its position and its axes."""
        view = getattr(self._scratch, item.kind)(item.number)
        return body_of(self._model, item), view.xpos.ctypes.data, view.xmat.ctypes.data

    def _geom(self, geom: int) -> tuple[int, ...]:
        model = self._model
        if geom not in self._geoms:
            if model.geom_type[geom] == MESH:
                mesh = model.geom_dataid[geom]
                self.meshes[mesh] = model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]
                shape = tuple(map(self.keep, hull_of(self.meshes[mesh].tobytes())))
            else:
                shape = model.geom_size[geom].ctypes.data, *_NO_HULL
            self._geoms[geom] = model.geom_type[geom], *self._pose(Item("geom", geom)), *shape
        return self._geoms[geom]

    def _shape(self, shape: Shape) -> tuple[int, ...]:
        return GEOM_TYPES.index(shape.kind), 0, *map(self.keep, (shape.centre, shape.axes, shape.size)), *_NO_HULL

    def of_limit(self, cover: Cover, out: Array) -> Array:
        """Return the row that writes a limit's h to `out`."""
        solids = [self._geom(geom) for geom in cover.geoms.tolist()]
        solids += [(SPHERE, *self._pose(point), _NO_SIZE.ctypes.data, *_NO_HULL) for point in cover.points]
        if cover.shape:
            solids.append(self._shape(cover.shape))
        counts = {formulas.CLEARANCE: cover.pairs, formulas.FORCE: cover.pairs, formulas.JOINTS: cover.indices}
        terms = np.zeros(len(counts.get(cover.formula, solids)))

        row = np.zeros((), formulas.ROW)
        row["formula"] = cover.formula
        row["out"] = out.ctypes.data
        row["numbers"] = self.keep(cover.numbers, float)
        row["solids"] = self.keep(solids, SOLID)
        row["indices"] = self.keep(cover.indices, np.int32)
        row["pairs"] = self.keep(cover.pairs, np.int32)
        row["count"] = len(terms)
        row["exact_below"] = -math.inf
        if cover.formula != formulas.FORCE:  # The number of contacts is not known beforehand.
            row["terms"] = self.keep(terms)
        return row

    def of_view(self, view: Array, out: Array) -> Array:
        """Return the row that copies a view of the scratch data to `out`."""
        row = np.zeros((), formulas.ROW)
        row["formula"] = formulas.COPY
        row["out"] = out.ctypes.data
        row["numbers"] = view.ctypes.data
        row["count"] = len(view)
        return row
