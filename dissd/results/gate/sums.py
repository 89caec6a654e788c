"""Counts with the totals from which they could be subtracted, and hiding the small ones."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from dissd.numerics.suppression import is_small
from dissd.support.types import Json


@dataclass
class Count:
    value: int
    places: list[tuple[Json, str]] = field(default_factory=list)
    """Each object and key that tells it. Without any, it is a remainder that nothing states."""
    is_last_resort: bool = False
    """Whether a reader may well know it, so that hiding it would protect no other count."""

    @classmethod
    def at(cls, holder: Json, key: str, *also: tuple[Json, str]) -> "Count":
        return cls(holder[key] or 0, [(holder, key), *also])

    @property
    def is_shown(self) -> bool:
        return any(holder[key] is not None for holder, key in self.places)

    def hide(self) -> None:
        for holder, key in self.places:
            holder[key] = None


@dataclass
class Sum:
    parts: list[Count]
    total: Count | None = None
    """None if it is always published."""

    @classmethod
    def of_some(cls, parts: list[Count], whole: int, total: Count | None = None) -> "Sum":
        """A sum of parts that need not make up the whole, such as the sites that told."""
        rest = whole - sum(part.value for part in parts)
        return cls([*parts, Count(rest)] if rest > 0 else parts, total)

    def weak_point(self, least: int) -> Count | None:
        """The next count to hide, if subtraction would pin down one that is hidden."""
        shown = [count for count in self.parts if count.is_shown and count.value]
        shown.sort(key=lambda count: (count.is_last_resort, count.value))
        unknown = [count for count in self.parts if not count.is_shown]
        if self.total and not self.total.is_shown:
            return shown[0] if shown and not unknown else None
        if not any(count.places or is_small(count.value, least) for count in unknown):
            return None
        # Any one of them must have room to reach the limit.
        if len(unknown) > 1 and sum(count.value - 1 for count in unknown) >= least - 1:
            return None
        return shown[0] if shown else self.total


def hide_small(sums: Iterable[Sum], least: int) -> None:
    sums = list(sums)
    for count in (count for one in sums for count in (*one.parts, one.total)):
        if count and is_small(count.value, least):
            count.hide()
    while weak := next(filter(None, (one.weak_point(least) for one in sums)), None):
        weak.hide()
