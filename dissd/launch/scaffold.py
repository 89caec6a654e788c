"""A complete rehearsal of a study on one machine, for someone who holds every file."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from dissd.client.governance.catalogue import answer
from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.policy import Policy
from dissd.client.governance.privacy_budget import PrivacyBudget
from dissd.client.site import Site
from dissd.client.site_file import approve, load_site_file
from dissd.data.design.design import Design
from dissd.data.design.formula import ParsedFormula
from dissd.data.read.options import Reading
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.codes import is_code
from dissd.data.tables.table import Table, reading_notices
from dissd.launch import written_files
from dissd.launch.agreement import foresee, foresee_design
from dissd.launch.dry_run import DryRun
from dissd.launch.sites import check_site_column, plan_study, site_tables
from dissd.launch.study_draft import Draft, with_table
from dissd.protocol.limits import LEAST_SITES
from dissd.protocol.messages import Reply, Request
from dissd.protocol.options import Options
from dissd.protocol.private_options import honest_sites
from dissd.protocol.queries import query_of
from dissd.protocol.queries.codes import CodeNames
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.query import Query
from dissd.server.study_file import RUN_OPTIONS, StudyFile, chosen_options, load_study_file
from dissd.strategy.analyses.planned_requests import permissions_of, planned_requests
from dissd.strategy.methods.method import Planned
from dissd.strategy.methods.private.method import PrivateFit
from dissd.strategy.methods.private.public import public_design
from dissd.strategy.prepare.scaling import describe
from dissd.strategy.study import Study
from dissd.strategy.table_one.choices import Choices
from dissd.support.errors import InputError
from dissd.support.files import read_bytes, write_atomically
from dissd.support.types import Json
from dissd.transport.identity import certificates
from dissd.transport.identity.keys import create_key
from dissd.transport.identity.roster import Roster
from dissd.transport.secure_sums import masks

_HOST = "127.0.0.1"
_DAYS = 365


@dataclasses.dataclass(frozen=True)
class Sources:
    files: Sequence[Path]
    site_column: str | None
    unlabelled: Path | None
    reading: Reading
    codebook: Path | None

    def reading_table(self) -> Json:
        return written_files.reading_table(self.reading, self.codebook)


@dataclasses.dataclass(frozen=True)
class Layout:
    study: Path
    sites: list[Path]
    notes: list[str]
    """What was decided."""
    refusals: list[str]
    """What would stop the study, by the sites' dry runs and the limits on the whole study."""


def lay_out(
    folder: Path, sources: Sources, options: Options, port: int, table: Choices | None = None
) -> Layout:
    if os.path.lexists(folder) and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"'{folder}' exists and may hold keys; choose a new or empty folder")
    if sources.site_column is not None:
        check_site_column(options, sources.site_column)
    tables, origins = _read(sources)
    sites, given = [Site(*item) for item in tables.items()], sources.reading.codebook
    if options.secure_sums:
        masks.require_enough_sites(len(tables))
    options = dataclasses.replace(options, secure_sums=len(tables) >= LEAST_SITES)
    if options.private:
        honest = honest_sites(options.honest_sites, len(tables), masked=options.secure_sums)
        options = dataclasses.replace(options, honest_sites=honest)
        if table:
            raise InputError("--private does not go with a Table 1, whose totals are exact")
    draft = Draft()
    if table is None or chosen_options(options) != chosen_options(Options()):
        draft = _draft_model(sites, sources, options)
    if table:
        draft = with_table(draft, sites, sources.site_column, table, given, options)
    policy, concessions = _policy(options, draft.permissions)

    address, homes = f"{_HOST}:{port}", {name: folder / "sites" / name for name in tables}
    certificates.create_certificates(folder / "tls", [_HOST, "localhost"], _DAYS)
    keys = {name: create_key(home / "site.key") for name, home in homes.items()}
    roster = Roster(create_key(folder / "coordinator.key"), keys, options.honest_sites).to_toml()
    files: dict[Path, str | bytes] = {
        folder / "study.toml": _study_toml(folder, address, options, sources, draft.analyses),
        folder / "codebook.toml": draft.codebook.captioned_as(given).to_toml(),
        folder / "roster.toml": roster,
    }
    for name, home in homes.items():
        files[home / "roster.toml"] = roster
        files[home / "ca.crt"] = read_bytes(folder / "tls" / certificates.AUTHORITY)
        files[home / "site.toml"] = written_files.site_text(
            name,
            origins[name],
            sources.site_column,
            policy,
            coordinator=address,
            timeout=2 * options.timeout,  # So that the coordinator is the first to give up.
            **sources.reading_table(),
        )
    write_atomically(files)
    site_files = [home / "site.toml" for home in homes.values()]
    for file in map(load_site_file, site_files if options.private else ()):
        with closing(file.ledger()) as ledger, ledger.transaction():
            approve(ledger, file.roster())
    refusals = _dry_runs(folder / "study.toml", site_files, {} if options.private else tables)
    if not refusals and not options.private:
        refusals = _study_wide_refusals(
            load_study_file(folder / "study.toml"), draft, sites, policy
        )
    notes = [*reading_notices(tables.values()), *draft.notes, *concessions]
    return Layout(folder / "study.toml", site_files, list(dict.fromkeys(notes)), refusals)


def _draft_model(sites: list[Site], sources: Sources, options: Options) -> Draft:
    tables = {site.name: site.table for site in sites}
    study = plan_study(tables, options, sources.unlabelled, sources.reading, {})
    if options.private:
        design, notes = public_design(options, study.codebook)
        PrivateFit(study, design)  # It refuses what the coordinator would.
        return Draft({"model": chosen_options(options)}, codebook_for(design, options), {}, notes)
    asked: list[Query[Any]] = []
    design, notes = foresee_design(sites, options, sources.reading.codebook, asked.append)
    # The codebook will spare the sites the questions that come before there is a design.
    planned = [Planned(query) for query in asked if isinstance(query, DesignQuery | CodeNames)]
    planned += planned_requests(options, has_pool=sources.unlabelled is not None)
    return Draft(
        {"model": chosen_options(options)},
        codebook_for(design, options, sites[0].table.codes.patterns),
        permissions_of(planned, masked=options.secure_sums),
        [*study.notices, *notes],
        [describe(dataclasses.replace(study, options=options, governed=True), design)],
    )


def _dry_runs(path: Path, site_files: list[Path], tables: Mapping[str, Table]) -> list[str]:
    study, refusals = load_study_file(path), []
    for file in map(load_site_file, site_files):
        try:
            list(DryRun(file, study, tables.get(file.name)).lines())
        except InputError as error:
            refusals.append(f"site '{file.name}': {error}")
    return refusals


def _study_wide_refusals(
    file: StudyFile, draft: Draft, sites: list[Site], policy: Policy
) -> list[str]:
    def respond(site: Site, request: Request) -> Reply:
        rules = Enforcement(site, policy, len(sites) * file.common.secure_sums)
        return rules.release(query_of(request), answer(site, request))

    study = Study(options=file.common, sites=(), codebook=file.codebook, governed=True)
    comparison = [file.compare_rows(study)] if len(file.analyses) > 1 else []
    try:
        for procedure in [*comparison, *draft.openings]:
            foresee(sites, procedure, respond=respond)
    except InputError as error:
        return [str(error)]
    return []


def _read(sources: Sources) -> tuple[dict[str, Table], dict[str, Path]]:
    tables: dict[str, Table] = {}
    origins: dict[str, Path] = {}
    for path in sources.files:
        for name, table in site_tables(path, sources.site_column, sources.reading).items():
            if name.casefold() in map(str.casefold, tables):
                raise InputError(f"site '{name}' would come from two tables; rename one")
            if (
                not name.isprintable()
                or name in (".", "..")
                or set(name) & set("/\\")
                or len(name) > 60
            ):
                raise InputError(f"the site {name!r} cannot name a folder; rename it")
            tables[name], origins[name] = table, path
    return dict(sorted(tables.items())), origins


def _policy(options: Options, needed: dict[str, str]) -> tuple[Policy, list[str]]:
    """The default policy, with what the chosen options cannot do without."""
    notes = [f'each site\'s policy allows "{name}", for {why}' for name, why in needed.items()]
    if not options.secure_sums:
        notes.append(
            f"with fewer than {LEAST_SITES} sites there are no secure sums, so each site's "
            "policy lets the coordinator see its own sums"
        )
    privacy = None
    if options.private:
        privacy = PrivacyBudget(options.private, options.privacy_delta, reply_seconds=2.0)
        notes.append("each site has approved the roster, and has the privacy budget for one run")
    choices = {"allow": tuple(needed), "secure_sums": options.secure_sums, "privacy": privacy}
    return written_files.new_policy(**choices), notes


def codebook_for(design: Design, options: Options, codes: tuple[str, ...] = ()) -> Codebook:
    """The agreed columns, so that no site has to tell its names."""
    used = [
        *design.plan.formula.outcome_columns,
        *(c for c in design.columns if not is_code(c, codes)),
        *design.plan.proxies,
    ]
    removed = ParsedFormula(options.formula).removed() if options.formula else options.exclude
    entries = dict.fromkeys(removed, Entry(type="text", description="left out of the model"))
    return Codebook(
        entries | {name: design.plan.entries.get(name, Entry()) for name in used}, codes=codes
    )


def _study_toml(
    folder: Path, address: str, options: Options, sources: Sources, analyses: Json
) -> str:
    values = written_files.study_values(folder.resolve().name, address, address)
    values |= {key: getattr(options, key) for key in RUN_OPTIONS}
    values |= analyses
    if sources.unlabelled:
        pool = {"table": os.path.abspath(sources.unlabelled), "share_precision": True}
        values["pool"] = pool | sources.reading_table()
    return written_files.study_text(values)
