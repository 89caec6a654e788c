"""The tables that the terminal and the page share, with their cells as text."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from dissd.results.report import digits
from dissd.results.report.counts import dropped_rows
from dissd.results.report.findings import Findings, gaps
from dissd.support.types import Json
from dissd.support.wording import counted, listed


@dataclass(frozen=True)
class Row:
    label: str
    cells: list[str]
    remark: str = ""
    """Why numbers are missing."""
    strong: bool = False
    indented: bool = False


@dataclass(frozen=True)
class Table:
    heads: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)


def term_notes(found: Findings) -> list[str]:
    """What a reader needs to know about the table of terms."""
    tested = counted(found.in_family, "term")
    adjusted = f"adjusted p-values use {found.adjustment} over {tested}"
    adjusted = adjusted if found.is_adjusted else "no p-value is adjusted"
    if found.is_adjusted and found.in_family < found.tested:
        adjusted += ", without the exposure"
    notes = [f"Intervals use {found.errors}; {adjusted}."] * bool(
        found.slopes or found.model.intercept
    )
    if rare := sum("interval" in term for term in found.slopes):
        notes.append(
            f"For {counted(rare, 'term')} with a skewed estimate they come from the likelihood."
        )
    if shape := found.record.get("shape"):
        theta = digits.number(shape["estimate"], shape["se"])
        notes.append(
            f"The shape θ is {theta} (standard error {digits.number(shape['se'], shape['se'])})."
            if shape["se"]
            else "The counts are not overdispersed: θ is at its limit, which is Poisson's model."
        )
    if found.is_sparse:
        notes.append(
            f"The sparse model has {found.selected:,} of {counted(len(found.slopes), 'term')}. "
            "Estimates are debiased, so they may differ from its coefficients."
        )
    if found.shown and not found.notable:
        notes.append(
            f"No term is selected or significant after adjustment; these are the "
            f"{len(found.shown)} with the most standard errors from zero."
        )
    elif hidden := len(found.slopes) - len(found.shown):
        notes.append(
            f"Not shown: {counted(hidden, 'term')}, neither selected nor significant at "
            f"{found.alpha:.3g} after adjustment."
        )
    return notes


def not_effects(found: Findings) -> list[str]:
    """Why some of the table's terms cannot be read by themselves."""
    shown, notes = {term["name"] for term in found.shown}, []
    if shown & found.curve_columns:
        notes.append("The columns of a spline or a polynomial mean something only as a curve.")
    if shown & (found.not_effects - found.curve_columns):
        notes.append(
            "A main effect at a zero far from the rows, such as an age of 0, is an extrapolation; "
            "read its effect at the averages instead."
        )
    return notes


def selective(found: Findings, labels: dict[str, str]) -> Table:
    """The selected terms, with intervals that allow for their selection."""
    rows = []
    for term in (t for t in found.shown if {"selective_low", "selective_high"} <= t.keys()):
        if term["name"] in found.not_effects:
            continue
        as_ratio = term["name"] not in found.baselines
        second = term | {"ci_low": term["selective_low"], "ci_high": term["selective_high"]}
        cells = [*found.effect(term, as_ratio=as_ratio), found.effect(second, as_ratio=as_ratio)[1]]
        rows.append(Row(labels.get(term["name"]) or term["name"], cells))
    heads = [
        "Selected term",
        found.ratio or "Estimate",
        f"{found.level} CI",
        "Allowing for selection",
    ]
    note = (
        "A term is selected partly for its luck. Report the last column for a term that you "
        "single out because it was selected."
    )
    return Table(heads, rows, [note] if rows else [])


def stated_test(test: Json, *, with_df: bool = True) -> str:
    """Such as `p = 0.012 on 4 degrees of freedom`."""
    if not (p := digits.p_value(test["p_value"])):
        return "no test"
    text = f"p {p[0]} {p[1:]}" if p[0] in "<>" else f"p = {p}"
    return f"{text} on {counted(test['df'], 'degree')} of freedom" if with_df else text


def joint_tests(found: Findings) -> Table:
    rows = [
        Row(
            test["name"],
            [digits.number(test["statistic"]), str(test["df"]), digits.p_value(test["p_value"])],
            test.get("reason", ""),
        )
        for test in found.record.get("tests", [])
    ]
    return Table(["Joint test", "Wald statistic", "df", "p"], rows)


def contrasts(found: Findings) -> Table:
    rows = [
        Row(
            row["name"],
            [*found.effect(row), digits.p_value(row["p_value"])],
            row.get("reason", ""),
        )
        for row in found.record.get("contrasts", [])
    ]
    return Table(["Contrast", found.ratio or "Estimate", f"{found.level} CI", "p"], rows)


def by_term(found: Findings, key: str) -> dict[str, list[Json]]:
    """The rows of `by_site` or `leave_one_out`, for each term."""
    grouped = defaultdict(list)
    for row in found.record.get(key, []):
        grouped[row["term"]].append(row)
    return defaultdict(list, {term: in_order(rows) for term, rows in grouped.items()})


def in_order(rows: Iterable[Json], key: str = "site") -> list[Json]:
    """By name, with 2 before 10."""

    def place(row: Json) -> list[tuple[str, int, str]]:
        parts = re.findall(r"([^0-9]*)0*([0-9]*)", row[key])
        return [(text.casefold(), len(number), number) for text, number in parts]

    return sorted(rows, key=place)


def by_site(found: Findings, labels: dict[str, str]) -> Table:
    rows, without = [], by_term(found, "leave_one_out")
    for term, own in by_term(found, "by_site").items():
        rest = {row["site"]: found.effect(row)[0] for row in without[term]}
        rows.append(Row(labels.get(term, term), [], strong=True))
        for row in own:
            estimate, interval = found.effect(row)
            share = "" if row.get("weight") is None else f"{row['weight']:.1%}"
            size = digits.count(row.get("rows"))
            cells = [size, share, estimate or "none", interval, rest.get(row["site"], "")]
            rows.append(Row(row["site"], cells, indented=True))
    heads = [
        "By site",
        "Rows",
        "Weight",
        found.ratio or "Estimate",
        f"{found.level} CI",
        "Without the site",
    ]
    note = (
        "Each site's estimate holds the other terms at their pooled values, so its interval is "
        "narrower than that of the site's own fit, above all beside interactions."
    )
    return Table(heads, rows, [note, *_baseline_notes(found)] if rows else [])


def _baseline_notes(found: Findings) -> list[str]:
    if not (found.ratio and found.baselines):
        return []
    measure = found.ratio.removesuffix(" ratio").lower()
    return [f"For {listed('term', sorted(found.baselines))} this is the {measure}, not a ratio."]


def heterogeneity(found: Findings, labels: dict[str, str]) -> Table:
    without, rows = by_term(found, "leave_one_out"), []
    for row in found.record.get("heterogeneity", []):
        share = "" if row["i_squared"] is None else f"{row['i_squared']:.0%}"
        q = "" if row["q"] is None else f"{row['q']:,.1f}"
        cells = [f"{row['sites']:,}", q, digits.p_value(row["p_value"]), share]
        spread = _spread(found, without[row["term"]])
        label = labels.get(row["term"], row["term"])
        rows.append(Row(label, [*cells, spread], row.get("reason", "")))
    note = (
        "Q and I-squared compare the sites' scores, with the other terms held. The last "
        f"column is the range of the {(found.ratio or 'estimate').lower()} as each site is left "
        "out in turn."
    )
    heads = ["Heterogeneity", "Sites", "Q", "p", "I-squared", "One left out"]
    return Table(heads, rows, [note, *_baseline_notes(found)])


def _spread(found: Findings, rows: list[Json]) -> str:
    fitted = [row for row in rows if row["se"] is not None]
    if not fitted:
        return ""
    estimates, error = [row["estimate"] for row in fitted], min(row["se"] for row in fitted)
    write = digits.ratios if found.ratio else digits.together
    span = " to ".join(write([min(estimates), max(estimates)], error))
    return span if len(fitted) == len(rows) else f"{span} ({len(fitted)} of {len(rows)})"


def lacking_sites(rows: list[Json]) -> list[str]:
    """Why sites have no estimate, once for each reason."""
    sites = defaultdict(list)
    for row in rows:
        if row["se"] is None:
            sites[row.get("reason", "no reason is recorded")].append(row["site"])
    return [f"No estimate for {listed('site', names)}: {why}." for why, names in sites.items()]


def accounting(found: Findings, most_columns: int = 4) -> Table:
    """What became of each site's rows. The remark says which columns cost rows."""

    def row(name: str, counts: Json, strong: bool = False) -> Row:
        dropped = counts["dropped"]
        numbers = [counts[key] for key in ("rows", "rows_used", "rows_unlabelled")]
        numbers.append(dropped_rows(counts))
        return Row(
            name, list(map(digits.count, numbers)), gaps(dropped or {}, most_columns), strong
        )

    rows = [row(site["name"], site) for site in in_order(found.record["sites"], "name")]
    total = row("All sites", found.record["accounting"], strong=True)
    return Table(["Site", "Rows", "Used", "No outcome", "Dropped"], [*rows, total])
