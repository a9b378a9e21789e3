"""What points into an array, a struct or a spec of the env must point into the copy's own."""

from functools import partial
from typing import Any

from pncbf_gym.arrays import Array
from pncbf_gym.simulation.snapshot import recipes
from pncbf_gym.simulation.snapshot.recipes import Recipe

Memory = tuple[Recipe, int, int]  # How a copy gets its own, and the first and the last address of the env's.


def memory_of_structs(structs: list[Any]) -> list[Memory]:
    if not structs:
        return []
    from pncbf_gym.simulation.snapshot.structs import layout_of

    found: list[Memory] = []
    for index, struct in enumerate(structs):
        for part, (start, end) in enumerate(layout_of(struct).regions):
            found.append((partial(recipes.region, index, part), start, end))
    return found


def memory_of_array(array: Array, place: int) -> list[Memory]:
    if not array.flags.forc:
        return []
    start = array.ctypes.data
    return [(partial(recipes.other_object, place), start, start + array.nbytes)]


def lying_in(view: Array, memories: list[Memory]) -> tuple[Recipe, int] | None:
    """Return the recipe of the first of `memories` that a view begins in, and its offset there."""
    address = view.ctypes.data
    for owner, start, end in memories:
        if start <= address < end and view.size:
            return owner, address - start
    return None


def linked_member(value: object, structs: list[Any]) -> Recipe:
    """Return the recipe for an object of MuJoCo's, such as `data.body("hand")`, which may be part of a struct."""
    from pncbf_gym.simulation.snapshot.structs import part_of

    found = part_of(value, structs)
    return partial(recipes.member, *found) if found else partial(recipes.deep_copy, value)
