"""Every count that a fit or a validation publishes, with its totals. Declare a new one here."""

from collections import defaultdict
from collections.abc import Iterator

from dissd.results.gate.sums import Count, Sum
from dissd.results.model import Model
from dissd.support.types import Json


class Declared:
    def __init__(self, record: Json) -> None:
        self._record = record
        self.by_column: dict[str, list[Count]] = defaultdict(list)
        """The counts that a Table 1 of each column would hold too."""
        self._arms = [(row, "arms") for row in record.get("arms", ())]
        """They tell each site's rows and events, and the exposure's levels."""
        self.sums = [*self._fates(), *self._sites(), *self._own_events(), *self._columns()]
        self.sums += [*self._by_arm(), *self._by_level()]

    def _fates(self) -> Iterator[Sum]:
        """The rows that were not used: in the study, at each site, and of each kind by site."""
        study = self._record["accounting"]
        sites = [site for site in self._record["sites"] if site.get("rows") is not None]
        for name in study["dropped"]:
            self.by_column[name].append(whole := Count.at(study["dropped"], name))
            own = [Count.at(s["dropped"], name) for s in sites if name in s["dropped"]]
            yield from [Sum.of_some(own, whole.value, whole)] * bool(sites)
        for key in ("rows", "rows_unlabelled") * bool(sites):
            yield Sum.of_some(
                [Count.at(s, key) for s in sites], study[key] or 0, Count.at(study, key)
            )
        if proxy := self._record.get("proxy"):
            yield Sum([Count.at(proxy, "unlabelled")], Count.at(study, "rows_unlabelled"))
        for one in (study, *sites):
            dropped = [Count.at(one["dropped"], name) for name in one["dropped"]]
            if lost := [
                c for c in (Count.at(one, "rows_unlabelled"), *dropped) if c.value or not c.is_shown
            ]:
                yield Sum(lost, Count.at(one, "rows"))

    def _size(self, site: Json) -> Count:
        """A site's rows in the fit, wherever they stand."""
        places = [(site, "rows_used")] if site.get("rows_used") is not None else []
        if places and site["rows"] == site["rows_used"]:
            places.append((site, "rows"))
        for table, key in (("by_site", "rows"), ("validation", "n")):
            rows = (row for row in self._record.get(table, ()) if row["site"] == site["name"])
            places += [(row, key) for row in rows if row.get(key) is not None]
        for row in self._own("site_effects", site["name"]):
            places += [(row, "rows"), *_figures(row)] if row["rows"] is not None else []
        return Count.at(*places[0], *places[1:], *self._arms) if places else Count(0)

    def _own(self, table: str, site: str) -> list[Json]:
        return [row for row in self._record.get(table, ()) if row["site"] == site]

    def _sites(self) -> Iterator[Sum]:
        sizes = [size for size in map(self._size, self._record["sites"]) if size.places]
        yield Sum.of_some(sizes, self._record["accounting"]["rows_used"])
        for site in self._record["sites"]:
            if site.get("rows") is not None and site["rows"] != site["rows_used"]:
                lost = [Count.at(site["dropped"], name) for name in site["dropped"]]
                parts = [self._size(site), Count.at(site, "rows_unlabelled"), *lost]
                yield Sum(parts, Count.at(site, "rows"))

    def _own_events(self) -> Iterator[Sum]:
        """Each site's events. Those of the sites that withhold theirs are the remainder."""
        record = self._record
        judged = [row for row in record.get("validation", ()) if row["events"] is not None]
        levels = [row for row in record.get("site_effects", ()) if row["observed"] is not None]

        def places(site: str) -> list[tuple[Json, str]]:
            found = [(row, "events") for row in self._own("validation", site)]
            return [
                *found,
                *(at for row in self._own("site_effects", site) for at in _figures(row)),
                *self._arms,
            ]

        if judged and judged[0]["site"] is None:
            groups = [(row["n"], row["events"], places(row["site"])) for row in judged[1:]]
            yield from _events(groups, judged[0]["n"], judged[0]["events"])
        if levels and "events" in record:
            groups = [(row["rows"], round(row["observed"]), places(row["site"])) for row in levels]
            yield from _events(groups, record["n"], record["events"])
            # A Cox model's end with its baseline, so a site's other counts may hold a few more.
            for row in levels:
                totals = [own["events"] or 0 for own in self._own("validation", row["site"])]
                totals += [
                    sum(arm["events"] for arm in own["arms"] or ())
                    for own in self._own("arms", row["site"])
                ]
                yield from (
                    Sum([Count(total - round(row["observed"]), _figures(row))]) for total in totals
                )

    def _by_arm(self) -> Iterator[Sum]:
        """All sites' arms or none, since the study's totals would give back those of the rest."""
        arms = [arm for row, _ in self._arms for arm in row["arms"] or ()]
        cells = [(arm["rows"], arm["events"] or 0) for arm in arms]
        is_whole = sum(rows for rows, _ in cells) == self._record["n"]
        yield Sum([Count(_least(cells) if is_whole else 1, self._arms)] * bool(arms))

    def _by_level(self) -> Iterator[Sum]:
        """All of a factor's events or none, since a Table 1 by the outcome might hide others."""
        record = self._record
        for name, events in record.get("level_events", {}).items():
            cells = [
                (record["levels"]["counts"][name][k] or 0, own or 0) for k, own in events.items()
            ]
            rows, with_event = map(sum, zip(*cells, strict=True))
            cells.append((record["n"] - rows, record["events"] - with_event))
            yield Sum([Count(_least(cells), [(events, level) for level in events])])

    def _exposure_columns(self) -> list[str]:
        factors = Model(self._record).design.plan.factors
        return [
            name
            for f in factors
            if f.name == self._record["exposure"]["name"]
            for name in f.columns
        ]

    def _columns(self) -> Iterator[Sum]:
        """Each column's levels and gaps, and the carriers of its rare terms with their events."""
        record, rows = self._record, self._record["n"]
        gaps = {
            column["name"]: Count(column["gaps"] or 0, [(column, "gaps"), (column, "share")], True)
            for column in record.get("imputation", {}).get("columns", ())
        }
        levels = record.get("levels", {}).get("counts", {})
        carried = self._carried()
        for name in {**gaps, **levels, **carried}:
            own, terms = levels.get(name, {}), carried.get(name, {})
            parts = [gaps[name]] if name in gaps else []
            for level in {**own, **terms}:
                places = [(own, level)] * (level in own)
                places += [(terms[level], "carriers")] if level in terms else []
                parts.append(Count.at(*places[0], *places[1:]))
                parts[-1].is_last_resort = level in terms  # Its estimate nearly tells it.
            for part in parts if self._arms and name in self._exposure_columns() else ():
                part.places += self._arms
            self.by_column[name] += parts
            rest = rows - sum(part.value for part in parts)
            yield Sum(parts if own else [*parts, Count(rest)])
            groups = [(t["carriers"], t["events"], [(t, "events")]) for t in terms.values()]
            yield from _events(groups, rows, record.get("events", 0))

    def _carried(self) -> dict[str, dict[str, Json]]:
        """The terms that tell their carriers, by column and level."""
        told = {t["name"]: t for t in self._record.get("terms", ()) if "carriers" in t}
        found: dict[str, dict[str, Json]] = defaultdict(dict)
        design = Model(self._record).design if told else None
        for block, _ in design.spans if design else ():
            part, names = block.parts[0], block.names
            for k, name in ((k, name) for k, name in enumerate(names) if name in told):
                column = part.factor.column
                if column is None or len(block.parts) > 1:
                    # Such carriers lie among another term's, and the difference has no count.
                    told[name]["carriers"] = None
                    continue
                assert design is not None
                level = design.plan.entries[column].levels[part.levels[k]] if part.levels else name
                found[column][level] = told[name]
        return found


def _events(
    groups: list[tuple[int, int, list[tuple[Json, str]]]], rows: int, events: int
) -> Iterator[Sum]:
    """The sums of some groups' events, and of their rows without one.

    Each group is its rows, its events, and the places that tell those events.
    """
    yield Sum.of_some([Count(own or 0, places) for _, own, places in groups], events)
    yield Sum.of_some(
        [Count(size - own, places) for size, own, places in groups if size], rows - events
    )


def _figures(row: Json) -> list[tuple[Json, str]]:
    """Those of a site's `site_effects`, from which its counts could be worked out."""
    return [(row, key) for key in row if key not in ("site", "rows")]


def _least(cells: list[tuple[int, int]]) -> int:
    """The smallest count above zero among some groups' rows, events, and rows without one."""
    counts = (count for rows, events in cells for count in (rows, events, rows - events))
    return min((count for count in counts if count > 0), default=0)
