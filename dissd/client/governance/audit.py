"""The audit log: one line of JSON for each reply, which holds the hash of the line before it."""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from dissd.support.errors import InputError
from dissd.support.types import Json

FORMAT = 1


@dataclass(frozen=True)
class Head:
    """The end of the log. The ledger holds a copy, so that a shortened log is noticed."""

    entries: int = 0
    length: int = 0
    hash: str = "0" * 64

    def after(self, line: bytes) -> "Head":
        return Head(self.entries + 1, self.length + len(line), hashlib.sha256(line).hexdigest())


def append(path: Path, head: Head, event: Json) -> Head:
    """Write an entry through to the disk."""
    flags = os.O_RDWR | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
    with open(os.open(path, flags, 0o600), "rb+", buffering=0) as file:
        # After a crash the log may be ahead of the ledger, and may end in half a line. The reply
        # of half a line never left.
        file.seek(head.length)
        for line in file.readall().splitlines(keepends=True):
            if line.endswith(b"\n"):
                head = head.after(line)
            else:
                file.truncate(head.length)
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        entry = {"format": FORMAT, "number": head.entries + 1, "time": time, **event}
        line = json.dumps(entry | {"previous": head.hash}).encode() + b"\n"
        if file.write(line) != len(line):
            raise OSError("the disk is full")
        os.fsync(file.fileno())
    return head.after(line)


def verified(path: Path, recorded: Head) -> Iterator[tuple[Json, Head]]:
    """Each entry with the head after it. Raises at the first break in the chain."""
    head = Head()
    with path.open("rb") if path.exists() else open(os.devnull, "rb") as file:
        for line in file:
            if not line.endswith(b"\n") and head.entries >= recorded.entries:
                break
            entry = _parsed(line)
            if isinstance(entry.get("format"), int) and entry["format"] > FORMAT:
                raise InputError(f"the audit log {path} is in a newer format; upgrade dissd")
            if entry.get("previous") != head.hash or entry.get("number") != head.entries + 1:
                raise _broken(path, f"line {head.entries + 1} does not follow from the line before")
            head = head.after(line)
            if head.entries == recorded.entries and head != recorded:
                raise _broken(path, f"line {head.entries} is not the one that was written")
            yield entry, head
    if head.entries < recorded.entries:
        raise _broken(path, f"it ends after {head.entries} of its {recorded.entries} lines")


def _parsed(line: bytes) -> Json:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _broken(path: Path, how: str) -> InputError:
    return InputError(f"the audit log {path} has been changed: {how}; restore it from a backup")
