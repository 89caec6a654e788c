"""A count beside its share, or the mark of one that is withheld."""

WITHHELD = "*"


def share(count: int | None, size: int) -> str:
    """Such as `120 (12.5%)`. No share rounds to none or to all."""
    if count is None:
        return WITHHELD
    percent = f"{100 * count / size:.1f}"
    if 0 < count < size:
        percent = {"0.0": "<0.1", "100.0": ">99.9"}.get(percent, percent)
    return f"{count:,} ({percent}%)" if count else "0"
