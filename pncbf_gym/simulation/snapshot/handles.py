"""Objects that lead out of the process, and the stand-ins that a copy gets for them.

Each public function here returns the reduction of one kind.
"""

import io
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from operator import methodcaller
from typing import Any

from pncbf_gym.simulation.snapshot.contents import Contents, Reduction, Shared
from pncbf_gym.simulation.snapshot.holders import same
from pncbf_gym.simulation.snapshot.world import databases, files
from pncbf_gym.simulation.snapshot.world.drafts import DraftFile, Drafts
from pncbf_gym.simulation.snapshot.world.outlets import Blank, Outlet, Process
from pncbf_gym.simulation.snapshot.world.substitutes import silent_logger
from pncbf_gym.simulation.snapshot.world.threads import DEFERRED

THREAD = "thread"
CONNECTION = "connection"
_OWN_DRAFTS = Drafts()  # Any instance is read back as the copy's own.
_FILES = (io.FileIO, DraftFile)


def _label(value: object) -> str:
    return f"the real env's {type(value).__name__}"


def blank(contents: Contents, value: object) -> Reduction:
    return Blank, (_label(value),)


def outlet(contents: Contents, value: object) -> Reduction:
    return Outlet, (_label(value),)


def connection(contents: Contents, value: object) -> Reduction:
    contents.outlets.add(CONNECTION)
    return outlet(contents, value)


def process(contents: Contents, value: object) -> Reduction:
    contents.outlets.add(CONNECTION)
    return Process, (_label(value),)


def thread(contents: Contents, value: Any) -> Reduction:
    if value.ident is None and not hasattr(value, DEFERRED):
        raise TypeError("it has a Thread that has not been started, and a copy could not do that thread's work")
    contents.outlets.add(THREAD)
    return Process, (_label(value),)


def executor(contents: Contents, value: object) -> Reduction:
    """Give a copy a thread pool in place of any executor. Within a copy, such a pool does each job at once."""
    return ThreadPoolExecutor, (1,)


def logger(contents: Contents, value: Any) -> Reduction:
    return silent_logger, (value.name,)


def temporary_file(contents: Contents, wrapper: Any) -> Reduction:
    return same, (wrapper.file,)


def stream(contents: Contents, file: Any) -> Reduction:
    buffer = getattr(file, "buffer", file)
    raw = getattr(buffer, "raw", buffer)
    if file.closed:
        return blank(contents, file)
    if not (type(raw) in _FILES and file.seekable()):
        return connection(contents, file) if file.readable() else blank(contents, file)
    mode = "a"
    position = None
    if file.readable():
        position = file.tell()
        mode = "r"
        if file.writable():
            mode = "a+" if "a" in raw.mode else "r+"
    if buffer is file:
        mode += "b"
    return files.reopened, (_OWN_DRAFTS, file.name, mode, getattr(file, "encoding", None), position)


def database(contents: Contents, value: Any) -> Reduction:
    with suppress(sqlite3.ProgrammingError):  # It may have been closed.
        contents.marks.append(b"%d" % value.total_changes)
    return databases.Database, (Shared(value), value.row_factory)


def cursor(contents: Contents, value: Any) -> Reduction:
    return databases.Cursor, (value.connection,)


def _opened_hdf5(filename: str, name: str) -> Any:
    import h5py

    file = h5py.File(filename, "r")
    return file if name == "/" else file[name]


def hdf5(contents: Contents, value: Any) -> Reduction:
    """A file that is only read is opened again, since a copy might close it."""
    if value and value.file.mode == "r":
        return _opened_hdf5, (value.file.filename, value.name)
    return blank(contents, value)


def surface(contents: Contents, value: object) -> Reduction:
    """A picture of pygame's may be a map that a step reads. Drawing on it does not count as a change of the env."""
    return methodcaller("copy"), (Shared(value, counts=False),)
