"""The audit log: one line of JSON for each reply, which holds the hash of the line before it."""

import hashlib
import json
import mmap
import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from dissd.support.errors import InputError, StorageError
from dissd.support.files import write_atomically
from dissd.support.types import Json

FORMAT = 1
OPENINGS = ("rotate", "recover")
"""The entries that may begin a file in the middle of the chain."""
REMEDY = "restore the state folder from a backup, or run `dissd recover` on the site's file"


class DamagedStateError(StorageError):
    """The ledger and the audit log do not vouch for each other."""


@dataclass(frozen=True)
class Head:
    """The end of the log. The ledger holds a copy, so that a shortened log is noticed."""

    entries: int = 0
    length: int = 0
    hash: str = "0" * 64

    def after(self, line: bytes) -> "Head":
        return Head(self.entries + 1, self.length + len(line), hashlib.sha256(line).hexdigest())


def append(path: Path, head: Head, event: Json) -> Head:
    """Write an entry through to the disk, after the line that `head` stands for."""
    flags = os.O_RDWR | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
    line = _line(head, event)
    with open(os.open(path, flags, 0o600), "rb+", buffering=0) as file:
        file.truncate(head.length)  # A crash may leave half a line, whose reply never left.
        if file.write(line) != len(line):
            raise OSError("the disk is full")
        os.fsync(file.fileno())
    return head.after(line)


def begin_anew(path: Path, head: Head, event: Json) -> Head:
    """Replace the file by one whose first line carries the chain on."""
    line = _line(head, event)
    write_atomically({path: line}, private=True)
    return Head(head.entries, 0, head.hash).after(line)


def ends_at(path: Path, head: Head) -> bool:
    """A quick check of the file's length and its last line."""
    if not path.is_file() or path.stat().st_size != head.length or not head.length:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        last = data[data.rfind(b"\n", 0, head.length - 1) + 1 :]
    return hashlib.sha256(last).hexdigest() == head.hash


def verified(path: Path, recorded: Head) -> Iterator[tuple[Json, Head]]:
    """Each entry with the head after it. Raises at the first break in the chain."""
    head = Head()
    if recorded.entries and not path.is_file():
        raise _broken(path, "it has been moved or removed")
    with path.open("rb") if path.exists() else open(os.devnull, "rb") as file:
        for line in file:
            if not line.endswith(b"\n") and head.entries >= recorded.entries:
                break
            entry = _parsed(line)
            if isinstance(entry.get("format"), int) and entry["format"] > FORMAT:
                raise InputError(f"the audit log {path} is in a newer format; upgrade dissd")
            if not head.length and entry.get("outcome") in OPENINGS:
                number = entry.get("number")
                head = (
                    Head(number - 1, 0, entry.get("previous", "")) if type(number) is int else head
                )
                _compare(path, head, recorded)
            if entry.get("previous") != head.hash or entry.get("number") != head.entries + 1:
                raise _broken(path, f"line {head.entries + 1} does not follow from the line before")
            head = head.after(line)
            _compare(path, head, recorded)
            yield entry, head
    if head.entries < recorded.entries:
        raise _broken(path, f"it ends after {head.entries} of its {recorded.entries} lines")


def spent_after(spent: int, entry: Json) -> int:
    """The exchanges spent once an entry is written. The first release did not note them."""
    if entry.get("outcome") == "reset":
        return 0
    if type(noted := entry.get("budget_spent")) is int:
        return noted
    return spent + ("round" in entry and entry.get("outcome") in ("sent", "refused"))


def privacy_spent(entry: Json) -> int:
    noted = entry.get("privacy_spent")
    return noted if type(noted) is int else 0


def _compare(path: Path, head: Head, recorded: Head) -> None:
    if head.entries == recorded.entries and head.hash != recorded.hash:
        raise _broken(path, f"line {head.entries} is not the one that was written")


def _line(head: Head, event: Json) -> bytes:
    time = datetime.now(UTC).isoformat(timespec="milliseconds")
    entry = {"format": FORMAT, "number": head.entries + 1, "time": time, **event}
    return json.dumps(entry | {"previous": head.hash}).encode() + b"\n"


def _parsed(line: bytes) -> Json:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _broken(path: Path, how: str) -> InputError:
    return DamagedStateError(f"the audit log {path} has been changed: {how}; {REMEDY}")
