"""The coordinator's `study.toml`: its analyses, the roster, the address and the pool."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from dissd.data.read.options import read_reading
from dissd.data.read.sources import read_table
from dissd.data.tables.codebook import Codebook, load_codebook
from dissd.data.tables.table import Table
from dissd.protocol import same_rows
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options, check_option
from dissd.protocol.queries.consortium import Check
from dissd.strategy.analyses.check import check_query
from dissd.strategy.analyses.compare_rows import compare_rows
from dissd.strategy.analyses.kinds import KINDS
from dissd.strategy.analyses.preview import Preview
from dissd.strategy.study import Study
from dissd.support.errors import InputError
from dissd.support.settings_file import Section, open_settings
from dissd.support.types import Json
from dissd.transport.identity.keys import load_key, public_text
from dissd.transport.identity.renewal import ServerFiles
from dissd.transport.identity.roster import Credentials, Roster, load_roster
from dissd.transport.secure_sums.masks import require_enough_sites

RUN_OPTIONS = ("secure_sums", "timeout")
"""The options that stand at the top of the file. All others stand under `[model]`."""

_KEYS = (
    "name",
    "listen",
    "address",
    "key",
    "roster",
    "codebook",
    "complete",
    "state",
    *RUN_OPTIONS,
    "tls",
    "model",
    "analyses",
    "pool",
)
_MODEL_KEYS = [field.name for field in dataclasses.fields(Options) if field.name not in RUN_OPTIONS]
_FOLDER_NAME = re.compile(
    r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,59}", re.I | re.A
)


@dataclass(frozen=True)
class Analysis:
    name: str
    """Empty for a file's only `[model]`."""
    kind: str
    options: Options
    inputs: Json = dataclasses.field(default_factory=dict)


@dataclass(frozen=True)
class StudyFile:
    """Keys and the pool are opened only for a run, so a site can read the file for a dry run."""

    settings: Section
    name: str
    analyses: tuple[Analysis, ...]
    common: Options
    """Holds the options at the top of the file."""
    codebook: Codebook | None

    def __post_init__(self) -> None:
        # Checked here, since a command such as `dissd describe` may add an analysis of its own.
        if len({analysis.options.private is None for analysis in self.analyses}) > 1:
            problem = "an exact one would void the private ones' guarantee"
            raise self.settings.error("analyses", problem)
        if self.complete and any(analysis.options.private for analysis in self.analyses):
            raise self.settings.error("complete", "it does not go with --private")

    @property
    def complete(self) -> Json:
        """The columns without which a row is left out of every analysis, with their rules."""
        columns = self.settings.get("complete", tuple) or ()
        for name in columns if self.codebook and not self.codebook.partial else ():
            if self.codebook and not self.codebook.entry(name):
                raise self.settings.error("complete", f"the codebook has no column '{name}'")
        return same_rows.rules_for(columns, self.codebook)

    @property
    def has_pool(self) -> bool:
        return bool(self.settings.get("pool", dict))

    @property
    def state(self) -> Path:
        return self.settings.path("state") or self.settings.file.parent / "state"

    @property
    def digest(self) -> str:
        """A digest, equal for all copies that ask the same of a site."""
        analyses = [
            [one.name, one.kind, chosen_options(one.options), one.options.secure_sums]
            + ([one.inputs] if one.inputs else [])
            for one in self.analyses
        ]
        listing = [analyses, self.has_pool, self.codebook and self.codebook.rules().to_json()]
        listing += [self.complete] if self.complete else []
        return hashlib.sha256(json.dumps(listing, sort_keys=True).encode()).hexdigest()

    def preview(self, analysis: Analysis) -> Procedure[Preview] | None:
        """For an analysis that is not a fit."""
        if (task := KINDS[analysis.kind].task) is None:
            return None
        options, inputs = analysis.options, analysis.inputs
        return task.preview(Study(options=options, inputs=inputs, sites=(), codebook=self.codebook))

    def compare_rows(self, study: Study) -> Procedure[Json]:
        analyses = {a.name: self.preview(a) or a.options for a in self.analyses}
        return compare_rows(analyses, study, self.check_query())

    def check_query(self) -> Check:
        return check_query((analysis.options for analysis in self.analyses), self.codebook)

    def tables_for_sites(self) -> Json:
        """`[model]` and `[analyses]`, with what any file that they name holds."""
        values = self.settings.values
        tables: Json = {key: dict(values[key]) for key in ("model", "analyses") if key in values}
        for one in self.analyses:
            if (task := KINDS[one.kind].task) and task.for_sites:
                own = {"kind": one.kind, **task.for_sites(one.inputs)}
                place, key = (tables["analyses"], one.name) if one.name else (tables, "model")
                place[key] = own
        return tables

    def require_analyses(self) -> None:
        if not self.analyses:
            raise self.settings.error("model.formula", "it is missing; give it, or 'model.outcome'")

    def check_roster(self, roster: Roster) -> None:
        """Refuse a roster among which the analyses cannot run."""
        if self.common.secure_sums:
            with self.settings.about("secure_sums"):
                require_enough_sites(len(roster.sites))
        for analysis in self.analyses:
            with self.settings.about(f"{self.heading(analysis)}.master"):
                analysis.options.check_master(roster.sites)
            with self.settings.about(f"{self.heading(analysis)}.honest_sites"):
                under_roster(analysis.options, roster)

    def credentials(self) -> Credentials:
        file = self.settings
        with file.about("roster"):
            roster = load_roster(file.need_path("roster", "the file from `dissd roster`"))
        with file.about("key"):
            key = load_key(file.need_path("key", "the private key from `dissd keygen`"))
        if public_text(key) != roster.coordinator:
            raise file.error("key", "it is not the coordinator's key on the roster; use that key")
        return Credentials(key, roster)

    def pool(self) -> tuple[Table, ...]:
        pool = self.settings.section("pool", ("table", "share_precision", "reading"))
        if not pool.values:
            return ()
        if not pool.get("share_precision", bool):
            raise pool.error(
                "share_precision",
                "every site receives the precision matrix of the pool; set it to true if the "
                "pool's owner allows that, or remove the pool",
            )
        for analysis in self.analyses:
            if analysis.options.sharded:
                key = f"{self.heading(analysis)}.sharded"
                raise self.settings.error(key, "it is for a study without a pool")
        reading = read_reading(pool)
        with pool.about("table"):
            return (read_table(pool.need_path("table", "the unlabelled rows"), reading),)

    @staticmethod
    def heading(analysis: Analysis) -> str:
        return f"analyses.{analysis.name}" if analysis.name else "model"


def server_files(file: Section) -> ServerFiles:
    tls = file.section("tls", ("certificate", "key"))
    return ServerFiles(*(tls.need_path(key, f"the server's {key}") for key in ServerFiles._fields))


def chosen_options(options: Options) -> Json:
    """As a `[model]` table."""
    usual = Options().to_json()
    return {
        key: value
        for key, value in options.to_json().items()
        if key not in RUN_OPTIONS and (value != usual[key] or key == "loss")
    }


def under_roster(options: Options, roster: Roster) -> Options:
    """The options with the honest sites that the sites themselves will assume."""
    if options.private is None:
        return options
    honest = (options.secure_sums and roster.honest_sites) or 1
    if options.honest_sites not in (None, honest):
        raise InputError(
            f"the sites will assume {honest}, as the roster says or as there are no secure sums; "
            "remove this key, or make a roster with `dissd invite --honest-sites`"
        )
    return dataclasses.replace(options, honest_sites=honest)


def load_study_file(path: Path) -> StudyFile:
    return read_study(open_settings(path, _KEYS))


def read_study(file: Section) -> StudyFile:
    common: Json = {"secure_sums": True} | _values(file, RUN_OPTIONS)
    model, named = file.section("model", None), file.section("analyses", None)
    _kind_of(model, "fit")
    analyses: list[Analysis] = []
    for name in named.names():
        if not _FOLDER_NAME.fullmatch(name):
            raise named.error(name, "it names a folder, so use letters, digits, - and _")
        if name.lower() in (earlier.name.lower() for earlier in analyses):
            raise named.error(name, "its result would overwrite another's; rename it")
        own = named.section(name, None)
        with named.about(name):
            analyses.append(_analysis(name, common, model, own))
    if model.values and not analyses:
        with file.about("model"):
            analyses.append(_analysis("", common, model, model))
    with file.about("codebook"):
        book = file.path("codebook")
        codebook = load_codebook(book) if book else None
    name = file.get("name", str) or file.file.stem
    return StudyFile(file, name, tuple(analyses), Options(**common), codebook)


def _analysis(name: str, common: Json, shared: Section, own: Section) -> Analysis:
    kind = _kind_of(own, _kind_of(shared, "fit"))
    if task := KINDS[kind].task:
        if "private" in shared.values:
            raise own.error("kind", f"--private does not go with {kind!r}, whose totals are exact")
        inherited = {key: shared.values[key] for key in task.keys if key in shared.values}
        section = dataclasses.replace(own, values=inherited | own.values)
        return Analysis(name, kind, Options(**common), task.read(section))
    values = common | _values(shared, _MODEL_KEYS) | _values(own, _MODEL_KEYS)
    if not values.keys() & {"outcome", "formula"}:
        raise own.error("formula", f"it is missing; give it, or '{own.prefix}outcome'")
    return Analysis(name, kind, Options(**values))


def _kind_of(section: Section, default: str) -> str:
    """A table's kind of analysis, which settles the keys that it may hold."""
    kind = section.get("kind", str) or default
    if kind not in KINDS:
        raise section.error("kind", f"it must be one of {', '.join(KINDS)}, not {kind!r}")
    task = KINDS[kind].task
    section.check_names([*(task.keys if task else _MODEL_KEYS), "kind"])
    return kind


def _values(section: Section, keys: Iterable[str]) -> Json:
    values = {}
    for key in section.values.keys() & keys:
        with section.about(key):
            values[key] = check_option(key, section.values[key], "it")
    return values
