"""Whether the code that is running belongs to a copy.

Other code runs while a copy is in use, and it must reach the real world: other threads, imports, compilers that write
their caches, and the finalisers of real objects that the garbage collector happens to find.
"""

import gc
import sys
import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import FrameType
from typing import Any

# Whatever these modules call acts for the whole process.
_TOOLS = (
    "importlib._bootstrap",
    "_frozen_importlib",
    "numba.",
    "llvmlite.",
    "jax.",
    "torch._dynamo.",
    "torch._inductor.",
    "ctypes.util.",
    "platform.",
    "warnings.",
    "_py_warnings.",
    "bdb.",
    "pydevd",
    "_pydev",
)
# These packages act for whoever calls them.
_GO_BETWEENS = {*sys.stdlib_module_names, "filelock", "joblib", "threadpoolctl", "tqdm"}
_TOOL, _GO_BETWEEN, _FILTER, _ENV = range(4)


class _Inside(threading.local):
    """Each thread has its own.

    Attributes:
        copy: The copy that the thread is using, or None.
        frame: The frame whose `with` statement entered the copy.
        sleeper: The frame of the copy's code that last asked to sleep. It first asked at the time `asleep_since`.
    """

    copy: Any = None
    frame: FrameType | None = None
    sleeper: FrameType | None = None
    asleep_since = 0.0


INSIDE = _Inside()

# The collector's latest phase is the last key. A callback written in Python would swallow a KeyboardInterrupt.
_PHASES = OrderedDict.fromkeys(("start", "stop"))
_COLLECTING = OrderedDict.fromkeys(("stop", "start"))
gc.callbacks.append(_PHASES.move_to_end)  # type: ignore[arg-type]


@cache
def _role_of(module: str) -> int:
    dotted = f"{module}."
    if dotted.startswith(_TOOLS):
        return _TOOL
    if module.partition(".")[0] in _GO_BETWEENS or dotted.startswith("pncbf_gym.simulation.snapshot."):
        return _GO_BETWEEN
    if dotted.startswith("pncbf_gym.") and not dotted.startswith("pncbf_gym.envs."):
        return _FILTER
    return _ENV


def frames_inside() -> Iterator[FrameType]:
    """Yield this thread's frames from the innermost to the one that entered the copy."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        if frame is INSIDE.frame:
            return
        frame = frame.f_back


def _began_earlier(frame: FrameType) -> bool:
    """Return whether a frame is a caller of the one that entered the copy, which may have returned since."""
    outer = INSIDE.frame
    while outer is not None and outer is not frame:
        outer = outer.f_back
    return outer is frame


def _is_finaliser(frame: FrameType) -> bool:
    return frame.f_code.co_name == "__del__" or frame.f_code.co_qualname == "finalize.__call__"


def in_copy() -> bool:
    """Return True if the caller is running on a copy of an env or an agent, and False if on the real one."""
    if INSIDE.copy is None:
        return False
    is_collecting = _PHASES == _COLLECTING
    caller = _GO_BETWEEN
    for frame in frames_inside():
        role = _role_of(str(frame.f_globals.get("__name__")))
        if role == _TOOL and _began_earlier(frame):
            break
        if role == _TOOL or (is_collecting and _is_finaliser(frame)):
            return False
        if caller == _GO_BETWEEN:
            caller = role
    return caller != _FILTER


@contextmanager
def for_real() -> Iterator[None]:
    """Let a substitute reach the real world."""
    copy = INSIDE.copy
    try:
        INSIDE.copy = None
        yield
    finally:
        INSIDE.copy = copy
