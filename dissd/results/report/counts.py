"""A count beside its share, or the mark of one that is withheld."""

from dissd.support.types import Json

WITHHELD = "*"


def share(count: int | None, size: int) -> str:
    """Such as `120 (12.5%)`. No share rounds to none or to all."""
    if count is None:
        return WITHHELD
    percent = f"{100 * count / size:.1f}"
    if 0 < count < size:
        percent = {"0.0": "<0.1", "100.0": ">99.9"}.get(percent, percent)
    return f"{count:,} ({percent}%)" if count else "0"


def dropped_rows(totals: Json) -> int | None:
    """The rows that gaps cost a site or the study, if the counts that are shown tell."""
    if totals["dropped"] is not None and None not in totals["dropped"].values():
        return int(sum(totals["dropped"].values()))
    counts = [totals[key] for key in ("rows", "rows_used", "rows_unlabelled")]
    return None if None in counts else int(counts[0] - counts[1] - counts[2])
