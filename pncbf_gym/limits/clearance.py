"""The distance between the geoms of a robot and an obstacle."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import require_number
from pncbf_gym.limits import parts
from pncbf_gym.limits.kernels.formulas import CLEARANCE
from pncbf_gym.limits.kernels.solids import BOX, GEOM_TYPES, PLANE, SPHERE
from pncbf_gym.limits.limit import Cover, Limit, Names, Pairs, Reading, as_names, as_pairs
from pncbf_gym.limits.names import find, listing
from pncbf_gym.limits.shapes import Shape

if TYPE_CHECKING:
    from mujoco import MjModel


def _among(pairs: Array, others: Array) -> Array:
    """Return which of the `pairs` are rows of `others`."""
    return np.isin(pairs @ [1 << 32, 1], others @ [1 << 32, 1])


def _never_collided(model: MjModel, pairs: Array) -> dict[str, Array]:
    """Return which pairs of geoms MuJoCo passes over because of their bodies, under each of its reasons."""
    import mujoco

    bodies = np.sort(model.geom_bodyid[pairs], axis=1).astype(np.int64)
    first, second = model.body_weldid[bodies].T
    parents = model.body_weldid[model.body_parentid]
    mocaps = model.body_mocapid[model.body_rootid[bodies]]  # Before MuJoCo 4, they share the world's weld group.
    filters_parents = not model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_FILTERPARENT)
    are_jointed = (parents[first] == second) | (parents[second] == first)
    reasons = {
        "fixed to each other": (first == second) & (mocaps[:, 0] == mocaps[:, 1]),
        "jointed to each other": are_jointed & (first != 0) & (second != 0) & filters_parents,
        "excluded by the model": np.isin((bodies[:, 0] << 16) + bodies[:, 1], model.exclude_signature),
    }
    explicit = np.sort(np.column_stack([model.pair_geom1, model.pair_geom2]), axis=1)
    is_explicit = _among(pairs, explicit)
    return {reason: applies & ~is_explicit for reason, applies in reasons.items()}


def _with_box_second(pairs: Array, kinds: Array) -> Array:
    """Order each pair of solids for `rough_distance`, which takes the first for a ball and the second for a box."""
    ranks = np.ones(len(GEOM_TYPES), int)
    ranks[[SPHERE, BOX, PLANE]] = 0, 2, 3
    first, second = ranks[kinds[pairs]].T
    return np.where((first > second)[:, None], pairs[:, ::-1], pairs)


class Clearance(Limit):
    """h = `margin` less the least distance between the geoms of `body` and `obstacle`. An overlap is negative.

    A body's geoms are those that can collide, or else those that are drawn. A mesh counts as its convex hull.

    Args:
        body: A body or a geom, or a list of them, such as the arm and the object in its hand.
        obstacle: A `Sphere`, `Box` or `Capsule`, or names as for `body`, which may move. Where both name the same
            robot, its links are kept apart, except those that MuJoCo passes over as fixed, jointed or excluded.
        margin: The distance to keep, in metres.
        ignore: Bodies or geoms to leave out of both.
        allow: Pairs of bodies or geoms that may touch. Here a body stands only for itself and what is fixed to it,
            unless it is paired with itself.
    """

    def __init__(
        self,
        body: Names,
        obstacle: Shape | Names,
        margin: float = 0.0,
        *,
        ignore: Names = (),
        allow: Pairs = (),
        name: str | None = None,
    ) -> None:
        self._body = as_names(body)
        self._margin = require_number("margin", margin)
        self._ignored = as_names(ignore, optional=True)
        self._allowed = as_pairs(allow)
        if isinstance(obstacle, Shape):
            if self._allowed:
                raise InputError("allow pairs two parts of the model, and a shape is none", "Use ignore= with a shape.")
            self.shapes = (obstacle,)
            self._others: tuple[str, ...] = ()
            other = obstacle.kind
        else:
            self._others = as_names(obstacle)
            other = self._others[0]
        super().__init__(
            name,
            f"clearance of {self._body[0]} from {other}",
            body=self._body,
            obstacle=self._others or obstacle,
            margin=self._margin,
            ignore=self._ignored,
            allow=self._allowed,
        )

    def _geoms(self, model: MjModel, names: tuple[str, ...]) -> Array:
        solid = parts.solid_parts(model, [find(model, name, *parts.KINDS) for name in names])
        geoms = parts.measurable_geoms(model, solid, self.name, self._ignored, planes=True)
        if not len(geoms):
            cause = f"{' and '.join(names)} has no geom for the limit {self.name!r}"
            raise InputError(cause, "Name a body that has one on it or below it, and do not ignore them all.")
        return geoms

    def _pairs(self, model: MjModel) -> tuple[Array, dict[str, Array]]:
        """Return the pairs of geoms that count, and those that do not under each reason."""
        own = self._geoms(model, self._body)
        others = self._geoms(model, self._others)
        pairs = np.unique(np.sort(parts.every_pair(own, others), axis=1), axis=0)
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]

        # MuJoCo's rules apply only within one robot. What is named as a robot's obstacle always counts.
        in_one_robot = np.isin(pairs, np.intersect1d(own, others)).all(axis=1)
        for name in self._body + self._others:
            in_one_robot |= parts.named_parts(model, [name])[pairs].all(axis=1)
        reasons = {why: applies & in_one_robot for why, applies in _never_collided(model, pairs).items()}
        reasons["allowed"] = _among(pairs, parts.allowed_pairs(model, self._allowed))
        counts = ~np.any(list(reasons.values()), axis=0)
        return pairs[counts], {why: pairs[applies] for why, applies in reasons.items() if applies.any()}

    def _allowing(self, model: MjModel, pairs: Array, unwanted: Array) -> str | None:
        """Return the argument that leaves out the `unwanted` of these pairs of geoms, unless none would be left."""
        for by_link in (True, False):
            names = parts.pair_labels(model, pairs[unwanted], by_link=by_link)
            if not _among(pairs, parts.allowed_pairs(model, names)).all():
                return parts.allowing(*self._allowed, *names)
        return None

    def cover(self, model: MjModel) -> Cover:
        shape = None
        if self.shapes:
            (shape,) = self.shapes
            geoms = self._geoms(model, self._body)
            kinds = np.append(model.geom_type[geoms], GEOM_TYPES.index(shape.kind))
            pairs = parts.every_pair(np.arange(len(geoms)), np.array([len(geoms)]))
        else:
            counted, omitted = self._pairs(model)
            if not len(counted):
                cause = f"The limit {self.name!r} has no two geoms to keep apart"
                reasons = "".join(f" Some are {why}." for why in omitted)
                raise InputError(cause, f"Name links that can move against each other and are not neighbours.{reasons}")
            geoms = np.unique(counted)
            kinds = model.geom_type[geoms]
            pairs = np.searchsorted(geoms, counted)
        are_planes = (kinds[pairs] == PLANE).all(axis=1)
        if are_planes.any():
            allow = self._allowing(model, geoms[pairs], are_planes)
            remedy = f"Pass {allow}." if allow else "Name a geom of another kind."
            raise InputError(f"The limit {self.name!r} cannot measure the distance between two planes", remedy)
        return Cover(CLEARANCE, [self._margin], geoms=geoms, shape=shape, pairs=_with_box_second(pairs, kinds))

    def scope(self, model: MjModel, cover: Cover) -> tuple[str, list[str]]:
        geoms = self._geoms(model, self._body)
        own = parts.parts_words(model, geoms)
        omitted_pairs = []
        if cover.shape:
            covered = f"{own} against {cover.shape!r}"
        else:
            others = self._geoms(model, self._others)
            against = "each other" if np.array_equal(geoms, others) else parts.parts_words(model, others)
            noun = "pair" if len(cover.pairs) == 1 else "pairs"
            covered = f"{own} against {against}, in {len(cover.pairs)} {noun}"
            geoms = np.union1d(geoms, others)
            for why, pairs in self._pairs(model)[1].items():
                links = [(parts.link_label(model, one), parts.link_label(model, other)) for one, other in pairs]
                if words := listing(f"{one} with {other}" for one, other in links if one != other):
                    omitted_pairs.append(f"{words}: {why}")
        named = parts.named_parts(model, self._body + self._others)
        omitted = parts.omitted_parts(model, named, geoms, self._ignored)
        if "world" in self._body + self._others:
            moving = np.flatnonzero(parts.colliding(model) & ~named)
            if len(moving):
                omitted.append(f"{parts.parts_words(model, moving)}: not fixed to the world")
        return covered, omitted + omitted_pairs

    def finding(self, reading: Reading) -> str:
        cover = reading.cover
        nearest = int(reading.terms.argmin())
        solids = [solid for solid in sorted(cover.pairs[nearest]) if solid < len(cover.geoms)]
        words = [parts.part_words(reading.data.model, cover.geoms[solid]) for solid in solids]
        words += [f"the {shape.kind}" for shape in self.shapes]
        distance = reading.terms[nearest]
        gap = f"overlap by {-distance:.3g} m" if distance < 0 else f"are {distance:.3g} m apart"
        return f"{' and '.join(words)} {gap}, and the margin is {self._margin:g} m"

    def remedy(self, reading: Reading) -> str:
        model = reading.data.model
        cover = reading.cover
        too_near = reading.terms < self._margin + self.room
        if not cover.shape:
            if allow := self._allowing(model, cover.geoms[cover.pairs], too_near):
                return f"If they may touch, pass {allow}"
            return "Start with them further apart"
        # A body's name would leave out all that it carries, so the geoms themselves are named.
        geoms = [parts.part_label(model, geom) for geom in cover.geoms[cover.pairs[too_near].min(axis=1)]]
        if len(geoms) == len(cover.geoms):
            return f"Move the {cover.shape.kind}, or start elsewhere"
        return f"Move the {cover.shape.kind}, or pass ignore={[*self._ignored, *geoms]!r}"
