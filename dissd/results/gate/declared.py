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
        self.sums = [*self._fates(), *self._sites(), *self._validation(), *self._columns()]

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
        return Count.at(*places[0], *places[1:]) if places else Count(0)

    def _sites(self) -> Iterator[Sum]:
        sizes = [size for size in map(self._size, self._record["sites"]) if size.places]
        yield Sum.of_some(sizes, self._record["accounting"]["rows_used"])
        for site in self._record["sites"]:
            if site.get("rows") is not None and site["rows"] != site["rows_used"]:
                lost = [Count.at(site["dropped"], name) for name in site["dropped"]]
                parts = [self._size(site), Count.at(site, "rows_unlabelled"), *lost]
                yield Sum(parts, Count.at(site, "rows"))

    def _validation(self) -> Iterator[Sum]:
        """Each site's events. Those of the sites that withhold theirs are the remainder."""
        rows = [row for row in self._record.get("validation", ()) if row["events"] is not None]
        if rows and rows[0]["site"] is None:
            yield from _events(rows[1:], "n", rows[0]["n"], rows[0]["events"])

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
            self.by_column[name] += parts
            rest = rows - sum(part.value for part in parts)
            yield Sum(parts if own else [*parts, Count(rest)])
            yield from _events(list(terms.values()), "carriers", rows, record.get("events", 0))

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


def _events(groups: list[Json], size: str, rows: int, events: int) -> Iterator[Sum]:
    """The sums of some groups' events, and their rows without one."""
    yield Sum.of_some([Count.at(group, "events") for group in groups], events)
    others = [Count(g[size] - g["events"], [(g, "events")]) for g in groups if g[size]]
    yield Sum.of_some(others, rows - events)
