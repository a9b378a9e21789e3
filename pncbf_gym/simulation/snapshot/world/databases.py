"""A copy's private SQLite database. It is made in memory, and only when the copy reads from it."""

import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from pncbf_gym.files import PathLike

_MOST_WAITING = 10_000
_WRITING = ("execute", "executemany", "executescript")
_real_connect = sqlite3.connect


def contents_of(source: bytes | Path | sqlite3.Connection) -> bytes:
    """Return the bytes of the database that a connection or a path leads to."""
    if isinstance(source, bytes):
        return source
    if isinstance(source, Path):
        if not source.exists():
            return b""
        with closing(_real_connect(f"{source.as_uri()}?mode=ro", uri=True)) as connection:
            return contents_of(connection)
    cursor = source.cursor()
    cursor.row_factory = None
    if cursor.execute("PRAGMA page_count").fetchone() == (0,):
        return b""
    contents = source.serialize()
    return contents[:18] + b"\1\1" + contents[20:]  # These two bytes turn off the write-ahead log, which needs a file.


class Database:
    """Stands for a connection. Statements wait until a result is asked for, so a logger's are never run."""

    __slots__ = ("_private", "_source", "_waiting", "isolation_level", "row_factory")

    def __init__(self, source: bytes | Path | sqlite3.Connection, row_factory: Any = None) -> None:
        self.row_factory = row_factory
        self._source = source
        self._private: sqlite3.Connection | None = None
        self._waiting: list[tuple[Cursor, str, tuple[Any, ...]]] = []

    def defer(self, cursor: "Cursor", method: str, arguments: tuple[Any, ...]) -> None:
        self._waiting.append((cursor, method, arguments))
        if len(self._waiting) > _MOST_WAITING:
            self.caught_up()

    def caught_up(self) -> sqlite3.Connection:
        """Run the statements that are waiting, and return the private connection."""
        if self._private is None:
            self._private = _real_connect(":memory:", check_same_thread=False)
            if contents := contents_of(self._source):
                self._private.deserialize(contents)
        self._private.row_factory = self.row_factory
        while self._waiting:
            cursor, method, arguments = self._waiting.pop(0)
            cursor.results = getattr(self._private, method)(*arguments)
        return self._private

    def cursor(self) -> "Cursor":
        return Cursor(self)

    def commit(self) -> None:
        self.defer(self.cursor(), "commit", ())

    def close(self) -> None:
        if self._private is not None:
            self._private.close()
            self._private = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.cursor() if name in _WRITING else self.caught_up(), name)

    def __enter__(self) -> "Database":
        return self

    def __exit__(self, *exception: object) -> None:
        self.commit()

    def __reduce__(self) -> tuple[object, ...]:
        return Database, (contents_of(self.caught_up()), self.row_factory)

    __del__ = close


class Cursor:
    """Stands for a cursor of a `Database`. `results` is the real cursor of its last statement that has been run."""

    __slots__ = ("connection", "results")

    def __init__(self, connection: Database) -> None:
        self.connection = connection
        self.results: Any = None

    def _caught_up(self) -> Any:
        private = self.connection.caught_up()
        return self.results or private.cursor()

    def close(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in _WRITING:
            return getattr(self._caught_up(), name)

        def deferred(*arguments: object) -> "Cursor":
            self.connection.defer(self, name, arguments)
            return self

        return deferred

    def __iter__(self) -> Iterator[Any]:
        return iter(self._caught_up())

    def __reduce__(self) -> tuple[object, ...]:
        return Cursor, (self.connection,)


def connect(real: Callable[..., Any], database: PathLike, *arguments: object, **options: object) -> Any:
    """A copy calls this in place of `sqlite3.connect`."""
    name = os.fsdecode(database)
    if name == ":memory:":
        return real(name, *arguments, **options)
    if options.get("uri"):
        name = name.removeprefix("file:").partition("?")[0]
    return Database(Path(name).absolute())
