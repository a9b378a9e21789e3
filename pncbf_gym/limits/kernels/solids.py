"""Convex solids, each of which is a core grown by a radius. A sphere's core is a point, and a capsule's is a line."""

import math

from pncbf_gym.compiled.jit import inner, integer_record
from pncbf_gym.compiled.memory import Record
from pncbf_gym.limits.kernels.vectors import Vector, dot, doubles, integers, moved, read, record_reader, scaled

# MuJoCo's types of geom, in the order of its numbers.
GEOM_TYPES = ("plane", "hfield", "sphere", "capsule", "ellipsoid", "cylinder", "box", "mesh", "sdf")
PLANE, HEIGHT_FIELD, SPHERE, CAPSULE, ELLIPSOID, CYLINDER, BOX, MESH, DISTANCE_FIELD = range(len(GEOM_TYPES))
# The fields after `body` are addresses, so a solid follows its pose and size. The last four are those of a `Hull`.
SOLID = integer_record("kind", "body", "centre", "axes", "size", "vertices", "starts", "firsts", "neighbours")
solid_at = record_reader(SOLID)
# A hull has a start for each point of a grid of directions, with this many points along each axis.
GRID = 7
TINY = 1e-100  # Added to a length that may be zero, before dividing by it.


@inner
def radius_of(solid: Record) -> float:
    """Return how far the solid's surface lies beyond its core."""
    if solid.kind == SPHERE or solid.kind == CAPSULE:
        return doubles(solid.size)[0]
    return 0.0


@inner
def half_sizes(solid: Record) -> Vector:
    """Return the half sizes of the box about the solid's core, along its own axes."""
    size = read(solid.size, 0)
    if solid.kind == SPHERE:
        return 0.0, 0.0, 0.0
    if solid.kind == CAPSULE:
        return 0.0, 0.0, size[1]
    if solid.kind == CYLINDER:
        return size[0], size[0], size[1]
    return size


@inner
def to_own_axes(solid: Record, vector: Vector) -> Vector:
    """Turn a vector from the world's axes into the solid's."""
    turned = scaled(read(solid.axes, 0), vector[0])
    turned = moved(turned, read(solid.axes, 1), vector[1])
    return moved(turned, read(solid.axes, 2), vector[2])


@inner
def _furthest_vertex(solid: Record, direction: Vector) -> Vector:
    """Climb along the edges of a hull, from the start of the nearest direction in the grid."""
    longest = max(abs(direction[0]), abs(direction[1]), abs(direction[2]))
    cell = 0
    for component in direction:
        place = (component / longest + 1) * (GRID - 1) / 2 + 0.5
        cell *= GRID
        if place > 0:  # It is NaN for a direction of no length.
            cell += int(place)
    best = integers(solid.starts)[cell]
    height = dot(read(solid.vertices, best), direction)
    while True:
        current = best
        for edge in range(integers(solid.firsts)[current], integers(solid.firsts)[current + 1]):
            neighbour = integers(solid.neighbours)[edge]
            reached = dot(read(solid.vertices, neighbour), direction)
            if reached > height:
                height = reached
                best = neighbour
        if best == current:
            return read(solid.vertices, best)


@inner
def support(solid: Record, direction: Vector) -> Vector:
    """Return the point of the solid's core that lies furthest in a direction. Both are in the world's axes."""
    own = to_own_axes(solid, direction)
    half = half_sizes(solid)
    if solid.kind == MESH:
        point = _furthest_vertex(solid, own)
    elif solid.kind == ELLIPSOID:
        stretched = half[0] * own[0], half[1] * own[1], half[2] * own[2]
        unit = scaled(stretched, 1 / (math.sqrt(dot(stretched, stretched)) + TINY))
        point = half[0] * unit[0], half[1] * unit[1], half[2] * unit[2]
    elif solid.kind == CYLINDER:
        factor = half[0] / (math.sqrt(own[0] * own[0] + own[1] * own[1]) + TINY)
        point = factor * own[0], factor * own[1], math.copysign(half[2], own[2])
    else:
        point = math.copysign(half[0], own[0]), math.copysign(half[1], own[1]), math.copysign(half[2], own[2])
    turned = dot(read(solid.axes, 0), point), dot(read(solid.axes, 1), point), dot(read(solid.axes, 2), point)
    return moved(read(solid.centre, 0), turned, 1.0)
