"""Columns' names as a reader sees them, from the codebook's labels and units in a record."""

from dissd.support.types import Json


def caption(record: Json, column: str, *, with_unit: bool = True) -> str:
    """Such as `Systolic pressure (mmHg)`. Without a label or a unit it is the column's name."""
    known = record.get("captions", {}).get(column, {"label": column, "unit": ""})
    return str(known["label"] + (f" ({known['unit']})" if with_unit and known["unit"] else ""))
