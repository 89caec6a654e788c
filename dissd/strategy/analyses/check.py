"""`dissd check` across hospitals: what is wrong with their tables, from totals."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from dissd.data.design.formula import ParsedFormula
from dissd.data.survey.survey import Survey, level_reports, merge_levels
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.column import LEFT_OUT, Kind
from dissd.data.tables.names import fold
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Answer, Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.columns import Columns, Levels
from dissd.protocol.queries.consortium import FINDINGS, Check
from dissd.strategy.study import Study
from dissd.support.errors import FederationError, InputError, RefusalError
from dissd.support.types import Json
from dissd.support.wording import counted, listed

FORMAT = 1


def check_query(analyses: Iterable[Options], codebook: Codebook | None) -> Check:
    """It names the codebook's columns and the models'."""
    entries = codebook.columns if codebook else {}
    names = [name for name, entry in entries.items() if entry.type not in LEFT_OUT]
    for options in analyses:
        parsed = ParsedFormula(options.formula) if options.formula else None
        named = [c for f in parsed.factors for c in f.columns] if parsed else [options.outcome]
        named = [*named, options.time, options.weights]
        removed = parsed.removed() if parsed else ()
        names += [
            n for n in named if n and n not in removed and not (codebook and codebook.entry(n))
        ]
    unique = {name if name in entries else fold(name): name for name in names}
    rules = codebook.rules().to_json() if codebook else None
    return Check(columns=list(unique.values()), codebook=rules)


def check_tables(query: Check, study: Study) -> Procedure[Json]:
    record: Json = {"format": FORMAT, "status": "completed", "problems": [], "remarks": []}
    if study.codebook is None or study.codebook.partial:
        record["offered"] = yield from _offered(record["remarks"])
    answer = yield from query.ask("checking the tables")
    rows, complete = map(round, answer.totals["counts"])
    if rows < (least := StudyLimits.strictest(answer.totals["limits"]).rows):
        raise RefusalError(
            f"the whole study has fewer than the {least:g} rows that the sites' policies require "
            "(policy.least_rows); add sites"
        )
    sites = [_site(name, query, answer) for name in study.sites]
    columns = _by_column(query, answer.totals["findings"])
    for (name, level), holders in zip(query.levels, answer.totals["holders"], strict=True):
        columns[name].setdefault("sites_with_level", {})[level] = round(holders)
    for name, found in columns.items():
        record["problems"] += _problems(name, query.book.entry(name), found, sites)
        record["remarks"] += _remarks(name, found, rows)
    return record | {"rows": rows, "complete": complete, "columns": columns, "sites": sites}


def obstacles(opening: Procedure[Json]) -> Procedure[list[str]]:
    """What would stop a study's opening requests, as findings in place of a failure."""
    try:
        request = next(opening)
        while True:
            answer = yield replace(request, optional=True)
            if answer.refused and not request.optional:
                return [
                    f"site '{site}' would refuse: {why}" for site, why in answer.refused.items()
                ]
            request = opening.send(answer)
    except StopIteration:
        return []
    except InputError as error:
        return [error.message]


def _by_column(query: Check, findings: Iterable[Iterable[float]]) -> dict[str, Json]:
    return {
        name: dict(zip(FINDINGS, map(round, row), strict=True))
        for name, row in zip(query.columns, findings, strict=True)
    }


def _site(name: str, query: Check, answer: Answer) -> Json:
    """A site's own counts, if its policy lets them leave."""
    if not (info := answer.info[name]):
        return {"name": name, "rows": None, "complete": None, "columns": None}
    try:
        rows, complete = map(int, info["counts"])
        columns = _by_column(query, info["findings"])
    except (LookupError, TypeError, ValueError, OverflowError):
        raise FederationError(f"site '{name}' sent malformed counts") from None
    return {"name": name, "rows": rows, "complete": complete, "columns": columns}


def _problems(name: str, entry: Entry | None, found: Json, sites: list[Json]) -> Iterator[str]:
    def at(key: str) -> str:
        known = [site["name"] for site in sites if site["columns"] and site["columns"][name][key]]
        return listed("site", known) if len(known) == found[key] else counted(found[key], "site")

    if found["absent"]:
        yield f"column '{name}' is absent, or not listed under policy.columns, at {at('absent')}"
    if found["unusable"]:
        cells = [
            f"{counted(found[key], 'cell')} of the study {words}"
            for key, words in (("out_of_range", "out of range"), ("unmatched", "unmatched"))
            if found[key]
        ]
        yield (
            f"column '{name}' cannot be used at {at('unusable')}"
            + (f", with {' and '.join(cells)}" if cells else "")
            + "; a site's dry run shows its own cells"
        )
    if entry is None and 0 < found["text"] < len(sites) - found["absent"]:
        yield f"column '{name}' holds text at {at('text')}, but not at the others"


def _remarks(name: str, found: Json, rows: int) -> Iterator[str]:
    if found["missing"] == rows:
        yield f"column '{name}' is empty"
    holders = found.get("sites_with_level", {})
    if unused := [level for level, count in holders.items() if not count]:
        yield f"no site has {listed('level', unused)} of '{name}'"
    if alone := [level for level, count in holders.items() if count == 1]:
        yield (
            f"only one site has {listed('level', alone)} of '{name}', so a model with that column "
            "reveals that site's own sums for it; merge levels to prevent that"
        )


def _offered(remarks: list[str]) -> Procedure[Json]:
    """A draft of a codebook's columns, from the sites that let their names leave."""
    answer = yield from Columns(columns=None, required=[]).ask("listing columns", optional=True)
    if answer.refused:
        remarks.append(
            f"no names of columns come from {listed('site', answer.refused)}; their owners may "
            'add "names" to policy.allow, or list them with `dissd enrol`'
        )
    survey = Survey(answer.info)
    kinds = {name: survey.kinds(name).keys() - {Kind.EMPTY} for name in survey.names}
    entries = {name: Entry() for name, found in kinds.items() if found == {Kind.NUMBER}}
    texts = [name for name, found in kinds.items() if found and found <= {Kind.CATEGORY, Kind.CODE}]
    if others := [name for name in kinds if name not in entries and name not in texts]:
        remarks.append(f"the sites do not all hold {listed('column', others)} in a usable form")
    told: Mapping[str, Json] = {}
    if texts:
        query = Levels(columns=texts, missing={}, binary=None)
        answer = yield from query.ask("listing levels", optional=True, sites=tuple(answer.info))
        remarks += [
            f"site '{site}' withholds its levels: {why}" for site, why in answer.refused.items()
        ]
        told = answer.info
    for name in texts:
        levels, notices = merge_levels(name, level_reports(told, name))
        entries[name] = Entry(type="category", levels=levels)
        remarks += notices
    return {name: entries[name].to_json() for name in kinds if name in entries}
