"""Where a site keeps the results that it receives."""

import re
from collections.abc import Callable
from pathlib import Path

from dissd.client.open_site import log
from dissd.results import validation
from dissd.results.folder import RECORD, write_folder
from dissd.results.record import to_text
from dissd.results.schema import read_record
from dissd.results.table_one.record import KIND
from dissd.results.table_one.table_one import TableOne
from dissd.results.view import View
from dissd.support.files import write_atomically
from dissd.support.types import Json

_VIEWS: dict[str, Callable[[Path], View]] = {
    KIND: TableOne.load,
    validation.KIND: validation.Validation.load,
}


def keep_result(inbox: Path, study: str, run: str, record: Json) -> Path | None:
    """Each run has a folder of its own. A result that cannot be kept never fails the study."""
    folder = inbox / re.sub(r"[^A-Za-z0-9]+", "-", f"{study[:100]} {run[:8]}").strip("-")
    try:
        if folder.exists():
            return None
        write_atomically({folder / RECORD: to_text(record) + "\n"})
        if "terms" in record:
            write_folder(read_record(folder / RECORD), folder)
        elif view := _VIEWS.get(str(record.get("kind"))):
            view(folder / RECORD).write(folder)
    except Exception as error:
        log.warning("could not keep the result in %s: %s", folder, error)
        return None
    return folder
