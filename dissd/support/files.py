"""Writing files so that a failure never leaves half of one."""

import os
import secrets
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from dissd.support.errors import InputError
from dissd.support.platform import is_windows, keep_private

_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)


def write_atomically(contents: Mapping[Path, str | bytes], *, private: bool = False) -> None:
    """Replace all of the files, or none."""
    drafts: dict[Path, Path] = {}
    copies: dict[Path, Path] = {}
    replaced: list[Path] = []
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = _hidden_beside(path)
            with open(os.open(draft, _NEW_FILE, 0o600 if private else 0o666), "wb") as file:
                drafts[path] = draft
                if private:
                    keep_private(draft)
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for path in list(drafts)[:-1]:
            if path.is_file():
                copies[path] = _hidden_beside(path)
                shutil.copy2(path, copies[path])
        for path, draft in drafts.items():
            draft.replace(path)
            replaced.append(path)
    except OSError as error:
        for done in replaced:  # On Windows, a file that is open elsewhere cannot be replaced.
            with suppress(OSError):
                copies.pop(done).replace(done) if done in copies else done.unlink()
        is_held = is_windows() and isinstance(error, PermissionError) and path.exists()
        hint = "; close it in any other program, such as Excel" if is_held else ""
        raise InputError(f"cannot write '{path}': {error.strerror or error}{hint}") from None
    finally:
        for leftover in (*drafts.values(), *copies.values()):
            leftover.unlink(missing_ok=True)


def try_writing_in(folder: Path) -> None:
    """One attempt. On Windows, `tempfile` takes a denial for a clash of names and tries on."""
    path = _hidden_beside(folder / "dissd")
    os.close(os.open(path, _NEW_FILE, 0o600))
    path.unlink()


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}")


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
