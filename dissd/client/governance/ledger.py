"""All that a site must remember: its roster, its approvals, its budget and the run in hand."""

import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import numpy as np
from flwr.app import RecordDict

from dissd.client.governance import audit
from dissd.client.governance.tally import Tally
from dissd.protocol.messages import Reply
from dissd.support.database import Database
from dissd.support.errors import StorageError
from dissd.support.files import read_bytes, refuse_to_replace, write_atomically
from dissd.support.types import Floats, Json
from dissd.transport import codec

LEDGER, AUDIT_LOG = "ledger.sqlite", "audit.jsonl"

_FIRST_RELEASES_WEIGHTS = ("slope", "curvature")


@dataclass
class Run:
    id: str
    table: str
    """The table's digest when the run began."""
    round: int = 0
    exchanges: int = 0
    answered: list[str] = field(default_factory=list)
    """The digests of the requests that were answered, in order."""
    working: list[str] = field(default_factory=list)
    question: str = ""
    """The digest of the last answered request, without its masking keys."""
    model: str = ""
    """The digest of the model that the audit log last named."""
    rows: str | None = None
    """The digest of the rules by which it leaves rows out, once it has been asked anything."""
    inherits: bool = False
    """Whether it began under the first release, which kept weights in place of requests."""


@dataclass(frozen=True)
class Draw:
    """The latest private request of the run in hand."""

    round: int
    question: str
    price: int
    """What the whole run may cost."""
    reserve: int
    """What it may still cost."""
    table: str
    design: str
    """The digest of the run's one design."""


class Ledger:
    """On disk for a hospital. Without a folder it lives in memory, and keeps no audit log.

    A `resident` process lasts for the whole run, so it keeps the masking key and the last reply in
    memory. Nothing about a single row is ever written.
    """

    def __init__(
        self, folder: Path | None = None, *, resident: bool = False, tally: Path | None = None
    ) -> None:
        self.folder, self._tally = folder, tally
        self._database = Database(folder and folder / LEDGER)
        self._fleeting = Database(None) if resident else self._database
        self.close = self._database.close
        self.inherited: dict[str, list[Floats]] = {}
        """The weights of a run that the first release began."""
        if folder is not None:
            self._upgrade(resident)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            with self._database.transaction():
                yield
        except BaseException:
            if self._fleeting is not self._database:  # Memory is not rolled back.
                self._fleeting.forget("")
            raise

    @property
    def roster(self) -> Json | None:
        """The roster that the site's owner last approved."""
        return self._get("roster")

    def approve(self, roster: Json) -> None:
        self._put("roster", roster)
        self.withdraw_approvals()

    @property
    def approvals(self) -> list[Json]:
        """The studies that the site's owner has approved."""
        return [json.loads(data) for data in self._database.under("approved/")]

    def approve_study(self, approval: Json) -> None:
        self._put(f"approved/{approval['study']}", approval)

    def withdraw_approvals(self) -> None:
        self._database.forget("approved/")

    @property
    def spent(self) -> int:
        """Exchanges since the budget was last reset."""
        return int((self._get("budget") or {}).get("spent", 0))

    def spend(self, total: int) -> None:
        self._put("budget", {"spent": total})

    @property
    def counted_since(self) -> date | None:
        """For a budget that is renewed by period, the day on which its count began."""
        noted = self._get("period")
        return date.fromisoformat(noted["since"]) if noted else None

    def count_since(self, day: date | None) -> None:
        self._put("period", {"since": day.isoformat()} if day else {})

    @property
    def privacy_spent(self) -> int:
        """What all private studies have cost, in `zcdp.UNIT`s."""
        return int((self._get("privacy") or {}).get("spent", 0))

    def spend_privacy(self, total: int) -> None:
        """It can only rise."""
        if total > self.privacy_spent:
            self._put("privacy", {"spent": total})
            self._database.raise_format()

    def catch_up(self, privacy_spent: int) -> None:
        """Take another record's word for a charge. Its draw is lost, so the run cannot go on."""
        if privacy_spent > self.privacy_spent:
            self.spend_privacy(privacy_spent)
            self.end_run()

    def check_tally(self) -> None:
        self.catch_up(Tally.read(self._tally).spent)

    def update_tally(self) -> None:
        if self._tally is not None:
            old, run = Tally.read(self._tally), self.run
            new = old.after(self.privacy_spent, run.id if run else None)
            if new != old or not self._tally.exists():
                new.write(self._tally)

    @property
    def overrun(self) -> float:
        """The longest `reply_seconds` that the site's work has outlasted."""
        return float((self._get("overrun") or {}).get("seconds", 0))

    def note_overrun(self, seconds: float) -> None:
        self._put("overrun", {"seconds": max(seconds, self.overrun)})

    def last_draw(self) -> tuple[Draw, Reply] | None:
        """With its noisy sums, before any mask."""
        if (data := self._database.get("run/draw")) is None:
            return None
        heading, _, content = data.partition(b"\n")
        reply = codec.decode_reply(codec.from_bytes(content))
        assert isinstance(reply, Reply)
        return Draw(**json.loads(heading)), reply

    def commit_draw(self, draw: Draw, reply: Reply) -> None:
        """Make a charge and its draw last together, before any other record has either."""
        heading = json.dumps(vars(draw)).encode() + b"\n"
        self._database.put("run/draw", heading + codec.to_bytes(codec.encode_reply("", reply)))
        self._database.commit_so_far()

    @property
    def run(self) -> Run | None:
        values = self._get("run/state")
        return None if values is None else Run(**values)

    def save(self, run: Run) -> None:
        self._put("run/state", vars(run))

    def suspend_run(self) -> None:
        """Forget the run's key and reply. It can resume under a new key."""
        if (run := self.run) and run.inherits and self._fleeting is self._database:
            self.end_run()
        self._fleeting.forget("run/secret/")

    def end_run(self) -> None:
        """Forget all of the run but its name, so that it cannot reopen."""
        if run := self.run:
            self.close_for_good(run.id)
        self._database.forget("run/")
        self._fleeting.forget("run/")
        self.inherited = {}

    def close_for_good(self, run: str) -> None:
        self._put(f"ended/{run}", {})

    def has_ended(self, run: str) -> bool:
        """Whether a run, other than the one in hand, has ended."""
        return self._get(f"ended/{run}") is not None or Tally.read(self._tally).has(run)

    def imputation_secret(self) -> bytes:
        """Made on first use. It lasts, so that a study that resumes draws the same values."""
        if (secret := self._database.get("imputation")) is None:
            self._database.put("imputation", secret := secrets.token_bytes(32))
        return secret

    @property
    def masking_key(self) -> bytes | None:
        return self._fleeting.get("run/secret/key")

    def keep_masking_key(self, key: bytes) -> None:
        self._fleeting.put("run/secret/key", key)

    def last_reply(self) -> RecordDict | None:
        data = self._fleeting.get("run/secret/reply")
        return None if data is None else codec.from_bytes(data)

    def keep_reply(self, content: RecordDict) -> None:
        self._fleeting.put("run/secret/reply", codec.to_bytes(content))

    def requests(self) -> Iterator[tuple[int, str, RecordDict]]:
        """The run's requests about a fit, each with its round and action."""
        for data in self._database.under("run/asked/"):
            heading, _, content = data.partition(b"\n")
            number, action = json.loads(heading)
            yield number, action, codec.from_bytes(content)

    def keep_request(self, number: int, action: str, content: RecordDict) -> None:
        if self.folder is not None:
            heading = json.dumps([number, action]).encode() + b"\n"
            self._database.put(f"run/asked/{number:08}", heading + codec.to_bytes(content))

    @property
    def head(self) -> audit.Head:
        return audit.Head(**(self._get("audit") or {}))

    def record(self, event: Json) -> None:
        if self.folder is None:
            return
        self.check_log()
        with self._explained():
            entry = event | self._spending()
            self._put("audit", vars(audit.append(self.folder / AUDIT_LOG, self.head, entry)))

    def check_log(self, *, in_full: bool = False) -> None:
        """Refuse a log and a ledger that disagree. Call it in a transaction."""
        if self.folder is None:
            return
        path, head = self.folder / AUDIT_LOG, self.head
        with self._explained():
            if not in_full and audit.ends_at(path, head):
                return
            ahead = [pair for pair in audit.verified(path, head) if pair[1].entries > head.entries]
        if not ahead:
            return
        entry, last = ahead[-1]
        if last.entries > head.entries + 1 or not head.entries:
            state = "older than" if head.entries else "missing or empty beside"
            raise audit.DamagedStateError(
                f"the ledger {self.folder / LEDGER} is {state} its audit log, so the budget and "
                f"the approved roster are unknown; {audit.REMEDY}"
            )
        # A crash between the two writes leaves the log one line ahead.
        self.spend(max(self.spent, audit.spent_after(self.spent, entry)))
        self.catch_up(audit.privacy_spent(entry))
        self._put("audit", vars(last))

    def rotate_log(self, roster: str) -> Path:
        """Move the lines so far to a file of their own, and return its path."""
        assert self.folder is not None
        self.check_log(in_full=True)
        archive = self.folder / f"audit-to-{self.head.entries:08}.jsonl"
        lines = read_bytes(self.folder / AUDIT_LOG)[: self.head.length]
        if not (archive.is_file() and read_bytes(archive) == lines):
            refuse_to_replace(archive)
            write_atomically({archive: lines}, private=True)
        event = {"action": "rotate", "outcome": "rotate", "roster": roster, "file": archive.name}
        self.begin_log(self.head, event)
        return archive

    def begin_log(self, head: audit.Head, event: Json) -> None:
        assert self.folder is not None
        entry = event | self._spending()
        self._put("audit", vars(audit.begin_anew(self.folder / AUDIT_LOG, head, entry)))

    def _spending(self) -> Json:
        privacy = self.privacy_spent
        return {"budget_spent": self.spent} | ({"privacy_spent": privacy} if privacy else {})

    def _upgrade(self, resident: bool) -> None:
        """The first release kept a run's masking key, last reply and rows' weights on disk."""
        with self._database.transaction():
            if (values := self._get("run/state")) is None:
                return
            for kind in _FIRST_RELEASES_WEIGHTS:
                if stored := self._database.under(f"run/{kind}/"):
                    self.inherited[kind] = [np.frombuffer(data, "<f8") for data in stored]
                if resident:
                    self._database.forget(f"run/{kind}/")
            if values.pop("secret", None):
                self._database.forget("run/reply")
                self._put("run/state", values | {"inherits": bool(self.inherited)})
            elif values["inherits"] and resident and not self.inherited:
                self.end_run()  # Later replies could not be compared with the earlier ones.

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StorageError(
                f"cannot use the audit log {self.folder and self.folder / AUDIT_LOG}: "
                f"{error.strerror or error}; check the disk and the folder's owner"
            ) from None

    def _get(self, key: str) -> Json | None:
        data = self._database.get(key)
        return None if data is None else dict(json.loads(data))

    def _put(self, key: str, value: Json) -> None:
        self._database.put(key, json.dumps(value).encode())
