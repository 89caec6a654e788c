"""The numeric columns of a Table 1: which summaries may be asked for, and which may be shown."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dissd.data.design.table_one import OVERALL
from dissd.numerics import balance, double_double
from dissd.numerics.suppression import is_small, reach_of_the_many, suppress
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.table_one import Moments, Ranks
from dissd.strategy.table_one.groups import Groups, Recording
from dissd.strategy.table_one.quartiles import Search, search_all
from dissd.support.types import Ints, Json
from dissd.support.wording import listed

_FOR_A_MEAN, _FOR_QUARTILES = 2, 4
"""The values that each needs, in multiples of the limit on cells."""
_SUMMARIES = ("mean", "sd", "q1", "median", "q3", "bounds")


@dataclass
class _Column:
    """Its arrays have a place for each group, and then for all together."""

    counts: Ints
    """The values and the gaps."""
    apart: Ints
    """The values that differ from the rest. If they are few, the mean and the SD reveal them."""
    least: int
    recording: Recording
    moments: dict[int, tuple[float, float]] = field(default_factory=dict)
    searches: dict[int, Search] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.hidden = np.logical_or(*suppress(self.counts[:, :-1], self.least))

    def has_enough(self, group: int, multiple: int) -> bool:
        values, size = self.counts[0, group], self.counts[:, group].sum()
        needed = multiple * self.least if self.least > 1 else 1
        # That a summary is shown must not narrow down a hidden count of gaps.
        return bool(values >= needed and size >= needed + self.least * self.hidden[group])

    def safe_groups(self) -> list[int]:
        """Those whose mean may be known. The rest can be had together, by subtraction."""
        values, groups = self.counts[0], range(len(self.apart) - 1)
        safe = [g for g in [*groups, OVERALL] if self._is_safe(g)]
        if OVERALL not in safe:
            return safe
        safe = sorted(safe[:-1], key=lambda group: -values[group])
        while safe and (rest := [g for g in groups if g not in safe and values[g]]):
            is_enough = values[rest].sum() >= _FOR_A_MEAN * self.least
            if len(rest) > 1 and is_enough and self._is_spread(rest, safe):
                break
            safe.pop()
        return [*sorted(safe), OVERALL]

    def _is_safe(self, group: int) -> bool:
        return self.has_enough(group, _FOR_A_MEAN) and not self._are_few(self.apart[group])

    def _are_few(self, rows: int) -> bool:
        return bool(is_small(rows, self.least))

    def _is_spread(self, rest: list[int], safe: list[int]) -> bool:
        """Whether enough rows carry the variation of the groups that are left to subtraction."""
        if (apart := self.apart[rest].sum()) or not self.moments:
            return not self._are_few(apart)
        # No row differs from its site's others, so a lone patient would show only in the spread.
        rows = self.counts[0, [OVERALL, *safe]]
        means, sds = np.array([self.moments[group] for group in [OVERALL, *safe]]).T
        shifts, within = (means - means[0])[1:], (rows - 1) * sds**2
        left = within[0] - within[1:].sum() - rows[1:] @ shifts**2
        left -= (rows[1:] @ shifts) ** 2 / self.counts[0, rest].sum()
        return self.least <= 1 or bool(left <= 1e-9 * within[0])

    def windows(self) -> dict[int, list[float]]:
        """Where hardly a row differs from its site's others: bounds on a value that most share."""
        found = {}
        for group, (mean, sd) in self.moments.items():
            if sd and self.least > 1 and self.apart[group] < self.least:
                rows = self.counts[0, group]
                reach = sd * math.sqrt(1 - 1 / rows) * reach_of_the_many(self.least - 1, rows)
                found[group] = [mean - reach, mean + reach]
        return found

    def to_json(self) -> Json:
        safe = [group for group in self.safe_groups() if group in self.moments]
        groups = range(len(self.apart) - 1)
        smd = None
        if all(group in safe and self.counts[0, group] > 1 for group in groups):
            smd = balance.of_means(*np.array([self.moments[group] for group in groups]).T)
        return {
            "type": "number",
            "decimals": self.recording.decimals and max(self.recording.decimals, 0),
            "overall": self._cell(OVERALL, OVERALL in safe),
            "groups": [self._cell(group, group in safe) for group in groups],
            "smd": round(smd, 2) if smd and self.hidden.any() else smd,
        }

    def _cell(self, group: int, is_safe: bool) -> Json:
        counts = [None, None] if self.hidden[group] else self.counts[:, group].tolist()
        cell: Json = {"observed": counts[0], "missing": counts[1], **dict.fromkeys(_SUMMARIES)}
        if not is_safe:
            return cell
        mean, sd = self.moments[group]
        if self.hidden.any() and sd:
            # A mean is a fraction, whose later digits would give its denominator away.
            digits = -math.floor(math.log10(sd / math.sqrt(self.counts[:, group].sum())))
            mean, sd = round(mean, digits), round(sd, digits)
            cell["digits"] = digits
        cell |= {"mean": mean, "sd": sd if self.counts[0, group] > 1 else None}
        if quartiles := group in self.searches and self.searches[group].quartiles():
            values = [own.nearest if self.hidden.any() else own.value for own in quartiles]
            cell |= dict(zip(("q1", "median", "q3"), values, strict=True))
            cell["bounds"] = None if self.hidden.any() else [[q.low, q.high] for q in quartiles]
        return cell


def number_records(
    groups: Groups, blocks: Mapping[str, Ints]
) -> Procedure[tuple[dict[str, Json], list[str]]]:
    """Each column's part of the record, and notices. `blocks` are from `Tabulate`."""
    cohort, columns = groups.cohort, dict[int, _Column]()
    for k, name in enumerate(cohort.columns):
        if name in blocks:
            lines = np.column_stack([blocks[name], blocks[name].sum(axis=1)])
            columns[k] = _Column(lines[:2], lines[2], groups.least, groups.recordings[name])
    yield from _ask_for_moments(groups, columns)
    yield from _ask_for_lone_rows(groups, columns)
    searches = {(k, g): search for k, c in columns.items() for g, search in c.searches.items()}
    is_pooled = yield from search_all(cohort, searches)
    records = {cohort.columns[k]: column.to_json() for k, column in columns.items()}
    notices = []
    if unended := {cohort.columns[k]: 0 for (k, _), own in searches.items() if not own.quartiles()}:
        notices.append(
            f"some quartiles of {listed('column', unended)} were not found, since extreme values "
            "swamp the SD; look for codes that stand for gaps"
        )
    if is_pooled:
        for cell in (
            c for record in records.values() for c in (record["overall"], *record["groups"])
        ):
            cell["bounds"] = None
        notices.append(
            "some sites' policies replace each few neighbouring values by their mean before they "
            "count them (policy.least_cell), so the quartiles are less exact"
        )
    return records, notices


def _ask_for_moments(groups: Groups, columns: Mapping[int, _Column]) -> Procedure[None]:
    """Fills in each column's moments, and starts its searches."""
    is_grouped = len(groups.sizes) > 1
    cells = [[k, g] for k, c in columns.items() for g in c.safe_groups() if is_grouped or g < 0]
    if not cells:
        return
    query = Moments(cohort=groups.cohort.text, cells=cells)
    total, squares = yield from query.ask("taking means and spreads")
    for at, (k, group) in enumerate(cells):
        column = columns[k]
        rows = int(column.counts[0, group])
        mean, variance = map(
            float, double_double.mean_and_variance(rows, total[:, at], squares[:, at])
        )
        sd = math.sqrt(variance * rows / max(rows - 1, 1))
        sd = sd if sd > 1e-14 * abs(mean) else 0.0
        column.moments[group] = mean, sd
        if column.has_enough(group, _FOR_QUARTILES):
            column.searches[group] = Search(rows, mean, sd, column.recording, groups.least)


def _ask_for_lone_rows(groups: Groups, columns: Mapping[int, _Column]) -> Procedure[None]:
    """A patient who is alone in a group at a site differs from nobody there."""
    windows = {(k, g): cuts for k, c in columns.items() for g, cuts in c.windows().items()}
    if not windows:
        return
    cells, cuts = list(map(list, windows)), list(windows.values())
    query = Ranks(cohort=groups.cohort.text, cells=cells, cuts=cuts)
    counts, _ = yield from query.ask("counting the values that stand apart")
    for (k, group), (low, high) in zip(windows, counts, strict=True):
        columns[k].apart[group] = max(round(columns[k].counts[0, group] - high + low), 1)
