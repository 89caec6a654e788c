"""Where a site keeps the results that it receives."""

import logging
import re
from pathlib import Path

from dissd.results.record import to_text
from dissd.support.files import write_atomically
from dissd.support.types import Json

_log = logging.getLogger("dissd.site")


def keep_result(inbox: Path, study: str, run: str, record: Json) -> Path | None:
    """Each run has a folder of its own. A result that cannot be kept never fails the study."""
    folder = inbox / re.sub(r"[^A-Za-z0-9]+", "-", f"{study[:100]} {run[:8]}").strip("-")
    try:
        if folder.exists():
            return None
        write_atomically({folder / "result.json": to_text(record) + "\n"})
        _write_report(record, folder)
    except Exception as error:
        _log.warning("could not keep the result in %s: %s", folder, error)
        return None
    logging.getLogger("dissd.progress").info(f"the result is in {folder}")
    return folder


def _write_report(record: Json, folder: Path) -> None:
    """The report is imported only here, once the run has ended."""
    from dissd.results.compare.comparison import Comparison
    from dissd.results.result import load
    from dissd.results.table_one.table_one import TableOne
    from dissd.results.validation import Validation

    views = {"describe": TableOne.load, "validate": Validation.load, "compare": Comparison.load}
    if "terms" in record:
        load(folder / "result.json").write(folder)
    elif view := views.get(str(record.get("kind"))):
        view(folder / "result.json").write(folder)
