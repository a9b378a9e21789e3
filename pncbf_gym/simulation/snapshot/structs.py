"""Private copies of MuJoCo's MjModel and MjData, and where their contents lie in memory."""

import copy
import ctypes
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.mujoco_library import library
from pncbf_gym.errors import InputError

# The arrays whose names begin so are nearly all of a model's bytes. Only a copy with no spare takes them anew.
_ASSETS = ("tex_", "mesh_", "bvh_", "skin_", "oct_")
_MEMBERS = ("opt", "stat", "vis", "contact", "warning")
_ARRAYS = [name for name, value in vars(mujoco.MjModel).items() if isinstance(value, property) and name[0] != "_"]
Span = tuple[int, int]  # The address of a first byte, and that of the byte after the last.


class Layout(NamedTuple):
    """Where a struct lies. It does not keep the struct alive, so its arrays are valid only as long as that is.

    Attributes:
        regions: Its own fields up to its pointers, and all its arrays.
        copied: The bytes that a twin of a model takes at each update.
        read: The bytes that a step can depend on, other than a data's time.
    """

    regions: tuple[Span, Span]
    copied: list[Array]
    read: list[Array]


_LAYOUTS: WeakKeyDictionary[Any, Layout] = WeakKeyDictionary()


def bytes_at(span: Span, owner: object = None) -> Array:
    """Return a view of some memory, which keeps `owner` alive."""
    start, end = span
    memory: Any = (ctypes.c_uint8 * (end - start)).from_address(start)
    memory.owner = owner
    return np.frombuffer(memory, np.uint8)


def _span(array: Array) -> Span:
    start = array.ctypes.data
    return start, start + array.nbytes


def _buffer(struct: Any, first: Array) -> Span:
    start = first.ctypes.data
    return start, (start + struct.nbuffer if first.size else start)


def _fields(struct: Any) -> list[str]:
    return [name for name in dir(struct) if not name.startswith("_")]


def _visual_settings(model: mujoco.MjModel) -> Span:
    """Return where a model's visual settings lie.

    They begin with two groups of four-byte numbers. The statistics follow them, and end with the centre.
    """
    visual = model.vis
    start = visual.headlight.ambient.ctypes.data - 4 * len(_fields(visual.global_) + _fields(visual.quality))
    return start, model.stat.center.ctypes.data - 8 * (len(_fields(model.stat)) - 1)


def _runs(arrays: dict[str, Span], is_wanted: Callable[[str], bool]) -> list[Span]:
    """Join the wanted arrays that are neighbours in memory."""
    runs: list[Span] = []
    is_joined = False
    for name in sorted(arrays, key=arrays.__getitem__):
        start, end = arrays[name]
        if is_wanted(name):
            if is_joined:
                start = runs.pop()[0]
            runs.append((start, end))
        is_joined = is_wanted(name)
    return runs


def _is_copied(name: str) -> bool:
    return not name.startswith(_ASSETS)


def _is_parameter(name: str) -> bool:
    return _is_copied(name) and not name.endswith(("_rgba", "_matid")) and not name.startswith("mat_")


def _layout_of_model(model: mujoco.MjModel) -> Layout:
    values = {name: getattr(model, name) for name in _ARRAYS}
    arrays = {name: _span(value) for name, value in values.items() if isinstance(value, np.ndarray) and value.size}
    fields = model._address, _span(model.stat.center)[1]
    visual = _visual_settings(model)
    copied = [fields, *_runs(arrays, _is_copied)]
    read = [(fields[0], visual[0]), (visual[1], fields[1]), *_runs(arrays, _is_parameter)]
    return Layout((fields, _buffer(model, model.qpos0)), list(map(bytes_at, copied)), list(map(bytes_at, read)))


def _layout_of_data(data: mujoco.MjData) -> Layout:
    """A step may read more than the integration state, such as the bodies' positions from the step before."""
    arrays = _buffer(data, data.qpos)
    return Layout(((data._address, _span(data.energy)[1]), arrays), [], [bytes_at(arrays)])


def layout_of(struct: Any) -> Layout:
    layout = _LAYOUTS.get(struct)
    if layout is None:
        layout = _layout_of_model(struct) if isinstance(struct, mujoco.MjModel) else _layout_of_data(struct)
        _LAYOUTS[struct] = layout
    return layout


def parameters_of(model: mujoco.MjModel) -> list[Array]:
    """Return views of all that a model holds but its assets, colours and visual settings, in a few runs of bytes."""
    return [bytes_at(_span(run), model) for run in layout_of(model).read]


class Twin:
    """`struct` is a private copy of the MjModel `source`, or of the MjData `source` for the private `model`."""

    def __init__(self, source: Any, model: Any = None) -> None:
        self.source = source
        self._is_model = model is None
        if self._is_model:
            self.struct = copy.copy(source)
            self._runs = list(zip(layout_of(self.struct).copied, layout_of(source).copied, strict=True))
        else:
            self.struct = mujoco.MjData(model)
            self._pointers = [ctypes.c_void_p(struct._address) for struct in (self.struct, model, source)]
        self.regions = [bytes_at(span, self.struct) for span in layout_of(self.struct).regions]

    def update(self) -> None:
        """Make the struct what its source now is."""
        if self._is_model:
            for own, other in self._runs:
                own[:] = other
        elif self.source.pstack:  # MuJoCo would end the process.
            raise InputError("The env's MjData was left in the middle of a step, as by an error. Reset the env.")
        else:
            library().mj_copyData(*self._pointers)


def twins_of(structs: Sequence[Any], models: Sequence[int | None], spare: Sequence[Twin]) -> list[Twin]:
    """Return an updated twin of each struct, which is a `spare` one if those have these sources.

    Args:
        models: For each data, the place of its model in `structs`. For each model, None.
    """
    if [twin.source for twin in spare] == list(structs):
        twins = list(spare)
    else:
        twins = []
        for struct, model in zip(structs, models, strict=True):
            twins.append(Twin(struct, None if model is None else twins[model].struct))
    for twin in twins:
        twin.update()
    return twins


def _is_found(get: Callable[[Any], Any], struct: Any, value: Any) -> bool:
    try:
        return get(struct) is value
    except (AttributeError, IndexError):
        return False


def part_of(value: Any, structs: Sequence[Any]) -> tuple[int, Callable[[Any], Any]] | None:
    """Find a member such as `model.opt` or `data.body("hand")`. Return its struct's place, and how to get it."""
    name = type(value).__name__
    getters: list[Callable[[Any], Any]] = list(map(attrgetter, _MEMBERS))
    if name.endswith("Views"):
        method = name.removeprefix("_MjData").removeprefix("_MjModel").removesuffix("Views").lower()
        getters = [methodcaller(method, value.id)]
    for index, struct in enumerate(structs):
        for get in filter(partial(_is_found, struct=struct, value=value), getters):
            return index, get
    return None
