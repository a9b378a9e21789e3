"""The signed distance between two convex solids, by GJK where they are apart and by EPA where they overlap.

Both search the set of all differences between a point of one core and a point of the other. Its extent in any one
direction gives a lower bound on the distance, and the best of those bounds is returned. So a search that ends early
errs on the safe side. MuJoCo's `mj_geomDistance` knows only the geoms of one model, and depends on its options.
"""

import math

import numpy as np

from pncbf_gym.compiled.jit import inner
from pncbf_gym.compiled.memory import Record
from pncbf_gym.limits.kernels.solids import PLANE, SPHERE, half_sizes, radius_of, support, to_own_axes
from pncbf_gym.limits.kernels.vectors import (
    Vector,
    address_of,
    cross,
    dot,
    minus,
    moved,
    read,
    record_reader,
    scaled,
    write,
)

_TOLERANCE = 1e-8  # In metres.
_SEED_SIZE = 1e-7  # In metres: the size of the tetrahedron about the origin from which EPA starts.
_MOST_POINTS = 96
_MOST_FACES = 8 * _MOST_POINTS
_SEED_POINTS = ((1.0, 1.0, 1.0), (1.0, -1.0, -1.0), (-1.0, 1.0, -1.0), (-1.0, -1.0, 1.0))
_SEED_FACES = ((0, 1, 2), (0, 3, 1), (0, 2, 3), (1, 3, 2))

# The memory in which a search works. A face's corners run anticlockwise as seen from outside. `offsets` has its
# distance from the origin, or infinity once it is removed, and `owners` has the face of each directed edge.
POLYTOPE = np.dtype(
    [
        ("points", np.float64, (_MOST_POINTS, 3)),
        ("normals", np.float64, (_MOST_FACES, 3)),
        ("offsets", np.float64, _MOST_FACES),
        ("corners", np.int64, (_MOST_FACES, 3)),
        ("removed_by", np.int64, _MOST_FACES),
        ("owners", np.int64, (_MOST_POINTS, _MOST_POINTS)),
    ]
)
polytope_at = record_reader(POLYTOPE)


@inner
def rough_distance(first: Record, second: Record) -> float:
    """Return a quick lower bound on the distance: that from a ball about `first` to a box about `second`."""
    if first.kind == SPHERE and second.kind == SPHERE:  # Arms are often modelled by hundreds of such pairs.
        between = minus(read(first.centre, 0), read(second.centre, 0))
        return math.sqrt(dot(between, between)) - radius_of(first) - radius_of(second)
    half = half_sizes(first)
    reach = math.sqrt(dot(half, half)) + radius_of(first)
    offset = to_own_axes(second, minus(read(first.centre, 0), read(second.centre, 0)))
    if second.kind == PLANE:
        return offset[2] - reach
    gaps = minus((abs(offset[0]), abs(offset[1]), abs(offset[2])), half_sizes(second))
    outside = max(gaps[0], 0.0), max(gaps[1], 0.0), max(gaps[2], 0.0)
    inside = min(max(gaps[0], gaps[1], gaps[2]), 0.0)
    return math.sqrt(dot(outside, outside)) + inside - radius_of(second) - reach


@inner
def _nearest_in_simplex(points: int, count: int, new: Vector) -> tuple[Vector, int]:
    """Find the point nearest the origin on the edges and triangles that join `new` to the `count` earlier points.

    Returns that point and the number of corners that span it. Those corners replace the earlier points.
    """
    nearest = new
    kept = 0
    one = other = new
    for i in range(count):
        edge = minus(read(points, i), new)
        share = -dot(new, edge) / dot(edge, edge)
        point = moved(new, edge, share)
        if 0 < share < 1 and dot(point, point) < dot(nearest, nearest):
            nearest = point
            kept = 1
            one = read(points, i)
        for j in range(i):
            side = minus(read(points, j), new)
            normal = cross(edge, side)
            area = dot(normal, normal)
            along_edge = dot(cross(side, new), normal)
            along_side = dot(cross(new, edge), normal)
            point = scaled(normal, dot(new, normal) / area)
            is_within = along_edge > 0 and along_side > 0 and along_edge + along_side < area
            if is_within and dot(point, point) < dot(nearest, nearest):
                nearest = point
                kept = 2
                one = read(points, i)
                other = read(points, j)
    write(points, 0, new)
    write(points, 1, one)
    write(points, 2, other)
    return nearest, kept + 1


@inner
def _add_face(polytope: Record, face: int, corners: tuple[int, int, int]) -> None:
    points = address_of(polytope.points)
    origin = read(points, corners[0])
    normal = cross(minus(read(points, corners[1]), origin), minus(read(points, corners[2]), origin))
    normal = scaled(normal, 1 / math.sqrt(dot(normal, normal)))
    write(address_of(polytope.normals), face, normal)
    polytope.offsets[face] = dot(normal, origin)
    polytope.removed_by[face] = 0
    for i in range(3):
        polytope.corners[face, i] = corners[i]
        polytope.owners[corners[i], corners[(i + 1) % 3]] = face


@inner
def _expand(polytope: Record, faces: int, new: int) -> int:
    """Replace the faces that point number `new` lies beyond by faces that meet at it. Returns the count of faces."""
    point = read(address_of(polytope.points), new)
    for face in range(faces):
        if dot(read(address_of(polytope.normals), face), point) > polytope.offsets[face] + 1e-12:
            polytope.offsets[face] = math.inf
            polytope.removed_by[face] = new
    total = faces
    for face in range(faces):
        if polytope.removed_by[face] == new:
            for i in range(3):
                start = polytope.corners[face, i]
                end = polytope.corners[face, (i + 1) % 3]
                if polytope.removed_by[polytope.owners[end, start]] != new and total < _MOST_FACES:
                    _add_face(polytope, total, (start, end, new))
                    total += 1
    return total


@inner
def signed_distance(first: Record, second: Record, enough: float, polytope: Record) -> float:
    """Return the distance between two solids, or minus the depth of their overlap. Only `second` may be a plane.

    The search ends as soon as the distance is known to be at least `enough`.
    """
    radii = radius_of(first) + radius_of(second)
    if second.kind == PLANE:
        down = -read(second.axes, 0)[2], -read(second.axes, 1)[2], -read(second.axes, 2)[2]
        return dot(minus(read(second.centre, 0), support(first, down)), down) - radii

    points = address_of(polytope.points)
    nearest = minus(read(first.centre, 0), read(second.centre, 0))
    if dot(nearest, nearest) == 0:
        nearest = 1.0, 0.0, 0.0
    lower = -math.inf
    upper = math.inf
    count = 0
    for _ in range(_MOST_POINTS):
        away = scaled(nearest, 1 / math.sqrt(dot(nearest, nearest)))
        point = minus(support(first, scaled(away, -1.0)), support(second, away))
        lower = max(lower, dot(point, away))
        if lower - radii >= enough or upper - lower < _TOLERANCE:
            return lower - radii
        nearest, count = _nearest_in_simplex(points, count, point)
        length = math.sqrt(dot(nearest, nearest))
        if not _TOLERANCE < length < upper:
            break
        upper = length
    if lower > 0:
        return lower - radii

    # The origin is in the set of differences. A polytope grows about it, until its nearest face is on the surface.
    for i in range(4):
        write(points, i, scaled(_SEED_POINTS[i], _SEED_SIZE))
    for i in range(4):
        _add_face(polytope, i, _SEED_FACES[i])
    faces = 4
    for new in range(4, _MOST_POINTS):
        closest = 0
        depth = math.inf
        for face in range(faces):
            if polytope.offsets[face] < depth:
                depth = polytope.offsets[face]
                closest = face
        normal = read(address_of(polytope.normals), closest)
        point = minus(support(first, normal), support(second, scaled(normal, -1.0)))
        lower = max(lower, -dot(point, normal))
        if lower - radii >= enough or -lower - depth < _TOLERANCE:
            break
        write(points, new, point)
        faces = _expand(polytope, faces, new)
    return lower - radii
