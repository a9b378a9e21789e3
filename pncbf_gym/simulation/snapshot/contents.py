"""What a snapshot leaves out of its pickle: objects that a copy shares, and those that it makes from a recipe."""

from functools import partial
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.simulation.snapshot import links, recipes
from pncbf_gym.simulation.snapshot.recipes import Recipe
from pncbf_gym.simulation.snapshot.scope import Scope

Reduction = Any  # What `__reduce__` returns, or NotImplemented to let the object reduce itself.


def fetch(place: int) -> Any:
    """The pickle calls this for an object that was left out. A copy's reader answers it from its own list."""
    raise LookupError(f"Object {place} is known only to a Copy")


class Shared:
    """Marks a value that copies are to share. `counts` says whether its identity is part of the fingerprint."""

    __slots__ = ("counts", "value")

    def __init__(self, value: object, counts: bool = True) -> None:
        self.value = value
        self.counts = counts


class Contents:
    """All that is collected while an env is pickled.

    Args:
        shared_names: The attributes and variables that the user has asked to share.

    Attributes:
        bound: The scope's bindings, and then those of the local functions that the env holds.
        objects: The shared objects, with None at the places of those that have `recipes`.
        marks: The part of the fingerprint that the pickle lacks, as bytes and arrays.
        structs: MuJoCo's, each model before its data.
        spaces: Gymnasium's, which have been written without their random generators.
        members: The objects of MuJoCo's that may be part of a struct, by place. `elements` may be part of `specs`.
        outlets: The kinds of the threads and connections that were replaced by stand-ins.
        runs_code: Whether making a copy runs code of the user's, such as a `__setstate__`.
    """

    def __init__(self, scope: Scope, shared_names: frozenset[str]) -> None:
        self.scope = scope
        self.shared_names = shared_names
        self.bound = scope.bindings.copy()
        self.objects: list[Any] = []
        self.recipes: dict[int, Recipe] = {}
        self.marks: list[Any] = []
        self.structs: list[Any] = []
        self.spaces: list[Any] = []
        self.members: dict[int, Any] = {}
        self.elements: dict[int, Any] = {}
        self.specs: dict[int, Any] = {}
        self.outlets: set[str] = set()
        self.runs_code = False
        self._places: dict[int, tuple[int, Any]] = {}
        self._views: dict[int, Array] = {}

    def share(self, value: object, mark: bytes | None = None) -> Reduction:
        """Let copies have this very object. Its identity goes into the fingerprint, unless a `mark` is given."""
        self.marks.append(self.scope.identity(value) if mark is None else mark)
        self.objects.append(value)
        return fetch, (len(self.objects) - 1,)

    def make(self, recipe: Recipe) -> int:
        """Let each copy make an object of its own, and return its place."""
        place = len(self.objects)
        self.objects.append(None)
        self.recipes[place] = recipe
        return place

    def place_of_array(self, array: Array) -> int:
        key = id(array)
        if key not in self._places:
            base = array.base
            if type(base) is np.ndarray and not base.dtype.hasobject:
                self.place_of_array(base)
            place = self.make(partial(recipes.array_copy, array))
            self._places[key] = place, array
            if base is not None:
                self._views[place] = array
            self.marks.append(f"{array.dtype.str}{array.shape}".encode())
            self.marks.append(array if array.flags.c_contiguous and array.dtype.kind in "biuf" else array.tobytes())
        return self._places[key][0]

    def place_of_struct(self, struct: Any) -> int:
        from pncbf_gym.simulation.snapshot.structs import layout_of

        key = id(struct)
        if key not in self._places:
            if type(struct).__name__ == "MjData":
                self.place_of_struct(struct.model)
                self.marks.append(struct.time.hex().encode())
            self._places[key] = self.make(partial(recipes.struct, len(self.structs))), struct
            self.structs.append(struct)
            self.marks += layout_of(struct).read
        return self._places[key][0]

    def link(self) -> None:
        """Once all is written, let what points into an array, a struct or a spec point into the copy's."""
        of_structs = links.memory_of_structs(self.structs) if self._views else []
        for place, view in self._views.items():
            memories = of_structs
            if base := self._places.get(id(view.base)):
                memories = memories + links.memory_of_array(base[1], base[0])
            if found := links.lying_in(view, memories):
                owner, offset = found
                self.recipes[place] = partial(recipes.view, owner, view.shape, view.dtype, offset, view.strides)
                self.marks.append(f"{place} {offset} {view.strides}".encode())
        for place, member in self.members.items():
            self.recipes[place] = links.linked_member(member, self.structs)
        for place, element in self.elements.items():
            self._link_element(place, element)

    def _link_element(self, place: int, element: object) -> None:
        """An element whose spec the env does not hold stays shared, since no copy can compile it."""
        from pncbf_gym.simulation.snapshot.specs import place_of

        for spec_place, spec in self.specs.items():
            if found := place_of(element, spec.latest()):
                self.objects[place] = None
                self.recipes[spec_place] = partial(recipes.own_spec, spec)
                self.recipes[place] = partial(recipes.element, spec_place, *found)
