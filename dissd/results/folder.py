"""The folder of `--out`, in which a failure never costs an earlier result."""

import os
from contextlib import suppress
from pathlib import Path

from dissd.results.record import VALID, to_text
from dissd.support.errors import InputError
from dissd.support.files import try_writing_in, write_atomically
from dissd.support.platform import is_windows
from dissd.support.types import Json

RECORD, TABLE, PAGE = "result.json", "coefficients.csv", "report.html"
FAILED = "failed.json"


def check_folder(folder: Path | None) -> None:
    """Refuse a folder that cannot take the files. It leaves nothing behind."""
    if folder is None:
        return
    try:
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise _refusal(folder, f"'{nearest}' is not a folder")
        for name in (RECORD, TABLE, PAGE, FAILED):
            if (folder / name).is_dir():
                raise _refusal(folder, f"'{name}' in it is a folder")
            if is_windows() and _is_held(folder / name):
                raise InputError(
                    f"cannot replace '{folder / name}'; close it in any program, such as Excel"
                )
        try_writing_in(nearest)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise _refusal(folder, str(getattr(error, "strerror", None) or error).lower()) from None


def write_folder(record: Json, folder: Path) -> list[Path]:
    """Write the files and return their paths, the record's first."""
    from dissd.results.report.findings import Findings
    from dissd.results.report.page import report_html
    from dissd.results.report.spreadsheet import coefficients_csv

    check_folder(folder)
    if record["status"] not in VALID and _may_hold_an_answer(folder):
        write_atomically({folder / FAILED: to_text(record) + "\n"})
        return [folder / FAILED]
    found = Findings(record)
    contents = {
        folder / RECORD: to_text(record) + "\n",
        folder / TABLE: coefficients_csv(found),
        folder / PAGE: report_html(found),
    }
    write_atomically(contents)
    _clear_failure(folder / FAILED)
    return list(contents)


def _is_held(path: Path) -> bool:
    try:
        path.open("r+b").close()
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def _clear_failure(path: Path) -> None:
    """An earlier run's failure would look like this one's. A file that is not ours stays."""
    from dissd.results.schema import read_record

    with suppress(InputError, OSError):
        if read_record(path)["status"] not in VALID:
            path.unlink()


def _may_hold_an_answer(folder: Path) -> bool:
    """Files that cannot be read, such as those of a newer release, count as an answer."""
    from dissd.results.schema import read_record

    if not any((folder / name).exists() for name in (RECORD, TABLE, PAGE)):
        return False
    try:
        return read_record(folder / RECORD)["status"] in VALID
    except InputError:
        return True


def _refusal(folder: Path, cause: str) -> InputError:
    return InputError(f"cannot write the result to '{folder}': {cause}; choose another folder")
