"""The limit that keeps joints away from the ends of their ranges."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import require_number
from pncbf_gym.limits.kernels.formulas import BALL, JOINTS, SLIDE
from pncbf_gym.limits.limit import Cover, Limit, Names, Reading, as_names, below
from pncbf_gym.limits.names import find, label, listing

if TYPE_CHECKING:
    from mujoco import MjModel


def _tendon_bodies(model: MjModel, tendon: int) -> list[int]:
    """Return the bodies of the joints, sites and geoms along a tendon."""
    import mujoco

    owners = {"mjWRAP_JOINT": model.jnt_bodyid, "mjWRAP_SITE": model.site_bodyid}
    bodies = []
    for wrap in range(model.tendon_adr[tendon], model.tendon_adr[tendon] + model.tendon_num[tendon]):
        kind = mujoco.mjtWrap(model.wrap_type[wrap]).name
        if kind != "mjWRAP_PULLEY":
            bodies.append(owners.get(kind, model.geom_bodyid)[model.wrap_objid[wrap]])
    return bodies


def _actuated_bodies(model: MjModel) -> Iterator[int]:
    """Yield the bodies on which the actuators act, through every kind of transmission."""
    import mujoco

    for number, targets in zip(model.actuator_trntype, model.actuator_trnid, strict=True):
        kind = mujoco.mjtTrn(number).name.removeprefix("mjTRN_")
        # An orientation servo has either one ball joint or two sites.
        if kind in ("JOINT", "JOINTINPARENT") or (kind == "SO3" and targets[1] < 0):
            yield model.jnt_bodyid[targets[0]]
        elif kind in ("SITE", "SLIDERCRANK", "SO3"):
            yield from model.site_bodyid[targets[targets >= 0]]
        elif kind == "TENDON":
            yield from _tendon_bodies(model, targets[0])
        elif kind == "BODY":
            yield targets[0]
        else:
            raise InputError(f"Joints cannot tell what a transmission of type {kind} drives", "Pass body= to say.")


def _couplings(model: MjModel) -> Iterator[list[int]]:
    """Yield each group of bodies that a tendon or an equality constraint ties together."""
    import mujoco

    for tendon in range(model.ntendon):
        yield _tendon_bodies(model, tendon)
    for equality in range(model.neq):
        kind = mujoco.mjtEq(model.eq_type[equality]).name.removeprefix("mjEQ_")
        ends = [end for end in (model.eq_obj1id[equality], model.eq_obj2id[equality]) if end >= 0]
        if kind == "JOINT":
            yield list(model.jnt_bodyid[ends])
        elif kind == "TENDON":
            yield [body for tendon in ends for body in _tendon_bodies(model, tendon)]
        elif kind in ("CONNECT", "WELD"):
            has_sites = model.eq_objtype[equality] == int(mujoco.mjtObj.mjOBJ_SITE)
            yield list(model.site_bodyid[ends]) if has_sites else ends


def _driven_bodies(model: MjModel) -> Array:
    """Return which bodies are in a tree that an actuator or a mocap body drives, or is tied to such a tree."""
    roots = model.body_rootid
    actuated = list(_actuated_bodies(model))
    if not actuated:  # The env must move its robot in some other way.
        return np.ones(model.nbody, bool)
    driven = set(roots[actuated]) | set(roots[model.body_mocapid >= 0])
    groups = [set(roots[bodies]) - {0} for bodies in _couplings(model)]
    while reached := [group for group in groups if group & driven and group - driven]:
        driven = driven.union(*reached)
    return np.isin(roots, list(driven))


def _labels(model: MjModel, joints: Array) -> list[str]:
    return [label(model, "joint", joint) for joint in joints]


class Joints(Limit):
    """h = `margin` less the distance of the nearest hinge, slide or ball joint from an end of its range.

    Args:
        margin: In radians, or in metres for a slide.
        body: Bodies, each with all below it, or joints. If omitted, it is every robot that is driven: by an actuator
            or a mocap body, or through a tendon or an equality constraint.
        ignore: Joints or bodies to leave out, such as fingers whose range has no room for the margin.
    """

    def __init__(
        self, margin: float = 0.0, *, body: Names | None = None, ignore: Names = (), name: str | None = None
    ) -> None:
        self._margin = require_number("margin", margin)
        self._body = () if body is None else as_names(body)
        self._ignored = as_names(ignore, optional=True)
        super().__init__(name, "joint ranges", margin=self._margin, body=self._body, ignore=self._ignored)

    @staticmethod
    def _named(model: MjModel, names: tuple[str, ...], *kinds: str) -> Array:
        """Return which joints the names stand for, (njnt,)."""
        found = np.zeros(model.njnt, bool)
        for name in names:
            item = find(model, name, *kinds)
            if item.kind == "joint":
                found[item.number] = True
            else:
                found |= below(model, item.number)[model.jnt_bodyid]
        return found

    def _omitted(self, model: MjModel) -> dict[str, Array]:
        """Return which joints do not count, under each reason."""
        if self._body:
            reasons = {"not named": ~self._named(model, self._body, "body", "joint")}
        else:
            reasons = {"not driven": ~_driven_bodies(model)[model.jnt_bodyid]}
        reasons["ignored"] = self._named(model, self._ignored, "joint", "body")
        reasons["no range"] = model.jnt_limited == 0
        return reasons

    def _ignoring(self, model: MjModel, joints: Array) -> str:
        return f"ignore={[*self._ignored, *_labels(model, joints)]!r}"

    def _require_ranges(self, model: MjModel) -> None:
        """Raise if a joint that is named by itself has no range. A body may carry such joints."""
        for name in self._body:
            item = find(model, name, "body", "joint")
            if item.kind == "joint" and not model.jnt_limited[item.number]:
                remedy = 'Give it a range and limited="true" in the model, or take it out of body=.'
                raise InputError(f"The limit {self.name!r} names the joint {name!r}, which is not limited", remedy)

    def cover(self, model: MjModel) -> Cover:
        self._require_ranges(model)
        joints = np.flatnonzero(~np.any(list(self._omitted(model).values()), axis=0))
        if not len(joints):
            raise InputError(
                f"No joint of the limit {self.name!r} has a range", "Name others by body=, or leave it out."
            )
        low, high = model.jnt_range[joints].T
        room = np.where(model.jnt_type[joints] == BALL, np.maximum(low, high), (high - low) / 2)
        if len(narrow := joints[room <= self._margin]):
            ranges = listing(f"{label(model, 'joint', joint)!r} {model.jnt_range[joint].round(4)}" for joint in narrow)
            remedy = f"Pass a margin below {room.min():.3g}"
            if len(narrow) < len(joints):
                remedy += f", or {self._ignoring(model, narrow)}"
            raise InputError(f"No room for a margin of {self._margin:g} is in the range of {ranges}", f"{remedy}.")
        return Cover(JOINTS, [self._margin], indices=joints)

    def scope(self, model: MjModel, cover: Cover) -> tuple[str, list[str]]:
        reasons = {why: _labels(model, np.flatnonzero(joints)) for why, joints in self._omitted(model).items()}
        tendons = np.flatnonzero(model.tendon_limited).tolist()
        reasons["the ranges of tendons"] = [label(model, "tendon", tendon) for tendon in tendons]
        omitted = [f"{listing(names)}: {why}" for why, names in reasons.items() if names]
        return f"the ranges of {listing(_labels(model, cover.indices))}", omitted

    def finding(self, reading: Reading) -> str:
        model = reading.data.model
        joint = reading.cover.indices[reading.terms.argmax()]
        unit = "m" if model.jnt_type[joint] == SLIDE else "rad"
        distance = self._margin - reading.value
        place = f"{abs(distance):.3g} {unit} {'past' if distance < 0 else 'from'} an end of its range"
        name = label(model, "joint", joint)
        return f"the joint {name!r} is {place} {model.jnt_range[joint].round(4)}, and the margin is {self._margin:g}"

    def remedy(self, reading: Reading) -> str:
        remedies = ["Start further from the end"]
        if (margin := math.floor(1000 * (self._margin - reading.value - self.room)) / 1000) >= 0:
            remedies.append(f"pass margin={margin}")
        too_near = reading.terms > -self.room
        if not too_near.all():
            remedies.append(f"pass {self._ignoring(reading.data.model, reading.cover.indices[too_near])}")
        return ", or ".join(remedies)
