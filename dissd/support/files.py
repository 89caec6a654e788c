"""Writing files so that a failure never leaves half of one."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path

from dissd.support.errors import InputError


def write_atomically(contents: Mapping[Path, str | bytes], *, private: bool = False) -> None:
    """Write every file in full before any of them replaces an earlier one."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
            with open(os.open(draft, flags, 0o600 if private else 0o666), "wb") as file:
                drafts[path] = draft
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write '{path}': {error.strerror or error}") from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read '{path}': {str(error.strerror).lower()}") from None


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 as Windows editors save it."""
    data = read_bytes(path)
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8") from None


def refuse_to_replace(*paths: Path) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"'{path}' exists and may be in use; move it, or choose another name")
