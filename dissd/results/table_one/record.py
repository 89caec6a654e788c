"""The record of a Table 1, which is what `table1.json` holds."""

import os

from dissd.results import schema
from dissd.support.errors import InputError
from dissd.support.types import Json

FORMAT = 1
KIND = "describe"
RECORD, TABLE, PAGE = "table1.json", "table1.csv", "table1.html"
SUMMARIES = ("mean", "sd", "q1", "median", "q3")

_COUNT, _NUMBER = schema.nullable(int), schema.nullable(float)
_CELLS: dict[str, Json] = {
    "number": {
        "observed": _COUNT,
        "missing": _COUNT,
        **dict.fromkeys(SUMMARIES, _NUMBER),
        "bounds": schema.nullable([[float]]),
        "digits?": float,
    },
    "category": {"counts": [_COUNT], "missing": _COUNT, "shares?": schema.nullable([float])},
}
_RECORD = {
    "version": str,
    "n": int,
    "left_out": _COUNT,
    "by": schema.nullable(str),
    "complete": bool,
    "least_cell": int,
    "weights?": str,
    "effective_n?": float,
    "groups": [{"name": str, "n": int, "effective_n?": float}],
    "columns": [{"name": str, "type": _CELLS.keys(), "smd": _NUMBER}],
    "captions": schema.CAPTIONS,
    "warnings": [str],
    "sites": [{"name": str}],
}


def read_table_one(path: str | os.PathLike[str]) -> Json:
    """The checked record in a JSON file, or in the folder that `--out` wrote."""
    return schema.read_stored(path, RECORD, checked)


def checked(stored: object) -> Json:
    otherwise = f"it is not a Table 1; give the {RECORD} that `dissd describe` wrote"
    record = schema.of_kind(stored, KIND, FORMAT, otherwise)
    schema.check_shape(record, _RECORD, "")
    is_whole = all(group["n"] for group in [record, *record["groups"]])
    for k, column in enumerate(record["columns"]):
        cell = _CELLS[column["type"]]
        own = {"levels": [str]} if column["type"] == "category" else {"decimals": _COUNT}
        schema.check_shape(column, {"overall": cell, "groups": [cell], **own}, f"columns[{k}]")
        cells = [column["overall"], *column["groups"]]
        is_whole &= len(cells) == len(record["groups"]) + 1
        if column["type"] == "category":
            is_whole &= all(len(own["counts"]) == len(column["levels"]) for own in cells)
    if not is_whole:
        raise InputError("it is damaged (its cells are not those of its groups and levels)")
    return record
