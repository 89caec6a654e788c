"""A copy of the privacy spending, outside the state folder, which a restored backup cannot undo."""

from pathlib import Path

from dissd.support.errors import InputError, StorageError
from dissd.support.files import read_text, write_atomically

_TITLE = "What this site has spent of its privacy budget, in units of 1e-12 ρ. Never restore this."


def read_tally(path: Path) -> int:
    try:
        return int(read_text(path).split()[-1]) if path.exists() else 0
    except (ValueError, IndexError):
        raise StorageError(
            f"the tally {path} is damaged; if the state folder was not restored from a backup, "
            "delete the tally, and the site writes it anew"
        ) from None


def write_tally(path: Path, spent: int) -> None:
    try:
        write_atomically({path: f"{_TITLE}\n{spent}\n"}, private=True)
    except InputError as error:
        raise StorageError(
            f"{error.message}; set policy.privacy.tally to a file outside the state folder"
        ) from None
