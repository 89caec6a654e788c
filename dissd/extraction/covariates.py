"""A column of 0 and 1 for each code and window."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import csc_array

from dissd.data.tables import limits
from dissd.data.tables.codes import LONGEST_CODE
from dissd.data.tables.names import tidy
from dissd.extraction.cohort import Cohort
from dissd.extraction.layouts import Records
from dissd.extraction.recipe import Concept, Recipe
from dissd.extraction.source import Expr
from dissd.support.errors import InputError
from dissd.support.types import AnyArray
from dissd.support.wording import counted, shorten

_BATCH = 500_000
_LONGEST_NAME = 70


@dataclass(frozen=True)
class CodeColumn:
    name: str
    label: str
    rows: AnyArray
    """The patients who have it, in order."""


def code_columns(
    records: Records, recipe: Recipe, cohort: Cohort, domain: str, notices: list[str]
) -> Iterator[CodeColumn]:
    codes, nearest = _fetch(_last_dates(records, recipe, cohort, domain), cohort)
    names = _names(records, domain)
    for position, code in sorted(enumerate(codes), key=lambda pair: pair[1]):
        span = slice(*nearest.indptr[position : position + 2])
        rows, days = nearest.indices[span], nearest.data[span]
        if code == 0:
            patients = counted(len(rows), "patient")
            notices.append(f"{patients} had a {domain} with no concept (0), which gives no column")
            continue
        for window in recipe.windows:
            name = f"{domain}_{code}_{window}"
            if name != tidy(name) or not name.isprintable() or len(name.encode()) > LONGEST_CODE:
                raise InputError(
                    "a code is too long to name a column, or has odd spaces; shorten or tidy it",
                    private=repr(shorten(str(code))),
                )
            label = shorten(tidy(names.get(code, "")), _LONGEST_NAME)
            if len(held := rows[days <= window]):
                yield CodeColumn(name, label and f"{label}, in {counted(window, 'day')}", held)


def _last_dates(records: Records, recipe: Recipe, cohort: Cohort, domain: str) -> Expr:
    """For each member and each code or ancestor, its last date in the longest window."""
    rows, own = records.events[domain], recipe.own_concepts
    if own:
        rows = rows.filter(~records.is_among(rows.code, own))
    rows = cohort.before(rows, max(recipe.windows)).select("person", "code", "day")
    if (links := records.ancestors) is not None:
        # A vocabulary need not list a code as its own ancestor.
        lineage = links.union(links.select(ancestor=links.code, code=links.code), distinct=True)
        rows = rows.left_join(lineage, "code")
        rows = rows.select("person", "day", code=rows.ancestor.coalesce(rows.code))
        if own:
            rows = rows.filter(~rows.code.isin(links.filter(links.code.isin(own)).ancestor))
    return rows.group_by("person", "code").aggregate(day=rows.day.max())


def _fetch(last: Expr, cohort: Cohort) -> tuple[list[Concept], csc_array]:
    """The codes, and the days from each one's last date to each patient's index date."""
    index = cohort.rows["index"].to_numpy().astype("datetime64[D]").astype(np.int32)
    places: dict[Concept, int] = {}
    parts = [np.zeros((3, 0), np.int32)]
    for batch in last.to_pyarrow_batches(chunk_size=_BATCH):
        rows = cohort.rows.index.get_indexer(pd.Index(batch["person"].to_pandas()))
        if (rows < 0).any():
            raise InputError("the source changed while it was being read; run this again")
        codes = batch["code"].dictionary_encode()
        known = [places.setdefault(code, len(places)) for code in codes.dictionary.to_pylist()]
        days = index[rows] - batch["day"].cast(pa.date32()).cast(pa.int32()).to_numpy()
        parts.append(np.array([days, rows, np.take(known, codes.indices.to_numpy())], np.int32))
        if len(places) > limits.COLUMNS:
            raise too_many_columns()
    days, rows, columns = np.hstack(parts)
    del parts
    return list(places), csc_array((days, (rows, columns)), shape=(len(index), len(places)))


def too_many_columns() -> InputError:
    return InputError(
        f"the table would have over {limits.COLUMNS:,} columns; use fewer windows or domains"
    )


def _names(records: Records, domain: str) -> dict[Concept, str]:
    """Of the codes that occur, and of their ancestors. A whole vocabulary has millions."""
    if (names := records.names) is None:
        return {}
    used = records.events[domain].select("code").distinct()
    if (links := records.ancestors) is not None:
        used = used.union(links.semi_join(used, "code").select(code="ancestor"))
    names = names.semi_join(used, "code")
    found = names.group_by("code").aggregate(name=names.name.min()).to_pyarrow().to_pydict()
    return dict(zip(found["code"], found["name"], strict=True))
