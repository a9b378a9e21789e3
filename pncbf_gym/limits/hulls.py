"""The convex hull of a mesh, in the form that compiled code climbs. MuJoCo keeps none for a mesh that is only drawn."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.limits.kernels.solids import GRID

# Each vertex is moved by up to this many metres. Then no four lie in a plane, on which a climb could stall.
_JITTER = 1e-9


class Hull(NamedTuple):
    """A convex polyhedron in a mesh's own axes. It is shared, and must not be changed.

    Attributes:
        size: The half sizes of a box about it, (3,).
        vertices: Its corners, (N, 3).
        starts: The furthest vertex in each direction of a grid, (GRID ** 3,).
        firsts: Where each vertex's neighbours begin in `neighbours`, (N + 1,).
        neighbours: The vertices to which each is joined by an edge.
    """

    size: Array
    vertices: Array
    starts: Array
    firsts: Array
    neighbours: Array


@lru_cache(maxsize=512)
def hull_of(mesh_vertices: bytes) -> Hull:
    """Return the hull of a mesh, given the bytes of its rows of `mesh_vert`."""
    from scipy.spatial import ConvexHull

    points = np.unique(np.frombuffer(mesh_vertices, np.float32).reshape(-1, 3), axis=0).astype(float)
    points += np.random.default_rng(0).uniform(-_JITTER, _JITTER, points.shape)
    corners, triangles = np.unique(ConvexHull(points).simplices, return_inverse=True)
    vertices = points[corners]

    triangles = triangles.reshape(-1, 3)
    edges = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=-1).reshape(-1, 2)
    edges = np.unique(np.vstack([edges, edges[:, ::-1]]), axis=0)
    firsts = np.searchsorted(edges[:, 0], np.arange(len(vertices) + 1))

    directions = np.indices((GRID,) * 3).reshape(3, -1).T - (GRID - 1) / 2
    starts = (directions @ vertices.T).argmax(axis=1)
    size = np.abs(vertices).max(axis=0)
    return Hull(size, vertices, starts.astype(np.int32), firsts.astype(np.int32), edges[:, 1].astype(np.int32))
