"""What differs on Windows: quoting in a shell, and keeping a file from other users."""

import getpass
import os
import re
import shlex
import subprocess
from pathlib import Path


def is_windows() -> bool:
    return os.name == "nt"


def shell_word(path: Path | str) -> str:
    """A path as one word of a command: for a POSIX shell, or on Windows for PowerShell."""
    text = f".{os.sep}{path}" if str(path).startswith("-") else str(path)
    if not is_windows():
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\-]+", text):
        return text
    if not re.search(r'[$`%!"\u201c-\u201e]', text):
        return f'"{text}"'  # The Command Prompt reads these too.
    return "'" + re.sub(r"(['\u2018-\u201b])", r"\1\1", text) + "'"


def keep_private(path: Path) -> None:
    """Windows ignores a file's mode, so there its access list is cut down to this user."""
    if not is_windows():
        return
    user = "\\".join(filter(None, [os.environ.get("USERDOMAIN"), getpass.getuser()]))
    rights = "(OI)(CI)F" if path.is_dir() else "F"
    command = ["icacls", os.path.abspath(path), "/inheritance:r", "/grant:r", f"{user}:{rights}"]
    if subprocess.run(command, capture_output=True, check=False).returncode:
        raise OSError("icacls could not keep it from other users; use a folder on an NTFS drive")


def make_private_folder(folder: Path) -> None:
    if not folder.is_dir():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        keep_private(folder)
