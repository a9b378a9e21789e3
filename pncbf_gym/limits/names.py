"""Find the items of a model by name, and name them in messages. One with no name is called like "geom#7"."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pncbf_gym.errors import InputError
from pncbf_gym.limits.limit import Item

if TYPE_CHECKING:
    from mujoco import MjModel

_MOST_LISTED = 40  # Enough for the links of an arm with its gripper and its mount.


def _starts(model: MjModel, kind: str) -> Any:
    """Return where the name of each item of a kind begins in `model.names`."""
    return getattr(model, "name_jntadr" if kind == "joint" else f"name_{kind}adr")


def _name_of(model: MjModel, item: Item) -> str:
    import mujoco

    return mujoco.mj_id2name(model, mujoco.mju_str2Type(item.kind), item.number) or ""


def _look_up(model: MjModel, name: str, kinds: Iterable[str]) -> Item | None:
    import mujoco

    for kind in kinds:
        number = mujoco.mj_name2id(model, mujoco.mju_str2Type(kind), name)
        if name and number >= 0:
            return Item(kind, number)
        numbered = re.fullmatch(rf"{kind}#(\d+)", name)
        if numbered and int(numbered[1]) < len(_starts(model, kind)):
            return Item(kind, int(numbered[1]))
    return None


def find(model: MjModel, name: str, *kinds: str) -> Item:
    """Return the item of this name, of the first of the `kinds` that has one."""
    if item := _look_up(model, name, kinds):
        return item
    known = []
    lists = []
    for kind in kinds:
        names = [_name_of(model, Item(kind, number)) for number in range(len(_starts(model, kind)))]
        known += names
        lists.append(f"Its {kind} names are {', '.join(filter(None, names)) or 'none'}.")
    hints = [f"Did you mean {close!r}?" for close in difflib.get_close_matches(name, known, 1)]
    raise InputError(f"The model has no {' or '.join(kinds)} named {name!r}", " ".join(hints + lists))


def label(model: MjModel, kind: str, number: int) -> str:
    """Return a name for an item that a limit's arguments accept. A body or a geom may have taken its own name."""
    item = Item(kind, int(number))
    name = _name_of(model, item)
    rivals = ("body", "geom") if kind in ("geom", "flex") else ()
    if _look_up(model, name, (*rivals, kind)) == item:
        return name
    return f"{kind}#{number}"


def listing(words: Iterable[str]) -> str:
    """Join some words, each once. A long list is cut short."""
    unique = list(dict.fromkeys(words))
    if len(unique) > _MOST_LISTED:
        return f"{', '.join(unique[:_MOST_LISTED])} and {len(unique) - _MOST_LISTED} more"
    return ", ".join(unique)
