"""A study's key `complete`: all its analyses leave out the rows that lack one of these columns."""

import dataclasses
from typing import TypeVar

from dissd.data.survey.check import complete_rows
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.table import Table
from dissd.protocol.messages import MalformedError, Procedure, Request
from dissd.support.types import Json

KEY = "complete_in"
"""In every request's settings: each such column, with the codebook's rules for its gaps."""

T = TypeVar("T")


def rules_for(columns: tuple[str, ...], codebook: Codebook | None) -> Json:
    book = codebook and codebook.rules()
    return {name: ((book and book.entry(name)) or Entry()).to_json() for name in columns}


def on_complete_rows(rules: Json, procedure: Procedure[T]) -> Procedure[T]:
    if not rules:
        return (yield from procedure)
    try:
        request = next(procedure)
        while True:
            narrowed = dataclasses.replace(request, settings={**request.settings, KEY: rules})
            request = procedure.send((yield narrowed))
    except StopIteration as finished:
        found: T = finished.value
        return found


def parted(request: Request) -> tuple[Request, Json]:
    """The request as its `Query` declares it, and the rules."""
    if KEY not in request.settings:
        return request, {}
    settings = dict(request.settings)
    if not isinstance(rules := settings.pop(KEY), dict):
        raise MalformedError(f"its '{KEY}' is not a JSON object")
    return dataclasses.replace(request, settings=settings), rules


def narrowed(table: Table, rules: Json) -> Table:
    if not rules:
        return table
    entries = {name: Entry.from_json(name, values) for name, values in rules.items()}
    return table.take(complete_rows(table, entries).nonzero()[0])
