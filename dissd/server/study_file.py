"""The coordinator's `study.toml`: the model, the roster, the address and the pool."""

import dataclasses
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from dissd.data.read.options import read_reading
from dissd.data.read.sources import read_table
from dissd.data.tables.codebook import Codebook, load_codebook
from dissd.data.tables.table import Table, reading_notices
from dissd.protocol.options import Options, check_option
from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.support.database import sole_user
from dissd.support.settings_file import Section, open_settings
from dissd.transport.identity.keys import load_key, public_text
from dissd.transport.identity.roster import Credentials, load_roster
from dissd.transport.secure_sums.masks import require_enough_sites

RUN_OPTIONS = ("secure_sums", "timeout")
"""The options that stand at the top of the file. All others stand under `[model]`."""

_KEYS = (
    "name",
    "listen",
    "key",
    "roster",
    "codebook",
    "state",
    *RUN_OPTIONS,
    "tls",
    "model",
    "pool",
)
_MODEL_KEYS = [field.name for field in dataclasses.fields(Options) if field.name not in RUN_OPTIONS]


@dataclass(frozen=True)
class StudyFile:
    """Keys and the pool are opened only for a run, so a site can read the file for a dry run."""

    settings: Section
    name: str
    options: Options
    codebook: Codebook | None

    @property
    def has_pool(self) -> bool:
        return bool(self.settings.get("pool", dict))

    @contextmanager
    def open(self, runtime: str, *, fresh: bool = False) -> Iterator[SignedStudy]:
        """The study, with its checkpoint. That is cleared once the block has used the result."""
        file, credentials, pool = self.settings, self._credentials(), self._pool()
        roster = credentials.roster
        if self.options.secure_sums:
            with file.about("secure_sums"):
                require_enough_sites(len(roster.sites))
        with file.about("model.master"):
            self.options.check_master(roster.sites)
        study = SignedStudy(
            options=self.options,
            sites=tuple(sorted(roster.sites)),
            pool=pool,
            codebook=self.codebook,
            notices=reading_notices(pool),
            settings={"runtime": runtime, "study": self.name, "roster": roster.fingerprint},
            name=self.name,
            credentials=credentials,
            governed=True,
        )
        state = file.path("state") or file.file.parent / "state"
        with sole_user(state, f"a coordinator is already running from {state}"):
            for path in state.glob("checkpoint.sqlite*") if fresh else ():
                path.unlink()
            with closing(Checkpoint(state / "checkpoint.sqlite", roster.digest)) as checkpoint:
                yield dataclasses.replace(study, checkpoint=checkpoint)
                checkpoint.clear()

    def _credentials(self) -> Credentials:
        file = self.settings
        with file.about("roster"):
            roster = load_roster(file.need_path("roster", "the file from `dissd roster`"))
        with file.about("key"):
            key = load_key(file.need_path("key", "the private key from `dissd keygen`"))
        if public_text(key) != roster.coordinator:
            raise file.error("key", "it is not the coordinator's key on the roster; use that key")
        return Credentials(key, roster)

    def _pool(self) -> tuple[Table, ...]:
        pool = self.settings.section("pool", ("table", "share_precision", "reading"))
        if not pool.values:
            return ()
        if not pool.get("share_precision", bool):
            raise pool.error(
                "share_precision",
                "every site receives the precision matrix of the pool; set it to true if the "
                "pool's owner allows that, or remove the pool",
            )
        if self.options.sharded:
            raise self.settings.error("model.sharded", "it is for a study without a pool")
        reading = read_reading(pool)
        with pool.about("table"):
            return (read_table(pool.need_path("table", "the unlabelled rows"), reading),)


def load_study_file(path: Path) -> StudyFile:
    file = open_settings(path, _KEYS)
    model = file.section("model", _MODEL_KEYS)
    values = {"secure_sums": True}
    for section, keys in ((file, RUN_OPTIONS), (model, _MODEL_KEYS)):
        for key in section.values.keys() & keys:
            with section.about(key):
                values[key] = check_option(key, section.values[key], "it")
    if not values.keys() & {"outcome", "formula"}:
        raise model.error("formula", "it is missing; give it, or 'model.outcome'")
    with file.about("model"):
        options = Options(**values)  # type: ignore[arg-type]
    with file.about("codebook"):
        book = file.path("codebook")
        codebook = load_codebook(book) if book else None
    return StudyFile(file, file.get("name", str) or path.stem, options, codebook)
