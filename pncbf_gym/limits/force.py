"""The limit on how hard a body presses, or is pressed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import require_number
from pncbf_gym.limits import parts
from pncbf_gym.limits.kernels.formulas import FORCE
from pncbf_gym.limits.limit import Cover, Limit, Names, Pairs, Reading, as_names, as_pairs, bound_above
from pncbf_gym.limits.names import label, listing

if TYPE_CHECKING:
    from mujoco import MjData, MjModel


def _touching(data: MjData) -> Array:
    """Return the two parts in each contact, (ncon, 2)."""
    return np.where(data.contact.geom >= 0, data.contact.geom, data.model.ngeom + data.contact.flex)


def _require_listed_contacts(model: MjModel) -> None:
    """Raise unless all of the model's contacts are in MuJoCo's list of them."""
    import mujoco

    if model.opt.disableflags & (
        int(mujoco.mjtDisableBit.mjDSBL_CONTACT) | int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    ):
        raise InputError("The model has contacts disabled, so a Force would always be zero", "Use a Clearance.")
    all_use_ipc = bool(model.opt.enableflags & int(getattr(mujoco.mjtEnableBit, "mjENBL_IPC", 0)))
    for flex, uses_ipc in enumerate(getattr(model, "flex_ipc", ())):
        if uses_ipc or all_use_ipc:
            cause = f"The flex {label(model, 'flex', flex)!r} collides by IPC, whose forces MuJoCo does not list"
            raise InputError(cause, "Turn IPC off in the model, or leave Force out.")


class Force(Limit):
    """h = the sum of the sizes of all contact forces on a body and those below it, less `limit`.

    Opposite forces do not cancel, so crushing counts. So does a contact between two of its own links.

    Args:
        body: A body, geom or flex, or a list of them.
        limit: In newtons.
        ignore: Bodies, geoms or flexes whose contacts are all left out, such as the feet or an object to grasp.
        allow: Pairs whose contacts are left out, as for `Clearance`.
    """

    def __init__(
        self, body: Names, limit: float, *, ignore: Names = (), allow: Pairs = (), name: str | None = None
    ) -> None:
        self._body = as_names(body)
        self._limit = require_number("limit", limit, positive=True)
        self._ignored = as_names(ignore, optional=True)
        self._allowed = as_pairs(allow)
        self.scale = self._limit / 2
        super().__init__(
            name,
            f"force on {self._body[0]}",
            body=self._body,
            limit=self._limit,
            ignore=self._ignored,
            allow=self._allowed,
        )

    def cover(self, model: MjModel) -> Cover:
        _require_listed_contacts(model)
        roles = (parts.named_parts(model, self._body) & parts.colliding(model)).astype(int)
        roles[parts.named_parts(model, self._ignored, wholly=True)] = -1
        if not (roles > 0).any():
            cause = f"{' and '.join(self._body)} has no geom that collides, so its contact force would always be zero"
            raise InputError(cause, "Name a body that has one and is not ignored, or use a Clearance.")
        return Cover(FORCE, [self._limit], indices=roles, pairs=parts.allowed_pairs(model, self._allowed))

    def scope(self, model: MjModel, cover: Cover) -> tuple[str, list[str]]:
        covered = np.flatnonzero(cover.indices > 0)
        omitted = parts.omitted_parts(
            model, parts.named_parts(model, self._body + self._ignored), covered, self._ignored
        )
        if self._allowed:
            omitted.append(f"{listing(' with '.join(pair) for pair in self._allowed)}: allowed")
        if model.neq:
            omitted.append("the forces of equality constraints, such as welds")
        return f"the contacts of {parts.parts_words(model, covered)}", omitted

    def finding(self, reading: Reading) -> str:
        words = f"the contact forces sum to {reading.value + self._limit:.4g} N, and the limit is {self._limit:g}"
        if not reading.terms.any():
            return words
        strongest = int(reading.terms.argmax())
        pair = " and ".join(parts.part_words(reading.data.model, part) for part in _touching(reading.data)[strongest])
        return f"{words}. The largest is {reading.terms[strongest]:.4g} N, between {pair}"

    def remedy(self, reading: Reading) -> str:
        pressed = parts.pair_labels(reading.data.model, _touching(reading.data)[reading.terms > 0])
        allow = parts.allowing(*self._allowed, *pressed)
        return f"If they may touch, pass {allow}. Or pass limit={bound_above(reading.value + self._limit):g}"
