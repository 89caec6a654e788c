"""Turning what the user passed into named site tables and a study."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dissd.data.design.formula import ParsedFormula
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table
from dissd.data.survey.unlike import unlike_sites
from dissd.data.tables.names import fold
from dissd.data.tables.table import Table, reading_notices
from dissd.protocol.limits import LEAST_SITES
from dissd.protocol.options import Options
from dissd.protocol.private_options import honest_sites
from dissd.strategy.prepare.columns import array_design
from dissd.strategy.study import Study
from dissd.support.errors import InputError
from dissd.support.types import Json
from dissd.support.wording import listed


def site_tables(
    data: Any, site_column: str | None, reading: Reading, options: Options | None = None
) -> dict[str, Table]:
    """Each site's table, by name. Given the options, a file's other columns may go unread."""
    if options is not None and site_column is not None:
        check_site_column(options, site_column)
    needed = None if options is None else _needed_columns(options, site_column)
    tables: dict[str, Table] = {}
    for name, source in _named_sources(data):
        table = _table(source, reading, "" if _is_path(source) else f"site '{name}': ", needed)
        parts = {name: table} if site_column is None else table.split(site_column)
        if repeated := [site for site in parts if site in tables]:
            raise InputError(
                f"{listed('site', repeated)} would come from two tables; "
                + ("rename a file" if site_column is None else "put each site's rows in one file")
            )
        tables |= parts
    if not tables:
        raise InputError("there is no site with any rows")
    return dict(sorted(tables.items()))


def plan_study(
    tables: Mapping[str, Table], options: Options, unlabelled: Any, reading: Reading, settings: Json
) -> Study:
    """The coordinator's side. Given unlabelled rows, it becomes the paper's master machine."""
    if options.outcome is None and options.formula is None:
        outcome = next(iter(tables.values())).outcome
        if outcome is None:
            raise InputError("name the outcome with --outcome, or give a --formula")
        options = dataclasses.replace(options, outcome=outcome)
    options.check_master(tables)
    pool: tuple[Table, ...] = ()
    master = None
    if options.private is not None:
        return _private_study(tables, options, unlabelled, reading, settings)
    if unlabelled is not None:
        master = options.master or max(tables, key=lambda name: len(tables[name]))
        pool = (_table(unlabelled, reading, "the unlabelled rows: "), tables[master])
    return Study(
        options=options,
        sites=tuple(tables),
        pool=pool,
        master=master,
        codebook=reading.codebook,
        design=None if reading.codebook else array_design(options, tables),
        notices=(*reading_notices([*tables.values(), *pool[:1]]), *unlike_for(tables, options)),
        settings=settings,
    )


def unlike_for(tables: Mapping[str, Table], options: Options) -> list[str]:
    """The sites at which a column of this model seems to mean something else."""
    removed = ParsedFormula(options.formula).removed() if options.formula else options.exclude
    spared = [*removed, options.weights, options.cluster]
    return unlike_sites(tables, _needed_columns(options, None), spared)


def check_site_column(options: Options, site_column: str) -> None:
    """It only divides the rows among the sites, so the model cannot use it."""
    if fold(options.cluster or "") == fold(site_column):
        raise InputError("--cluster is for patients within a site; for the sites, use --se cluster")
    named = [options.outcome, options.time, options.weights, *options.keep, *options.test]
    if options.formula is not None:
        parsed = ParsedFormula(options.formula)
        named += {name for f in parsed.factors for name in f.columns} - {*parsed.removed()}
    if fold(site_column) in (fold(name) for name in [*named, options.exposure] if name):
        remedy = "--site-intercepts or --random-intercepts gives each site its own baseline"
        if not options.family.has_intercept:
            remedy = "each site is a stratum already"
        raise InputError(
            f"'{site_column}' is the site column, which is not among the model's columns; leave "
            f"it out: {remedy}, and --by-site compares their effects"
        )


def _private_study(
    tables: Mapping[str, Table], options: Options, unlabelled: Any, reading: Reading, settings: Json
) -> Study:
    """Sums are masked wherever they can be, and nothing of a site's table enters the study."""
    masked = options.secure_sums or len(tables) >= LEAST_SITES
    honest = honest_sites(options.honest_sites, len(tables), masked=masked)
    pool = () if unlabelled is None else (_table(unlabelled, reading, "the unlabelled rows: "),)
    for name, table in tables.items():
        if pool and len(table) == len(pool[0]) and table.digest() == pool[0].digest():
            raise InputError(f"the unlabelled rows must be public, but are those of site '{name}'")
    return Study(
        options=dataclasses.replace(options, secure_sums=masked, honest_sites=honest),
        sites=tuple(tables),
        pool=pool,
        codebook=reading.codebook,
        notices=reading_notices(pool),
        settings=settings,
    )


def _needed_columns(options: Options, site_column: str | None) -> list[str] | None:
    """All that a fit reads, if its formula names them."""
    if options.formula is None or (parsed := ParsedFormula(options.formula)).has_dot:
        return None
    others = [site_column, *(getattr(options, key, None) for key in ("weights", "cluster"))]
    return [*(name for factor in parsed.factors for name in factor.columns), *filter(None, others)]


def _named_sources(data: Any) -> list[tuple[str, Any]]:
    if isinstance(data, Mapping):
        named = [(str(name), source) for name, source in data.items()]
    else:
        sources = list(data) if isinstance(data, Sequence) and not _is_one_site(data) else [data]
        digits = len(str(len(sources) - 1))  # Padded, so that names sort in the given order.
        named = [
            (Path(source).stem if _is_path(source) else f"site{number:0{digits}}", source)
            for number, source in enumerate(sources)
        ]
    if any(not name for name, _ in named):
        raise InputError("a site's name is empty")
    return named


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _is_one_site(data: Sequence[Any]) -> bool:
    """A path, or a bare (X, y) pair."""
    dimensions = [getattr(part, "ndim", None) for part in data[:3]]
    return _is_path(data) or dimensions == [2, 1]


def _table(source: Any, reading: Reading, prefix: str, needed: list[str] | None = None) -> Table:
    try:
        return as_table(source, reading, needed)
    except InputError as error:
        raise InputError(prefix + error.message, private=error.private) from None
