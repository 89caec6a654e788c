"""A study's analyses rest on one table at each site, whatever is restarted between them.

Two results from exports that differ by one patient would show that patient.
"""

import json
import logging
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from dissd.results import folder as fit
from dissd.results import validation
from dissd.results.compare import record as comparison
from dissd.results.table_one import record as table_one
from dissd.support.errors import NewTableError
from dissd.support.files import write_atomically
from dissd.support.wording import listed

_FILES = (
    *(fit.RECORD, fit.TABLE, fit.PAGE),
    *(table_one.RECORD, table_one.TABLE, table_one.PAGE),
    *(validation.RECORD, validation.TABLE, validation.PAGE),
    *comparison.FILES,
)

_log = logging.getLogger("dissd.progress")


class FrozenTables:
    """Kept in the coordinator's state folder, with where an unfinished study has written."""

    def __init__(self, state: Path, folders: Iterable[Path]) -> None:
        """`folders` are those into which this sitting writes."""
        self._path, self._folders = state / "tables.json", [str(f.absolute()) for f in folders]
        self._editions: dict[str, str] = {}
        self._unfinished: list[str] = []
        self.has_sums = False
        """Whether the sitting holds totals of the tables as they were."""
        with suppress(OSError, ValueError, LookupError, TypeError):  # Then any table is new.
            saved = json.loads(self._path.read_text(encoding="utf-8"))
            self._editions, self._unfinished = dict(saved["editions"]), list(saved["unfinished"])

    def check(self, editions: Mapping[str, str]) -> None:
        """Raises `NewTableError` if the sitting must start afresh."""
        changed = [site for site, own in editions.items() if self._editions.get(site) != own]
        if changed and self.has_sums:
            raise NewTableError(
                f"the table of {listed('site', changed)} has changed since the study began; "
                "finish the exports, and run it again"
            )
        if changed and (self._editions or self._unfinished):
            self._withdraw()
        self.has_sums, unfinished = True, sorted({*self._unfinished, *self._folders})
        if changed or unfinished != self._unfinished:
            self._editions, self._unfinished = self._editions | dict(editions), unfinished
            self._save()

    def finish(self) -> None:
        """A whole study's results stay, unless a later one writes among them."""
        self._unfinished = []
        self._save()

    def _withdraw(self) -> None:
        """Move the results of the old tables into the state folder."""
        for folder in map(Path, sorted({*self._unfinished, *self._folders})):
            if files := [folder / name for name in _FILES if (folder / name).is_file()]:
                store = self._path.with_name("withdrawn") / f"{folder.name}-{time.time_ns()}"
                write_atomically(
                    {store / file.name: file.read_bytes() for file in files}, private=True
                )
                for file in files:
                    file.unlink()
                _log.info(
                    f"withdrew the result in {folder} to {store}; never publish it beside the new"
                )
        self._unfinished = []

    def _save(self) -> None:
        saved = {"format": 1, "editions": self._editions, "unfinished": self._unfinished}
        write_atomically({self._path: json.dumps(saved) + "\n"})
