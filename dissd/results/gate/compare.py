"""Every count that a comparison publishes, or that its shares imply, with its totals."""

from collections import defaultdict
from collections.abc import Iterator

from dissd.results.compare.record import EFFECT_KEYS, EQUIPOISE, MEANS
from dissd.results.gate.sums import Count, Sum
from dissd.support.types import Json


class DeclaredComparison:
    def __init__(self, record: Json) -> None:
        self._record = record
        self.by_column: dict[str, list[Count]] = defaultdict(list)
        """The counts that a Table 1 of each column would hold too."""
        self.sums = [*self._left_out(), *self._preferences(), *self._terms(), *self._events()]

    def _left_out(self) -> Iterator[Sum]:
        out = self._record["left_out"]
        counts = [Count.at(out, "without_outcome"), Count.at(out, "one_arm")]
        self.by_column[self._record["outcome"]].append(counts[0])
        for name in out["gaps"]:
            counts.append(Count.at(out["gaps"], name))
            self.by_column[name].append(counts[-1])
        if lost := [count for count in counts if count.value or not count.is_shown]:
            yield Sum(lost, Count.at(out, "of"))

    def _preferences(self) -> Iterator[Sum]:
        """The bins add up to each arm, and to the patients in equipoise and out of it."""
        arms, rows = self._record["groups"], self._record["n"]
        bins = [[Count.at(one, "n") for one in arm["preference"]] for arm in arms]
        yield from map(Sum, bins)
        check = next(row for row in self._record["diagnostics"] if row["name"] == "equipoise")
        inside = [count for own in bins for count in own[EQUIPOISE]]
        outside = [c for own in bins for c in (*own[: EQUIPOISE.start], *own[EQUIPOISE.stop :])]
        within = round((check["value"] or 0) * rows)
        for parts, total in ((inside, within), (outside, rows - within)):
            yield Sum(parts, Count(total, [(check, "value")]))

    def _terms(self) -> Iterator[Sum]:
        """A share gives a count. So does a standardised difference, and nearly a weighted one."""
        factors: dict[str, list[Json]] = defaultdict(list)
        for row in self._record["balance"]:
            factors[row["factor"]] += [row] * row["is_share"]
        for rows in filter(None, factors.values()):
            for arm, key in zip(self._record["groups"], MEANS, strict=False):
                counts = [
                    Count(
                        round((row[key] or 0) * arm["n"]),
                        [(row, name) for name in ("before", "after", *MEANS)],
                    )
                    for row in rows
                ]
                for column in rows[0]["columns"]:
                    self.by_column[column] += counts
                yield Sum.of_some(counts, arm["n"])

    def _events(self) -> Iterator[Sum]:
        """The analysis refuses small ones. Another record may still need them hidden."""
        arms, effects = self._record["groups"], self._record["effects"]
        places = [(arm["means"], "crude") for arm in arms if "means" in arm]
        places += [
            (e, key) for e in effects if e["estimator"] == "crude" for key in EFFECT_KEYS[3:]
        ]
        for arm in (arm for arm in arms if "events" in arm and "means" in arm):
            events = Count.at(arm, "events", *((own, "events") for own in arms), *places)
            self.by_column[self._record["outcome"]].append(events)
            yield Sum([events, Count(arm["n"] - events.value)])
