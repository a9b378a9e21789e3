"""The files and folders that a copy believes it has written. They exist only in memory."""

import errno
import io
import os
import stat
from typing import Any

from pncbf_gym.files import PathLike
from pncbf_gym.simulation.snapshot.refusals import refusal_of_act

# A copy may be stepped for hours in training, so it forgets its oldest files and the start of a very long one.
_MOST_FILES = 256
_MOST_BYTES = 1 << 26

_real_open = open
_real_stat = os.stat


def full_path(path: PathLike | bytes) -> str:
    return os.path.abspath(os.fsdecode(path))


def os_error(number: int, path: str) -> OSError:
    return OSError(number, os.strerror(number), path)


class Draft:
    """A file as a copy sees it: the first `start` bytes of the real file `source`, and then the copy's own `tail`.

    The real bytes are fetched only when they are needed, so appending to a long log is cheap.
    """

    def __init__(self, source: str | None = None, start: int = 0) -> None:
        self.source = source
        self.start = start
        self.tail = io.BytesIO()

    def size(self) -> int:
        return self.start + self.tail.seek(0, os.SEEK_END)

    def at(self, position: int) -> io.BytesIO:
        """Return a stream of the contents that stands at `position`."""
        if position < self.start:
            if self.source is None:
                raise refusal_of_act("read back a file that has no name, or is very long")
            with _real_open(self.source, "rb") as file:
                self.tail = io.BytesIO(file.read(self.start).ljust(self.start, b"\0") + self.tail.getvalue())
            self.start = 0
        self.tail.seek(position - self.start)
        return self.tail

    def append(self, content: Any) -> int:
        if self.size() - self.start > _MOST_BYTES:
            self.start = self.size()
            self.source = None
            self.tail = io.BytesIO()
        return self.at(self.size()).write(content)

    def copy(self) -> "Draft":
        other = Draft(self.source, self.start)
        other.tail = io.BytesIO(self.tail.getvalue())
        return other


class Drafts:
    """All of one copy's changes to the file system, by absolute path.

    Attributes:
        removed: The real files and folders that the copy has deleted or renamed.
        descriptors: The descriptors that the copy has opened, each with its draft if it is for writing.
        skipped_program: The last program that the copy believes it has run, and which may have been meant to write.
    """

    __slots__ = ("descriptors", "files", "folders", "removed", "skipped_program")

    def __init__(self) -> None:
        self.files: dict[str, Draft] = {}
        self.folders: set[str] = set()
        self.removed: set[str] = set()
        self.descriptors: dict[int, Draft | None] = {}
        self.skipped_program: str | None = None

    def copy(self) -> "Drafts":
        other = Drafts()
        other.files = {path: draft.copy() for path, draft in self.files.items()}
        other.folders = set(self.folders)
        other.removed = set(self.removed)
        return other

    def is_changed(self, path: str) -> bool:
        """Return whether the copy sees something else at `path` than the real world has."""
        if path in self.files or path in self.folders:
            return True
        while self.removed and path != os.path.dirname(path):
            if path in self.removed:
                return True
            path = os.path.dirname(path)
        return False

    def status(self, path: str) -> os.stat_result:
        """Return what `os.stat` would, had the changes been made."""
        if not self.is_changed(path):
            return _real_stat(path)
        if path in self.files:
            return os.stat_result((stat.S_IFREG | 0o644, hash(path), 0, 1, 0, 0, self.files[path].size(), 0, 0, 0))
        if path in self.folders:
            return os.stat_result((stat.S_IFDIR | 0o755, hash(path), 0, 1, 0, 0, 0, 0, 0, 0))
        raise os_error(errno.ENOENT, path)

    def exists(self, path: str) -> bool:
        try:
            self.status(path)
        except OSError:
            return False
        return True

    def put(self, path: str, draft: Draft) -> None:
        self.files.pop(path, None)
        self.files[path] = draft
        if len(self.files) > _MOST_FILES:
            del self.files[next(iter(self.files))]

    def open(self, path: str, flags: int) -> Draft:
        """Return the draft of a file that is opened with the flags of `os.open`."""
        if not self.exists(path):
            if not flags & os.O_CREAT:
                raise os_error(errno.ENOENT, path)
            draft = Draft()
        elif flags & os.O_EXCL:
            raise os_error(errno.EEXIST, path)
        elif stat.S_ISDIR(self.status(path).st_mode):
            raise os_error(errno.EISDIR, path)
        elif flags & os.O_TRUNC:
            draft = Draft()
        elif path in self.files:
            draft = self.files[path]
        else:
            draft = Draft(path, self.status(path).st_size)
        self.put(path, draft)
        return draft

    def remove(self, path: str) -> None:
        """Delete a file, or a folder with all that is in it."""
        self.status(path)
        inside = path + os.sep
        self.files = {name: draft for name, draft in self.files.items() if not (name + os.sep).startswith(inside)}
        self.folders = {name for name in self.folders if not (name + os.sep).startswith(inside)}
        if self.exists(path):
            self.removed.add(path)


class DraftFile(io.RawIOBase):
    """An open binary file whose contents are a draft."""

    def __init__(self, draft: Draft, name: Any, mode: str) -> None:
        self.name = name
        self.mode = mode
        self._draft = draft
        self._position = draft.size() if "a" in mode else 0

    def readable(self) -> bool:
        return "r" in self.mode or "+" in self.mode

    def writable(self) -> bool:
        return "r" not in self.mode or "+" in self.mode

    def seekable(self) -> bool:
        return True

    def fileno(self) -> int:
        """Code that writes to the descriptor itself writes to the null device."""
        return _NULL.fileno()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._draft.size())[whence]
        if position < 0:
            raise os_error(errno.EINVAL, self.name)
        self._position = position
        return position

    def truncate(self, size: int | None = None) -> int:
        size = self._position if size is None else size
        self._draft.at(size).truncate()
        return size

    def write(self, content: Any) -> int:
        if "a" in self.mode or self._position == self._draft.size():
            count = self._draft.append(content)
            self._position = self._draft.size()
        else:
            count = self._draft.at(self._position).write(content)
            self._position += count
        return count

    def readinto(self, buffer: Any) -> int:
        count = self._draft.at(self._position).readinto(buffer)
        self._position += count
        return count

    def readline(self, size: int | None = -1) -> bytes:
        line = self._draft.at(self._position).readline(size)
        self._position += len(line)
        return line


_NULL = _real_open(os.devnull, "wb", buffering=0)


def stream_on(
    draft: Draft,
    name: PathLike,
    mode: str,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = None,
) -> io.IOBase:
    """Return what `open` would, for a file whose contents are `draft`."""
    file: Any = DraftFile(draft, name, mode)
    if "b" not in mode:
        file = io.TextIOWrapper(file, encoding, errors, newline, write_through=True)
        file.mode = mode
    return file
