"""A small durable store of named values, on SQLite. Its file is for its owner alone.

Between transactions it is one file, so a copy of that file is a backup. What is forgotten is
overwritten.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dissd.support.errors import InputError, StorageError
from dissd.support.platform import make_private_folder

FORMAT = 2
"""A file stays in format 1 until it holds something that an earlier release must not ignore."""


class NewerFormatError(StorageError):
    """A later release wrote the file."""


class Database:
    """Without a path it lives in memory."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        with self._explained():
            if path is not None:
                make_private_folder(path.parent)
                if not path.exists():
                    path.touch(mode=0o600)
            self._connection = sqlite3.connect(
                path or ":memory:", timeout=60, isolation_level=None, check_same_thread=False
            )
            run = self._connection.execute
            version = run("PRAGMA user_version").fetchone()[0]
            if version not in range(FORMAT + 1):
                raise NewerFormatError(
                    f"'{path}' is in format {version}, not {FORMAT}; upgrade dissd"
                )
            run("PRAGMA synchronous = FULL")
            run("PRAGMA secure_delete = ON")
            run("PRAGMA temp_store = MEMORY")
            if run("PRAGMA journal_mode").fetchone()[0] == "wal":
                # The first release left deleted values in free pages and in the write-ahead log.
                run("VACUUM")
                run("PRAGMA journal_mode = DELETE")
            if version == 0:
                run(
                    "CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value BLOB NOT NULL)"
                )
                run("PRAGMA user_version = 1")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of its changes last, or none. Other processes wait for it."""
        with self._explained(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield

    def commit_so_far(self) -> None:
        """Within a transaction: make its changes so far last, whatever becomes of the rest."""
        with self._explained():
            self._connection.execute("COMMIT")
            self._connection.execute("BEGIN IMMEDIATE")

    def raise_format(self) -> None:
        with self._explained():
            self._connection.execute(f"PRAGMA user_version = {FORMAT}")

    def get(self, key: str) -> bytes | None:
        with self._explained():
            query = "SELECT value FROM entries WHERE key = ?"
            row = self._connection.execute(query, (key,)).fetchone()
        return None if row is None else bytes(row[0])

    def under(self, prefix: str) -> list[bytes]:
        """The values whose keys start with `prefix`, in order of key."""
        with self._explained():
            query = "SELECT value FROM entries WHERE key >= ? AND key < ? ORDER BY key"
            return [row[0] for row in self._connection.execute(query, _span(prefix))]

    def put(self, key: str, value: bytes) -> None:
        with self._explained():
            self._connection.execute("INSERT OR REPLACE INTO entries VALUES (?, ?)", (key, value))

    def forget(self, prefix: str) -> None:
        with self._explained():
            self._connection.execute(
                "DELETE FROM entries WHERE key >= ? AND key < ?", _span(prefix)
            )

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise StorageError(
                f"cannot use '{self.path}': {error}; check the disk and the folder's owner, or "
                "restore the file"
            ) from None


class InUseError(InputError):
    """Another process holds the folder."""


@contextmanager
def sole_user(folder: Path, conflict: str) -> Iterator[None]:
    """Hold a lock that the operating system lifts however this process ends."""
    try:
        make_private_folder(folder)
        os.close(os.open(folder / "lock", os.O_CREAT | os.O_WRONLY, 0o600))
    except OSError as error:
        raise InputError(f"cannot write in '{folder}': {error.strerror}") from None
    connection = sqlite3.connect(folder / "lock", timeout=1, isolation_level=None)
    try:
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error:
            raise InUseError(conflict) from None
        yield
    finally:
        connection.close()


def _span(prefix: str) -> tuple[str, str]:
    return prefix, prefix + "\U0010ffff"
