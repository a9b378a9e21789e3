"""What a copy calls in place of the functions that work on files. Each takes the real function first."""

import errno
import io
import os
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from pncbf_gym.files import PathLike
from pncbf_gym.simulation.snapshot.refusals import refusal_of_act
from pncbf_gym.simulation.snapshot.world.callers import INSIDE, for_real
from pncbf_gym.simulation.snapshot.world.diversions import Real
from pncbf_gym.simulation.snapshot.world.drafts import Draft, Drafts, full_path, os_error, stream_on
from pncbf_gym.simulation.snapshot.world.outlets import Blank

WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_FLAGS = {
    "w": os.O_WRONLY | os.O_CREAT | os.O_TRUNC,
    "a": os.O_WRONLY | os.O_CREAT | os.O_APPEND,
    "x": os.O_WRONLY | os.O_CREAT | os.O_EXCL,
    "+": os.O_RDWR,
}


def _drafts() -> Drafts:
    return INSIDE.copy.drafts


def _flags_of(mode: str) -> int:
    flags = os.O_RDONLY
    for letter in mode:
        flags |= _FLAGS.get(letter, 0)
    return flags


def _draft_at(file: Any, flags: int) -> Draft | None:
    """Return the draft that opening a path gives, or None if the real file may be opened."""
    drafts = _drafts()
    path = full_path(file)
    if flags & WRITING or (drafts.is_changed(path) and path not in drafts.folders):
        return drafts.open(path, flags)
    if drafts.skipped_program:
        raise refusal_of_act(f"run {drafts.skipped_program} and then read {path}")
    return None


def open_file(
    real: Real,
    file: Any,
    mode: str = "r",
    buffering: int = -1,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = None,
    closefd: bool = True,
    opener: Callable[[str, int], int] | None = None,
) -> Any:
    flags = _flags_of(mode)
    if opener is not None and not isinstance(file, int):
        file = opener(os.fspath(file), flags)
    if not isinstance(file, int):
        draft = _draft_at(file, flags)
    elif file not in _drafts().descriptors:
        if not flags & WRITING:
            raise refusal_of_act("read from a descriptor of the real env")
        draft = Draft()
    else:
        draft = _drafts().descriptors[file]
        if closefd and draft is not None:
            os.close(file)
        elif closefd:
            del _drafts().descriptors[file]
    if draft is None:
        return real(file, mode, buffering, encoding, errors, newline, closefd)
    return stream_on(draft, file, mode, encoding, errors, newline)


def open_descriptor(real: Real, path: PathLike, flags: int, mode: int = 0o777, *, dir_fd: int | None = None) -> int:
    """This stands for `os.open`. For a draft, it returns a descriptor of the null device."""
    draft = None
    if dir_fd is None:
        draft = _draft_at(path, flags)
    elif flags & WRITING:
        draft = Draft()
    if draft is not None:
        path = os.devnull
        flags = os.O_RDWR
    descriptor = real(path, flags, mode, dir_fd=dir_fd)
    _drafts().descriptors[descriptor] = draft
    return descriptor


def duplicate(real: Real, descriptor: int) -> int:
    other = real(descriptor)
    _drafts().descriptors[other] = _drafts().descriptors.get(descriptor, Draft())
    return other


def pipe(real: Real) -> tuple[int, int]:
    ends = real()
    _drafts().descriptors.update(dict.fromkeys(ends))
    return ends


def close(real: Real, descriptor: int) -> None:
    if descriptor in _drafts().descriptors:
        del _drafts().descriptors[descriptor]
        real(descriptor)


def write(real: Real, descriptor: int, content: bytes) -> int:
    draft = _drafts().descriptors.get(descriptor, Draft())
    return real(descriptor, content) if draft is None else draft.append(content)


def write_parts(real: Real, descriptor: int, parts: Iterable[bytes]) -> int:
    """This stands for `os.writev`."""
    return os.write(descriptor, b"".join(parts))


def write_at(real: Real, descriptor: int, content: bytes, position: int) -> int:
    """This stands for `os.pwrite`. What goes to a descriptor of the real env is dropped."""
    draft = _drafts().descriptors.get(descriptor)
    return len(bytes(content)) if draft is None else draft.at(position).write(content)


def _is_only_read(descriptor: int) -> bool:
    """Return whether the copy has itself opened a real file for reading, with this descriptor."""
    return _drafts().descriptors.get(descriptor, Draft()) is None


def seek(real: Real, descriptor: int, position: int, whence: int) -> int:
    """This stands for `os.lseek`. No other descriptor can be read, so none needs to move."""
    return real(descriptor, position, whence) if _is_only_read(descriptor) else position


def read(real: Real, descriptor: int, amount: Any) -> Any:
    """This stands for `os.read` and `os.readv`."""
    if not _is_only_read(descriptor):
        raise refusal_of_act(f"read with os.{real.__name__} from a descriptor that it did not open for reading alone")
    return real(descriptor, amount)


def status(real: Real, path: PathLike, **options: object) -> os.stat_result:
    if isinstance(path, int) or options.get("dir_fd") is not None or not _drafts().is_changed(full_path(path)):
        return real(path, **options)
    return _drafts().status(full_path(path))


def set_times(real: Real, path: PathLike, *times: object, **options: object) -> None:
    """This stands for `os.utime`. It raises if there is no such file, which tells `Path.touch` to make one."""
    os.stat(path)


def make_folder(real: Real, path: PathLike, mode: int = 0o777, **options: object) -> None:
    path = full_path(path)
    if _drafts().exists(path):
        raise os_error(errno.EEXIST, path)
    _drafts().folders.add(path)


def remove(real: Real, path: PathLike, *, dir_fd: int | None = None) -> None:
    if dir_fd is None:
        _drafts().remove(full_path(path))


def remove_tree(real: Real, path: PathLike, *arguments: object, **options: object) -> None:
    if _drafts().exists(full_path(path)):
        _drafts().remove(full_path(path))


def copy_file(real: Real, src: PathLike, dst: PathLike, **options: object) -> Any:
    _drafts().put(full_path(dst), _drafts().open(full_path(src), os.O_RDONLY).copy())
    return dst


def rename(real: Real, src: PathLike, dst: PathLike, **options: object) -> None:
    if stat.S_ISDIR(os.stat(src).st_mode):
        _drafts().folders.add(full_path(dst))
    else:
        copy_file(real, src, dst)
    _drafts().remove(full_path(src))


def list_folder(real: Real, path: PathLike = ".") -> list[str]:
    drafts = _drafts()
    if isinstance(path, int) or not (drafts.files or drafts.folders or drafts.removed):
        return real(path)
    folder = full_path(path)
    drafts.status(folder)
    names = [] if folder in drafts.folders else real(folder)
    names += [os.path.basename(each) for each in (*drafts.files, *drafts.folders) if os.path.dirname(each) == folder]
    return [name for name in dict.fromkeys(names) if drafts.exists(os.path.join(folder, name))]


class _Entry:
    """Stands for an `os.DirEntry`."""

    def __init__(self, folder: str, name: str) -> None:
        self.name = name
        self.path = os.path.join(folder, name)

    def __fspath__(self) -> str:
        return self.path

    def __getattr__(self, name: str) -> Any:
        return lambda **options: getattr(Path(self.path), name)()


class _Entries:
    """Stands for the iterator that `os.scandir` returns."""

    def __init__(self, folder: str) -> None:
        self._entries = iter([_Entry(folder, name) for name in os.listdir(folder)])

    def __iter__(self) -> Iterator[_Entry]:
        return self

    def __next__(self) -> _Entry:
        return next(self._entries)

    def __enter__(self) -> "_Entries":
        return self

    def close(self, *exception: object) -> None:
        pass

    __exit__ = close


def scan_folder(real: Real, path: PathLike = ".") -> Any:
    drafts = _drafts()
    if isinstance(path, int) or not (drafts.files or drafts.folders or drafts.removed):
        return real(path)
    return _Entries(os.fsdecode(path))


def temporary_file(real: Real, file: Any, name: str, *arguments: object, **options: object) -> Any:
    """This stands for tempfile's wrapper, which would later try to delete a file that was never made."""
    getattr(file, "buffer", file).name = name
    return file


def save_to_path(real: Real, content: object, f: Any, *arguments: object, **options: object) -> None:
    """This stands for `torch.save`. That would open a path in C++, so it is given an open draft."""
    if isinstance(f, str | os.PathLike):
        f = stream_on(_drafts().open(full_path(f), _flags_of("w")), f, "wb")
    real(content, f, *arguments, **options)


def load_model(real: Real, filename: PathLike, *arguments: object, **options: object) -> Any:
    """MuJoCo reads files in C++, so it is handed those that the copy has written."""
    drafts = _drafts()
    if arguments or options or full_path(filename) not in drafts.files:
        return real(filename, *arguments, **options)
    # MuJoCo takes two files of one name for the same, so only the model's own folder is offered.
    folder = os.path.dirname(full_path(filename))
    written = {path: draft.at(0).getvalue() for path, draft in drafts.files.items() if os.path.dirname(path) == folder}
    return real(full_path(filename), written)


def save_model(real: Real, m: Any, filename: Any = None, buffer: Any = None) -> None:
    """This stands for `mujoco.mj_saveModel`, which may also be asked to fill a buffer."""
    if buffer is not None:
        real(m, None, buffer)


def save_xml(real: Real, filename: PathLike, m: Any) -> None:
    """This stands for `mujoco.mj_saveLastXML`, with which robosuite gets a model's text at a reset.

    MuJoCo writes that text only to a path, so it is given the path of a file that has no name in any folder.
    """
    with for_real(), tempfile.TemporaryFile() as file:
        real(f"/dev/fd/{file.fileno()}", m)
        file.seek(0)
        text = file.read()
    _drafts().open(full_path(filename), _flags_of("w")).append(text)


def open_hdf5(real: Real, name: Any, mode: str = "r", *arguments: object, **options: object) -> Any:
    return real(name, mode, *arguments, **options) if mode == "r" else Blank("an HDF5 file")


def reopened(drafts: Drafts, name: Any, mode: str, encoding: str | None, position: int | None) -> io.IOBase:
    """Return a copy's own file in place of one that the real env holds open, and that can be read at `position`."""
    if isinstance(name, str | bytes | os.PathLike) and drafts.exists(full_path(name)):
        draft = drafts.open(full_path(name), os.O_RDONLY)
    else:
        draft = Draft(None, position or 0)
    file = stream_on(draft, name, mode, encoding)
    if position is None:
        file.seek(0, os.SEEK_END)
    else:
        file.seek(position)
    return file
