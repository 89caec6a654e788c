"""The coordinator's saved state: the answer to each round so far.

The analysis depends on nothing else, so feeding it those answers again resumes it exactly.
"""

import io
import json
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dissd.protocol.messages import Answer
from dissd.support.database import Database
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Json


@dataclass(frozen=True)
class SavedRound:
    request: str
    """The digest of the request, by which a changed study is noticed."""
    answer: Answer
    traffic: Json


class Checkpoint:
    """Without a path it saves nothing, and only names the run."""

    def __init__(self, path: Path | None = None, roster: bytes = b"") -> None:
        self._database = None if path is None else Database(path)
        self._roster = roster.hex()
        saved = self._database and self._database.get("run")
        try:
            facts = json.loads(saved) if saved else {}
            self.run: str = facts.get("id", "")
            self.keys = {site: bytes.fromhex(key) for site, key in facts.get("keys", {}).items()}
        except (ValueError, AttributeError, TypeError):
            raise self._damaged() from None
        if facts.get("roster") != self._roster:
            self.clear()

    @property
    def is_stored(self) -> bool:
        return self._database is not None

    def keep_keys(self, keys: Mapping[str, bytes]) -> None:
        """Save the run's name and its sites' masking keys, before any site is asked for sums."""
        if self._database and keys != self.keys:
            self.keys = dict(keys)
            listed = {site: key.hex() for site, key in keys.items()}
            facts = {"id": self.run, "roster": self._roster, "keys": listed}
            self._database.put("run", json.dumps(facts).encode())

    def keep(self, number: int, saved: SavedRound) -> None:
        if self._database:
            self._database.put(f"round/{number:08}", _to_bytes(saved))

    def rounds(self) -> Iterator[SavedRound]:
        for data in self._database.under("round/") if self._database else ():
            try:
                yield _from_bytes(data)
            except (ValueError, LookupError, TypeError, OSError, EOFError, zipfile.BadZipFile):
                raise self._damaged() from None

    def clear(self) -> None:
        """Forget the run. The next one has a new name, and so new keys and masks."""
        self.run, self.keys = secrets.token_hex(16), {}
        if self._database:
            self._database.forget("")

    def close(self) -> None:
        if self._database:
            self._database.close()

    def _damaged(self) -> InputError:
        path = self._database and self._database.path
        return InputError(f"the checkpoint '{path}' is damaged; start again with --fresh")


def _to_bytes(saved: SavedRound) -> bytes:
    answer = saved.answer
    groups = [answer.totals, *answer.own.values()]
    header = {
        "request": saved.request,
        "traffic": saved.traffic,
        "info": answer.info,
        "refused": answer.refused,
        "sites": list(answer.own),
        "names": [list(group) for group in groups],
    }
    arrays = [value for group in groups for value in group.values()]
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    return buffer.getvalue()


def _from_bytes(data: bytes) -> SavedRound:
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        header = json.loads(file["header"].tobytes())
        arrays: list[AnyArray] = [file[f"arr_{k}"] for k in reversed(range(len(file.files) - 1))]
    totals, *own = ({name: arrays.pop() for name in names} for names in header["names"])
    by_site = dict(zip(header["sites"], own, strict=True))
    answer = Answer(totals, by_site, header["info"], header["refused"])
    return SavedRound(header["request"], answer, header["traffic"])
