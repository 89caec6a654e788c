"""Small helpers for messages."""

from collections.abc import Iterable


def quoted(names: Iterable[str], most: int = 8) -> str:
    """Such as `'a', 'b' and 3 more`."""
    items = [f"'{shorten(name)}'" for name in names]
    if len(items) > most:
        items[most:] = [f"{len(items) - most:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def listed(noun: str, names: Iterable[str], most: int = 8) -> str:
    """Such as `site 'a'` or `sites 'a' and 'b'`."""
    names = list(names)
    return f"{noun}{'' if len(names) == 1 else 's'} {quoted(names, most)}"


def shorten(text: str, most: int = 80) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def sentence(text: str) -> str:
    """The text with a capital and a full stop. A file's name at its start stays as it is."""
    first = text.partition(" ")[0]
    text = text[0].upper() + text[1:] if first.isalpha() else text
    return text if text.endswith((".", "?")) else text + "."


def counted(number: int, noun: str) -> str:
    """Such as `1 row` or `2,000 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
