"""Jobs as bytes that a process on another machine can run, with the user's own code inside."""

import contextlib
import io
import site
import sys
import sysconfig
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import cloudpickle
from gymnasium.utils import EzPickle

from pncbf_gym.errors import InputError


def _local_modules() -> Iterator[ModuleType]:
    """Those that are not installed, so that a worker cannot be expected to have them."""
    installed = (*sysconfig.get_paths().values(), *site.getsitepackages(), site.getusersitepackages())
    installed = tuple(path for path in installed if path != sysconfig.get_path("data"))
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        own = name.partition(".")[0] in ("pncbf_gym", "__main__", "__mp_main__")
        if isinstance(file, str) and file.endswith(".py") and not (own or file.startswith(installed)):
            yield from [module] * (module.__name__ == name and "/" in file.replace("\\", "/"))


def _fill(env: Any, attributes: dict[str, Any]) -> None:
    vars(env).update(attributes)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Such an env would be built anew from its arguments, and lose whatever was changed by hand.
        if isinstance(value, EzPickle):
            return object.__new__, (type(value),), vars(value), None, None, _fill
        return super().reducer_override(value)


def packed(value: Any) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules, stream = [module for module in _local_modules() if module.__name__ not in registered], io.BytesIO()
    with contextlib.ExitStack() as stack:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            _Packer(stream).dump(value)
        except Exception as error:  # An object can refuse in any way.
            raise InputError(
                f"The system, env or agent cannot be sent to other processes: {error}. Pass an env's id in place of "
                "the env, or leave out workers and ray."
            ) from error
    return stream.getvalue()
