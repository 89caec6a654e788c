"""All that a site must remember: its roster, its budget, the run in hand and the audit log."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from flwr.app import RecordDict

from dissd.client.governance import audit
from dissd.support.database import Database
from dissd.support.types import Floats, Json
from dissd.transport import codec

AUDIT_LOG = "audit.jsonl"


@dataclass
class Run:
    id: str
    secret: str
    """The private masking key, in hexadecimal."""
    table: str
    """The table's digest when the run began."""
    round: int = 0
    exchanges: int = 0
    answered: list[str] = field(default_factory=list)
    """The digests of the requests that were answered, in order."""
    working: list[str] = field(default_factory=list)


class Ledger:
    """On disk for a hospital. Without a folder it lives in memory, and keeps no audit log."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._database = Database(folder and folder / "ledger.sqlite")
        self.transaction, self.close = self._database.transaction, self._database.close

    @property
    def roster(self) -> Json | None:
        """The roster that the site's owner last approved."""
        return self._get("roster")

    def approve(self, roster: Json) -> None:
        self._put("roster", roster)

    @property
    def spent(self) -> int:
        """Exchanges since the budget was last reset."""
        return int((self._get("budget") or {}).get("spent", 0))

    def spend(self, total: int) -> None:
        self._put("budget", {"spent": total})

    @property
    def run(self) -> Run | None:
        values = self._get("run/state")
        return None if values is None else Run(**values)

    def save(self, run: Run) -> None:
        self._put("run/state", vars(run))

    def end_run(self) -> None:
        """Forget the run's key, weights and reply. Its name stays, so that it cannot reopen."""
        if run := self.run:
            self._put(f"ended/{run.id}", {})
        self._database.forget("run/")

    def has_ended(self, run: str) -> bool:
        return self._get(f"ended/{run}") is not None

    def weights(self, kind: str) -> list[Floats]:
        return [np.frombuffer(data, "<f8") for data in self._database.under(f"run/{kind}/")]

    def keep_weights(self, kind: str, number: int, weights: Floats) -> None:
        self._database.put(f"run/{kind}/{number}", weights.astype("<f8").tobytes())

    def last_reply(self) -> RecordDict:
        return codec.from_bytes(self._database.get("run/reply") or b"")

    def keep_reply(self, content: RecordDict) -> None:
        self._database.put("run/reply", codec.to_bytes(content))

    @property
    def head(self) -> audit.Head:
        return audit.Head(**(self._get("audit") or {}))

    def record(self, event: Json) -> None:
        if self.folder is not None:
            self._put("audit", vars(audit.append(self.folder / AUDIT_LOG, self.head, event)))

    def _get(self, key: str) -> Json | None:
        data = self._database.get(key)
        return None if data is None else dict(json.loads(data))

    def _put(self, key: str, value: Json) -> None:
        self._database.put(key, json.dumps(value).encode())
