"""What the values of a survival status mean. A wrong guess would give ratios that look right."""

import re

from dissd.data.design.plan import MOST_CAUSES
from dissd.data.tables.codebook import Entry
from dissd.data.tables.conform import Levels
from dissd.data.tables.names import fold, number_of, suggestion
from dissd.support.errors import InputError
from dissd.support.wording import quoted

_NO_EVENT = re.compile(
    r"(is[ _.]?|right[ _.]?)?(cnsr|cens|censor|censored|censoring|alive|survived)"
)


def check_is_no_flag_of_censoring(name: str) -> None:
    """For a status whose event was not named. CDISC's CNSR is 0 for an event, and R's cens is 1."""
    words = re.sub(r"([a-z])([A-Z])", r"\1 \2", name).casefold()
    if any(map(_NO_EVENT.fullmatch, re.split(r"[\W_\d]+", words))):
        raise InputError(
            f"by its name, '{name}' may mark the rows without an event; say which of its values is "
            "the event with --event, such as --event 0 where 1 means censored"
        )


def competing_levels(
    name: str, entry: Entry, event: str | None, censored: str | None
) -> tuple[str, str]:
    """The levels that --event and --censored name."""
    levels = entry.levels
    if not 2 < len(levels) <= MOST_CAUSES + 1:
        has = f"has {quoted(levels)}" if levels else "is no column"
        raise InputError(
            f"--competing needs a status column of 3 to {MOST_CAUSES + 1} values: one for no "
            f"event, and one for each cause; '{name}' {has}"
        )
    if censored is None:
        named = [level for level in levels if _NO_EVENT.fullmatch(fold(level))]
        likely = named or [level for level in levels if number_of(level) == 0]
        censored = likely[0] if len(likely) == 1 else None
    found = []
    for label, meaning in (
        (event, "the event with --event"),
        (censored, "no event with --censored"),
    ):
        if label is None:
            raise InputError(f"'{name}' has {quoted(levels)}; say which is {meaning}")
        if (position := Levels(levels, entry.aliases).find(label)) < 0:
            raise InputError(f"'{name}' has no level '{label}'; {suggestion(label, levels)}")
        found.append(levels[position])
    if found[0] == found[1]:
        raise InputError(f"'{found[0]}' cannot be both the event and --censored")
    return found[0], found[1]
