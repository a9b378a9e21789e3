"""Writing files so that a failure loses nothing."""

import os
import tempfile
import uuid
from pathlib import Path

from pncbf_gym.errors import InputError

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, before any long work depends on it."""
    target = Path(path).expanduser()
    try:
        if target.is_dir():
            raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {target}: it is not a regular file. Give another name.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist. Create it first.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another path.") from None
    return target


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace `path` with `content` in one step, so that readers see the old file or the new one."""
    target = require_writable(path)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
