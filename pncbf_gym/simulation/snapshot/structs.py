"""Private copies of MuJoCo's MjModel and MjData, and of the arrays and accessors that point into them."""

import copy
import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import mujoco
import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.mujoco_library import library
from pncbf_gym.errors import InputError

# They are nearly all of a model's bytes. A copy takes them anew only after a reset.
_ASSETS = ("tex_", "mesh_", "bvh_", "skin_", "oct_")
_ARRAYS = [name for name, value in vars(mujoco.MjModel).items() if isinstance(value, property) and name[0] != "_"]


def _bytes_at(owner: Any, start: int, end: int) -> Array:
    memory: Any = (ctypes.c_uint8 * (end - start)).from_address(start)
    memory.owner = owner
    return np.frombuffer(memory, np.uint8)


def _end(array: Array) -> int:
    return int(array.ctypes.data + array.nbytes)


def regions(struct: Any) -> tuple[Array, Array]:
    """The bytes of a model's or a data's own fields, up to its pointers, and those of all its arrays."""
    last, first = (struct.stat.center, struct.qpos0) if is_model(struct) else (struct.energy, struct.qpos)
    start = first.ctypes.data
    return _bytes_at(struct, struct._address, _end(last)), _bytes_at(
        struct, start, start + struct.nbuffer * bool(first.size)
    )


def is_model(struct: Any) -> bool:
    return isinstance(struct, mujoco.MjModel)


def parameters_of(model: Any) -> list[Array]:
    """Views of all that a model holds but its assets, in a few runs of bytes."""
    arrays = ((name, value) for name in _ARRAYS if isinstance(value := getattr(model, name), np.ndarray) and value.size)
    runs, joined = list[list[int]](), False
    for name, array in sorted(arrays, key=lambda pair: pair[1].ctypes.data):
        if wanted := not name.startswith(_ASSETS):
            runs.append([runs.pop()[0] if joined else array.ctypes.data, _end(array)])
        joined = wanted
    return [regions(model)[0], *(_bytes_at(model, *run) for run in runs)]


class Twin:
    """A private copy of the MjModel `source`, or of the MjData `source` for the private `model`."""

    def __init__(self, source: Any, model: Any = None) -> None:
        self.source, self.struct = source, copy.copy(source) if model is None else mujoco.MjData(model)
        self.regions = regions(self.struct)
        self._runs = list(zip(parameters_of(self.struct), parameters_of(source), strict=True)) if model is None else []

    def update(self) -> None:
        """Make it what its source now is."""
        for own, other in self._runs:
            own[:] = other
        if not self._runs:
            if self.source.pstack:  # MuJoCo would end the process.
                raise InputError("The env's MjData was left in the middle of a step, as by an error. Reset the env.")
            pointers = (ctypes.c_void_p(struct._address) for struct in (self.struct, self.struct.model, self.source))
            library().mj_copyData(*pointers)


def twins_of(structs: Sequence[Any], models: Sequence[int | None], spare: Sequence[Twin]) -> list[Twin]:
    """One for each. `models` has the place of each data's model. `spare` ones are used if they have these sources."""
    twins = list(spare) if [id(twin.source) for twin in spare] == list(map(id, structs)) else []
    for struct, model in list(zip(structs, models, strict=True))[len(twins) :]:
        twins.append(Twin(struct, None if model is None else twins[model].struct))
    for twin in twins:
        twin.update()
    return twins


def part_of(value: Any, structs: Sequence[Any]) -> tuple[int, Callable[[Any], Any]] | None:
    """Which struct has `value` as a member, such as `model.opt` or `data.body("hand")`, and how to get it from one."""
    name = type(value).__name__
    kind = name.removeprefix("_MjData").removeprefix("_MjModel").removesuffix("Views").lower()
    for index, struct in enumerate(structs):
        for member in (kind,) if name.endswith("Views") else ("opt", "stat", "vis", "contact", "warning"):
            arguments = [value.id] if name.endswith("Views") else None

            def get(struct: Any, member: str = member, arguments: Any = arguments) -> Any:
                return getattr(struct, member)(*arguments) if arguments else getattr(struct, member)

            try:
                if get(struct) is value:
                    return index, get
            except (AttributeError, IndexError):
                pass
    return None
