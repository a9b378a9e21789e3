"""Jobs as bytes that a process on another machine can run, with the user's own code inside."""

import contextlib
import importlib.metadata
import io
import re
import site
import sys
import sysconfig
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
from gymnasium.utils import EzPickle

from pncbf_gym.errors import InputError

_ALWAYS_THERE = ("pncbf_gym", "__main__", "__mp_main__")


@cache
def _distributed(root: Path) -> set[str]:
    """Return the packages that an installer has put into a folder of the path. Editable projects are not there."""
    listed = (found.read_text("RECORD") or "" for found in importlib.metadata.distributions(path=[str(root)]))
    return {re.split("[/.]", line)[0] for record in listed for line in record.splitlines()}


def _local_modules() -> list[ModuleType]:
    """Return the modules of packages that are not installed, which a worker cannot be expected to have."""
    folders = {*sysconfig.get_paths().values(), *site.getsitepackages(), site.getusersitepackages()}
    installed = tuple(folders - {sysconfig.get_path("data")})
    libraries = {*_ALWAYS_THERE}
    local = []
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        package = name.partition(".")[0]
        if not isinstance(file, str) or module.__name__ != name or package in libraries:
            continue
        above = Path(file).parents[name.count(".") + (Path(file).stem == "__init__") :]
        # Machine code cannot travel.
        if file.startswith(installed) or not (file.endswith(".py") and above) or package in _distributed(above[0]):
            libraries.add(package)
        local.append(module)
    return [module for module in local if module.__name__.partition(".")[0] not in libraries]


def _fill(env: object, attributes: dict[str, object]) -> None:
    vars(env).update(attributes)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        # Such an env would be built anew from its arguments, and lose whatever was changed by hand.
        if isinstance(value, EzPickle):
            return object.__new__, (type(value),), vars(value), None, None, _fill
        return super().reducer_override(value)


def packed(value: object, left_out: Callable[[object], int | None] | None = None) -> bytes:
    """Pickle a value together with the user's own modules. `left_out` is a pickler's `persistent_id`."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _local_modules() if module.__name__ not in registered]
    stream = io.BytesIO()
    with contextlib.ExitStack() as stack:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        packer = type("Packer", (_Packer,), {"persistent_id": staticmethod(left_out)}) if left_out else _Packer
        try:
            packer(stream).dump(value)
        except Exception as error:  # An object can refuse in any way.
            raise InputError(
                f"The system, env or agent cannot be sent to other processes: {error}. Pass an env's id in place of "
                "the env, or leave out workers and ray."
            ) from error
    return stream.getvalue()
