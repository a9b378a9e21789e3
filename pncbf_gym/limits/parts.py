"""The parts of a model that names stand for. A part is a geom or a flex, and flexes are numbered after the geoms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.limits.kernels.solids import DISTANCE_FIELD, HEIGHT_FIELD, PLANE
from pncbf_gym.limits.limit import Item, below
from pncbf_gym.limits.names import find, label, listing

if TYPE_CHECKING:
    from mujoco import MjModel

KINDS = ("body", "geom", "flex")
_NOT_MEASURED = {PLANE: "plane", HEIGHT_FIELD: "height field", DISTANCE_FIELD: "signed distance field"}


def body_of(model: MjModel, item: Item) -> int:
    """Return the body that a site or a geom is on. That of a body is itself."""
    if item.kind == "body":
        return item.number
    return int(getattr(model, f"{item.kind}_bodyid")[item.number])


def _bodies_of_flex(model: MjModel, flex: int) -> Array:
    """Return the bodies that carry a flex. An interpolated flex is carried by its nodes, not its vertices."""
    vertices = model.flex_vertbodyid[model.flex_vertadr[flex] :][: model.flex_vertnum[flex]]
    nodes = model.flex_nodebodyid[model.flex_nodeadr[flex] :][: model.flex_nodenum[flex]]
    return np.append(vertices[vertices >= 0], nodes)


def _parts_on(model: MjModel, bodies: Array, wholly: bool) -> Array:
    """Return which parts the `bodies` carry. With `wholly`, a flex counts only if no other body carries it too."""
    carries = np.all if wholly else np.any
    flexes = [carries(bodies[_bodies_of_flex(model, flex)]) for flex in range(model.nflex)]
    return np.append(bodies[model.geom_bodyid], np.array(flexes, bool))


def parts_of(model: MjModel, item: Item, *, wholly: bool = False) -> Array:
    """Return which parts an item stands for, (ngeom + nflex,). A body stands for those of all bodies below it too."""
    if item.kind == "body":
        return _parts_on(model, below(model, item.number), wholly)
    first = model.ngeom if item.kind == "flex" else 0
    return np.arange(model.ngeom + model.nflex) == first + item.number


def named_parts(model: MjModel, names: Iterable[str], *, wholly: bool = False) -> Array:
    """Return which parts any of the names stands for."""
    found = np.zeros(model.ngeom + model.nflex, bool)
    for name in names:
        found |= parts_of(model, find(model, name, *KINDS), wholly=wholly)
    return found


def colliding(model: MjModel) -> Array:
    """Return which parts MuJoCo can collide, by their contype and conaffinity or by an explicit pair."""
    bits = np.append(model.geom_contype | model.geom_conaffinity, model.flex_contype | model.flex_conaffinity)
    found = bits != 0
    found[model.pair_geom1] = True
    found[model.pair_geom2] = True
    return found


def solid_parts(model: MjModel, items: Iterable[Item]) -> Array:
    """Return the parts that give some items their shape.

    Those of a body are the ones that collide. If it has none, its drawn geoms stand in, for that body alone.
    """
    shaping = colliding(model)
    has_solid = np.zeros(model.nbody, bool)
    has_solid[model.geom_bodyid[shaping[: model.ngeom]]] = True
    shaping[: model.ngeom] |= ~has_solid[model.geom_bodyid]
    shaping[model.ngeom :] = True
    found = np.zeros_like(shaping)
    for item in items:
        parts = parts_of(model, item)
        found |= parts & shaping if item.kind == "body" else parts
    return found


def measurable_geoms(
    model: MjModel, parts: Array, limit: str, ignored: Sequence[str], *, planes: bool = False
) -> Array:
    """Return the numbers of the `parts` that are not `ignored`. It raises if any has no convex shape to measure."""
    numbers = np.flatnonzero(parts & ~named_parts(model, ignored, wholly=True))
    refused = {}
    for part in numbers.tolist():
        kind = "flex" if part >= model.ngeom else _NOT_MEASURED.get(model.geom_type[part])
        if kind and not (planes and kind == "plane"):
            refused[part_label(model, part)] = kind
    if refused:
        named = listing(f"the {kind} {name!r}" for name, kind in refused.items())
        remedy = f"Pass ignore={[*ignored, *refused]!r} to leave that out."
        if len(refused) == len(numbers):
            remedy = "Put geoms of another kind in its place and name those, or limit its contacts with a Force."
        raise InputError(f"The limit {limit!r} cannot measure {named}", remedy)
    return numbers


def _link(model: MjModel, item: Item) -> Array:
    """Return the parts of an item, without those that a joint moves against it."""
    if item.kind != "body":
        return parts_of(model, item)
    is_fixed = model.body_weldid == model.body_weldid[item.number]
    return _parts_on(model, below(model, item.number) & is_fixed, wholly=True)


def allowed_pairs(model: MjModel, allow: Iterable[Sequence[str]]) -> Array:
    """Return the pairs of parts that may touch, in both orders, (N, 2).

    A body stands for its own link, so that a pair of links does not let all that they carry touch. A body that is
    paired with itself stands for all below it.
    """
    found = [np.empty((0, 2), int)]
    for names in allow:
        first, second = (find(model, name, *KINDS) for name in names)
        select = parts_of if first == second else _link
        ones, others = (np.flatnonzero(select(model, item)) for item in (first, second))
        if not (len(ones) and len(others)):
            empty = names[1] if len(ones) else names[0]
            remedy = "In a pair, a body stands only for itself and what is fixed to it. Name the links that touch."
            raise InputError(f"allow has the pair {tuple(names)!r}, and {empty!r} has no geom", remedy)
        pairs = every_pair(ones, others)
        found += [pairs, pairs[:, ::-1]]
    return np.vstack(found)


def every_pair(ones: Array, others: Array) -> Array:
    """Return each of `ones` with each of `others`, (N, 2)."""
    return np.column_stack([np.repeat(ones, len(others)), np.tile(others, len(ones))])


def part_label(model: MjModel, part: int) -> str:
    """Return the name of a geom or a flex."""
    if part < model.ngeom:
        return label(model, "geom", part)
    return label(model, "flex", part - model.ngeom)


def link_label(model: MjModel, part: int) -> str:
    """Return the name of a part's body. A flex, or a geom of the world, gets its own name."""
    if part < model.ngeom and model.geom_bodyid[part]:
        return label(model, "body", model.geom_bodyid[part])
    return part_label(model, part)


def part_words(model: MjModel, part: int) -> str:
    """Name a part and its body, for a sentence."""
    own = part_label(model, part)
    link = link_label(model, part)
    return repr(own) if own == link else f"{own!r} of {link!r}"


def parts_words(model: MjModel, parts: Array) -> str:
    """Count the parts with these numbers, and list their bodies."""
    noun = "geom" if len(parts) == 1 else "geoms"
    return f"{len(parts)} {noun} ({listing(link_label(model, part) for part in parts)})"


def omitted_parts(model: MjModel, named: Array, covered: Array, ignored: Sequence[str]) -> list[str]:
    """List why some of the `named` parts are not among the numbers `covered`."""
    omitted = named.copy()
    omitted[covered] = False
    is_ignored = named_parts(model, ignored, wholly=True)
    reasons = {"ignored": omitted & is_ignored, "only drawn": omitted & ~is_ignored}
    return [f"{parts_words(model, np.flatnonzero(parts))}: {why}" for why, parts in reasons.items() if parts.any()]


def pair_labels(model: MjModel, pairs: Array, *, by_link: bool = True) -> list[tuple[str, ...]]:
    """Return the names that `allow` takes for these pairs of parts: those of their links, or else their own."""
    names = []
    for pair in np.sort(pairs, axis=1):
        labels = tuple(link_label(model, part) for part in pair)
        if not by_link or labels[0] == labels[1]:  # One name twice would stand for all below that body.
            labels = tuple(part_label(model, part) for part in pair)
        names.append(labels)
    return names


def allowing(*pairs: tuple[str, ...]) -> str:
    """Return the argument that lets these pairs of names touch."""
    return f"allow={list(dict.fromkeys(pairs))!r}"
