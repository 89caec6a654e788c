"""A copy of the privacy spending, outside the state folder, which a restored backup cannot undo."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from dissd.support.errors import InputError, StorageError
from dissd.support.files import read_text, write_atomically

_TITLE = "What this site has spent of its privacy budget, in units of 1e-12 ρ. Never restore this."


@dataclass(frozen=True)
class Tally:
    spent: int = 0
    runs: frozenset[str] = frozenset()
    """The digests of the runs that drew noise, none of which may open again."""

    @classmethod
    def read(cls, path: Path | None) -> "Tally":
        if path is None or not path.exists():
            return cls()
        try:
            _, spent, *runs = read_text(path).splitlines()
            return cls(int(spent), frozenset(runs))
        except ValueError:
            raise StorageError(
                f"the tally {path} is damaged; if the state folder was not restored from a backup, "
                "delete the tally, and the site writes it anew"
            ) from None

    def has(self, run: str) -> bool:
        return _digest(run) in self.runs

    def after(self, spent: int, run: str | None) -> "Tally":
        if spent <= self.spent:
            return self
        return Tally(spent, self.runs | ({_digest(run)} if run else set()))

    def write(self, path: Path) -> None:
        lines = [_TITLE, str(self.spent), *sorted(self.runs), ""]
        try:
            write_atomically({path: "\n".join(lines)}, private=True)
        except InputError as error:
            raise StorageError(
                f"{error.message}; set policy.privacy.tally to a file outside the state folder"
            ) from None


def _digest(run: str) -> str:
    return hashlib.sha256(run.encode()).hexdigest()
