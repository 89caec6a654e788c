"""A site's counts and sums for a Table 1."""

import numpy as np

from dissd.client.answers.scaling import has_repeats, power_sums
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.rows import commonest
from dissd.data.design.table_one import CODES, Cohort, Members
from dissd.data.tables.names import fold
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries import table_one as queries
from dissd.support.errors import InputError
from dissd.support.types import Flags, Floats


def members_of(site: Site, cohort: str) -> Members:
    return site.remember("members", cohort, lambda: Cohort.from_text(cohort).read(site.table))


def census(site: Site, query: queries.Census) -> Reply:
    cohort, members = query.agreed, members_of(site, query.cohort)
    if cohort.by in members.absent:
        raise InputError(f"it has no column '{cohort.by}' to group by; add or rename it there")
    marks, finer = [], []
    for name, values in members.values.items():
        # A value of `by` that is no code puts its row in no group.
        x = values[~np.isnan(values) if name == cohort.by else members.having(name)]
        x = x[:0] if cohort.entries[name].levels else np.unique(x)
        marks.append([name in members.absent, not _are_codes(x), (x < 0).any()])
        with np.errstate(over="ignore", invalid="ignore"):
            finer.append([(x.round(places) != x).any() for places in queries.DECIMALS])
    rows = members.group >= 0
    sizes = np.bincount(members.group[rows], minlength=len(cohort.groups)).astype(np.float64)
    absent, not_codes, negative = np.array(marks, np.float64).T
    return queries.CensusTotals(
        rows=len(site.table),
        sites_with_repeats=has_repeats(site.table, lambda: rows),
        sizes=sizes,
        holders=np.sign(sizes),
        absent=absent,
        not_codes=not_codes,
        negative=negative,
        finer=np.array(finer, np.float64),
    ).to_reply()


def tabulate(site: Site, query: queries.Tabulate) -> Reply:
    return Reply({"counts": np.vstack(list(blocks_of(site, query).values()))})


def blocks_of(site: Site, query: queries.Tabulate) -> dict[str, Floats]:
    cohort, members = query.agreed, members_of(site, query.cohort)
    sizes = np.bincount(members.group[members.group >= 0], minlength=len(cohort.groups))
    blocks = {}
    for name in cohort.columns:
        lines = []
        for group, size in enumerate(sizes):
            x = members.cell(name, group)
            if name not in query.categories:
                lines.append([len(x), size - len(x), _apart(x)])
            elif cohort.entries[name].levels or _are_codes(x):
                counts = np.bincount(x.astype(np.intp), minlength=len(cohort.levels(name)))
                lines.append([*counts, size - len(x)])
            else:
                raise MalformedError(f"column '{name}' is not one of codes")
        blocks[name] = np.array(lines, np.float64).T
    return blocks


def moments(site: Site, query: queries.Moments) -> Reply:
    members, sums = members_of(site, query.cohort), np.zeros((2, 2, len(query.cells)))
    for k, cell in enumerate(query.named):
        x = members.cell(*cell)[:, None]
        sums[:, :, k : k + 1] = power_sums(x[:, :0], x)
    return Reply(wide={"total": sums[0], "squares": sums[1]})


def ranks(site: Site, query: queries.Ranks, least: int = 1) -> Reply:
    """With `least` above 1, two counts of a cell differ by no row or by that many."""
    if not 0 < len(query.cuts) == len(query.cells):
        raise MalformedError("its 'cuts' are not those of its cells")
    members, below = members_of(site, query.cohort), []
    for cell, cuts in zip(query.named, query.cuts, strict=True):
        x = np.sort(members.cell(*cell))
        below.append(np.searchsorted(_pooled(x, least), cuts, side="right"))
    pooled = np.array([least > 1], np.float64)
    return Reply({"below": np.concatenate(below).astype(np.float64), "pooled": pooled})


def overlap(site: Site, query: queries.CohortOverlap) -> Reply:
    members, others = members_of(site, query.cohort), list[dict[str, Flags]]()
    for design in map(Design.from_text, query.designs):
        names = [*design.plan.formula.outcome_columns, *design.columns]
        cases = design.cases(site.table)
        rows = cases.labelled()
        others.append({fold(name): rows & ~cases.lacks(name) for name in names})
    for cohort in map(Cohort.from_text, query.cohorts):
        theirs = cohort.read(site.table)
        others.append({fold(name): theirs.having(name) for name in cohort.entries})
    differences = np.zeros(query.sums()["differences"])
    for k, name in enumerate(query.agreed.entries):
        own = members.having(name)
        differences[:, k] = [(own != other.get(fold(name), own)).sum() for other in others]
    return Reply({"differences": differences})


def _are_codes(x: Floats) -> bool:
    return bool(np.isin(x, np.arange(len(CODES))).all())


def _apart(x: Floats) -> int:
    return int((x != commonest(x[:, None])).sum()) if len(x) else 0


def _pooled(x: Floats, least: int) -> Floats:
    """Microaggregation: each run of `least` or more sorted values takes its mean."""
    if least <= 1 or not len(x):
        return x
    run = np.arange(len(x)) * max(len(x) // least, 1) // len(x)
    return np.sort((np.bincount(run, x) / np.bincount(run))[run])
