"""The h of each kind of limit, from an MjData on which the passes that it needs have run.

Each formula leaves its `terms` behind, one for each solid, pair, joint or contact, so that a message can name them.
A NaN in the model must reach h, so `np.maximum` is used where `max` would drop one.
"""

import math

import numpy as np

from pncbf_gym.compiled.jit import inner, invoke
from pncbf_gym.compiled.memory import Record
from pncbf_gym.limits.kernels.distance import polytope_at, rough_distance, signed_distance
from pncbf_gym.limits.kernels.solids import half_sizes, radius_of, solid_at, support
from pncbf_gym.limits.kernels.vectors import (
    cross,
    dot,
    doubles,
    integers,
    minus,
    moved,
    read,
    record_reader,
    scaled,
)

COPY, CLEARANCE, INSIDE, UPRIGHT, SPEED, JOINTS, FORCE = range(7)
FREE, BALL, SLIDE, HINGE = range(4)  # MuJoCo's types of joint.
_SPEED_TOLERANCE = 1e-4  # As a share of the speed.
_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))

# One quantity to measure. `out` is the address of its value, and `numbers`, `solids`, `indices` and `pairs` are those
# of the arrays that its `Cover` describes. `count` is the number of its terms, or for a Force of its allowed pairs.
# The distance of a pair is exact if it is the least, or is below `exact_below`. Any other may be a lower bound.
_INTEGERS = ("formula", "out", "numbers", "solids", "indices", "pairs", "count", "terms")
ROW = np.dtype([*((name, np.int64) for name in _INTEGERS), ("exact_below", np.float64)])
row_at = record_reader(ROW)


@inner
def _pair(row: Record, pair: int) -> tuple[Record, Record]:
    numbers = integers(row.pairs)
    return solid_at(row.solids, numbers[2 * pair]), solid_at(row.solids, numbers[2 * pair + 1])


@inner
def clearance(table: Record, row: Record) -> float:
    """Return the margin less the least distance of any pair. The pair that may be nearest is measured first."""
    polytope = polytope_at(table.polytope, 0)
    distances = doubles(row.terms)
    likeliest = 0
    least = math.inf
    for pair in range(row.count):
        first, second = _pair(row, pair)
        distances[pair] = rough_distance(first, second)
        if math.isnan(distances[pair]):
            return math.nan
        if distances[pair] < least:
            least = distances[pair]
            likeliest = pair
    least = math.inf
    for turn in range(likeliest, likeliest + row.count):
        pair = turn if turn < row.count else turn - row.count
        enough = max(least, row.exact_below)
        if distances[pair] < enough:
            first, second = _pair(row, pair)
            distances[pair] = signed_distance(first, second, enough, polytope)
            least = min(least, distances[pair])
    return doubles(row.numbers)[0] - least


@inner
def outside(row: Record, solid: Record) -> float:
    """Return how far a solid reaches past any side of the box whose low and high corners are the row's numbers."""
    furthest = -math.inf
    for side in range(6):
        sign = -1.0 if side < 3 else 1.0
        direction = scaled(_AXES[side % 3], sign)
        reach = dot(support(solid, direction), direction) + radius_of(solid)
        furthest = np.maximum(furthest, reach - sign * doubles(row.numbers)[side])
    return furthest


@inner
def tilt(solid: Record) -> float:
    """Return the angle between a solid's z axis and the world's."""
    axes = doubles(solid.axes)
    return math.atan2(math.sqrt(axes[2] * axes[2] + axes[5] * axes[5]), axes[8])


@inner
def top_speed(table: Record, solid: Record, known: float) -> float:
    """Return the speed of a solid's fastest point. If that is below `known`, it may be any speed below `known`."""
    # MuJoCo keeps a body's spin, and its velocity at the centre of mass of its whole tree.
    spin = read(table.cvel, 2 * solid.body)
    linear = read(table.cvel, 2 * solid.body + 1)
    reference = read(table.subtree_com, integers(table.body_rootid)[solid.body])
    velocity = moved(linear, cross(spin, minus(read(solid.centre, 0), reference)), 1.0)
    rate = math.sqrt(dot(spin, spin))
    if rate < 1e-12:
        return math.sqrt(dot(velocity, velocity))

    # All points share one velocity along the axis of the spin. The largest one across that axis is to be found.
    axis = scaled(spin, 1 / rate)
    along = dot(velocity, axis)
    velocity = moved(velocity, axis, -along)
    across = math.sqrt(dot(velocity, velocity))
    rounding = rate * radius_of(solid)
    half = half_sizes(solid)
    spread = rate * math.sqrt(dot(half, half))
    if math.isnan(spread):
        return math.nan
    if spread > 0 and along * along + (across + spread + rounding) ** 2 > known * known:
        first = cross(axis, _AXES[0 if abs(axis[0]) < 0.5 else 1])
        first = scaled(first, 1 / math.sqrt(dot(first, first)))
        second = cross(axis, first)
        # The circle of directions is cut into sectors. One is halved while it may hold a faster point than any so far.
        sectors = 4
        sector = 0
        while sector < sectors:
            angle = (2 * sector + 1) * math.pi / sectors
            heading = moved(scaled(first, math.cos(angle)), second, math.sin(angle))
            arm = minus(support(solid, cross(heading, axis)), read(solid.centre, 0))
            moving = moved(velocity, cross(spin, arm), 1.0)
            across = max(across, math.sqrt(dot(moving, moving)))
            if dot(moving, heading) > (across * (1 + _SPEED_TOLERANCE) + 1e-12) * math.cos(math.pi / sectors):
                sectors *= 2
                sector *= 2
            else:
                sector += 1
                while sectors > 4 and sector % 2 == 0:
                    sectors //= 2
                    sector //= 2
    return math.sqrt(along * along + (across + rounding) ** 2)


@inner
def past_range(table: Record, joint: int) -> float:
    """Return how far a joint is past the nearer end of its range. A ball joint's range bounds its whole angle."""
    position = table.qpos + 8 * integers(table.jnt_qposadr)[joint]
    low = doubles(table.jnt_range)[2 * joint]
    high = doubles(table.jnt_range)[2 * joint + 1]
    value = doubles(position)[0]
    if integers(table.jnt_type)[joint] == BALL:
        axis = read(position + 8, 0)
        return 2 * math.atan2(math.sqrt(dot(axis, axis)), abs(value)) - np.maximum(low, high)
    return np.maximum(low - value, value - high)


@inner
def _part_of(table: Record, contact: int, side: int) -> int:
    """Return the geom on one side of a contact. Flexes are numbered after the geoms."""
    geom = integers(table.contact_geom + contact * table.contact_stride)[side]
    if geom >= 0:
        return geom
    return table.ngeom + integers(table.contact_flex + contact * table.contact_stride)[side]


@inner
def contact_load(table: Record, row: Record) -> float:
    """Return the sum of the sizes of the forces in the contacts that count.

    The row's indices give each part 1 if it is covered, -1 if it is ignored, and 0 otherwise.
    """
    total = 0.0
    for contact in range(integers(table.ncon)[0]):
        first = _part_of(table, contact, 0)
        second = _part_of(table, contact, 1)
        counts = integers(row.indices)[first] + integers(row.indices)[second] > 0
        for pair in range(row.count):
            if integers(row.pairs)[2 * pair] == first and integers(row.pairs)[2 * pair + 1] == second:
                counts = False
        size = 0.0
        if counts:
            invoke(table.mj_contactForce, (table.model, table.scratch, contact, table.wrench))
            force = read(table.wrench, 0)
            size = math.sqrt(dot(force, force))
        if row.terms:  # There is room for them only where a message needs them.
            doubles(row.terms)[contact] = size
        total += size
    return total


@inner
def evaluate(table: Record, row: Record) -> None:
    """Write the value of one row."""
    out = doubles(row.out)
    numbers = doubles(row.numbers)
    if row.formula == COPY:
        for i in range(row.count):
            out[i] = numbers[i]
    elif row.formula == CLEARANCE:
        out[0] = clearance(table, row)
    elif row.formula == FORCE:
        out[0] = contact_load(table, row) - numbers[0]
    else:
        highest = -math.inf
        for i in range(row.count):
            if row.formula == INSIDE:
                term = outside(row, solid_at(row.solids, i))
            elif row.formula == UPRIGHT:
                term = tilt(solid_at(row.solids, i)) - numbers[0]
            elif row.formula == SPEED:
                term = top_speed(table, solid_at(row.solids, i), max(highest + numbers[0], 0.0)) - numbers[0]
            else:
                term = past_range(table, integers(row.indices)[i]) + numbers[0]
            doubles(row.terms)[i] = term
            if term > highest or math.isnan(term):
                highest = term
        out[0] = highest
