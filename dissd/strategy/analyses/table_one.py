"""A Table 1, as one sequence of requests."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dissd import __version__
from dissd.numerics.suppression import is_small
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.table_one import Census, Moments, Ranks, Tabulate
from dissd.protocol.queries.unlike import CohortUnlike
from dissd.protocol.queries.weighted_table import WeightedTable
from dissd.protocol.query import Query
from dissd.results.table_one.record import FORMAT, KIND
from dissd.strategy.analyses.preview import Preview
from dissd.strategy.methods.method import Planned
from dissd.strategy.prepare.unlike import ask_unlike
from dissd.strategy.study import Study
from dissd.strategy.table_one.agreement import agree_on_cohort
from dissd.strategy.table_one.categories import category_record
from dissd.strategy.table_one.choices import Choices
from dissd.strategy.table_one.groups import settle_groups
from dissd.strategy.table_one.numbers import number_records
from dissd.strategy.table_one.weighted import with_weights
from dissd.support.errors import InputError
from dissd.support.types import Ints, Json
from dissd.support.wording import listed, sentence


def table_one(study: Study) -> Procedure[Json]:
    """Agree on the columns, count, and then summarise what has enough rows."""
    choices = Choices(**study.inputs)
    cohort, notices = yield from agree_on_cohort(choices, study.codebook)
    groups = yield from settle_groups(cohort, governed=study.governed)
    cohort = groups.cohort
    numbers = [name for name in cohort.columns if not cohort.entries[name].levels]
    coded = [name for name in numbers if groups.recordings[name].are_codes]
    query = Tabulate(cohort=cohort.text, coded=coded)
    totals = yield from query.ask("counting levels and gaps")
    blocks = {name: block.round().astype(np.int64) for name, block in totals.items()}
    if not any(block[: -1 if n in query.categories else 1].any() for n, block in blocks.items()):
        raise InputError(f"no row of the table has a value in {listed('column', cohort.columns)}")

    measured = {name: blocks[name] for name in cohort.columns if name not in query.categories}
    parts, said = yield from number_records(groups, measured)
    for name in query.categories.intersection(cohort.columns):
        levels, counts = cohort.levels(name), blocks[name]
        used = [k for k in range(len(levels)) if name not in coded or counts[k].any()]
        parts[name] = category_record([levels[k] for k in used], counts[[*used, -1]], groups.least)

    moments = _moments(numbers, parts, blocks, coded, groups.least)
    said += yield from ask_unlike(study, CohortUnlike, moments, cohort=cohort.text)

    sizes = [{"name": g, "n": int(n)} for g, n in zip(cohort.groups, groups.sizes, strict=True)]
    columns = [{"name": name, **parts[name]} for name in cohort.columns]
    if len(sizes) == 1:  # Its one group is the whole.
        sizes, columns = [], [column | {"groups": [], "smd": None} for column in columns]
        if cohort.by:
            said.append(f"only group '{cohort.groups[0]}' of '{cohort.by}' is described")
    record = {
        "format": FORMAT,
        "kind": KIND,
        "status": "completed",
        "version": __version__,
        "n": int(groups.sizes.sum()),
        "left_out": groups.left_out,
        "by": cohort.by,
        "complete": cohort.complete,
        "least_cell": groups.least,
        "groups": sizes,
        "columns": columns,
        "captions": study.codebook.captions(cohort.entries) if study.codebook else {},
        "warnings": list(map(sentence, [*study.notices, *notices, *groups.notices, *said])),
        "settings": choices.to_json() | {"secure_sums": study.options.secure_sums} | study.settings,
        "sites": [{"name": name} for name in sorted(study.sites)],
    }
    return (yield from with_weights(record, groups, choices.weights)) if choices.weights else record


def _moments(
    numbers: list[str], parts: Json, blocks: Mapping[str, Ints], coded: list[str], least: int
) -> dict[str, list[float]]:
    """Each number's values, mean and SD. They go to the sites, so none may show a hidden count."""
    moments = {}
    for name in numbers:
        if name not in coded and (cell := parts[name]["overall"])["sd"]:
            rows = cell["observed"] or round(int(blocks[name][0].sum()), -1)
            moments[name] = [rows, cell["mean"], cell["sd"]]
        counts = blocks[name].sum(axis=1)
        if name in coded and counts[:-1].any() and not is_small(counts, least).any():
            values = np.arange(len(counts) - 1)
            mean = np.average(values, weights=counts[:-1])
            variance = np.average((values - mean) ** 2, weights=counts[:-1])
            moments[name] = [counts[:-1].sum(), mean, np.sqrt(variance)]
    return moments


def preview(study: Study) -> Procedure[Preview]:
    choices = Choices(**study.inputs)
    cohort, _ = yield from agree_on_cohort(choices, study.codebook)
    rows = "complete rows" if cohort.complete else "rows"
    by = f", in groups by '{cohort.by}'" if cohort.by else ""
    summary = [f"It describes {listed('column', cohort.columns, 30)} over all {rows}{by}."]
    queries: tuple[Query[Any], ...] = (
        Census(cohort=cohort.text),
        Tabulate(cohort=cohort.text, coded=[]),
        Moments(cohort=cohort.text, cells=[]),
        Ranks(cohort=cohort.text, cells=[], cuts=[]),
    )
    kinds: list[type[Query[Any]]] = [CohortUnlike, *[WeightedTable] * bool(choices.weights)]
    last = (Planned(kind.outline(cohort=cohort.text), "costs") for kind in kinds)
    return Preview(summary, [*map(Planned, queries), *last], cohort)
