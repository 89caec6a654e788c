"""How far the sites' levels differ: the spread of random intercepts, and a funnel plot."""

import statistics
from collections.abc import Callable, Iterator

from scipy.special import gammaincinv, ndtri

from dissd.results.report import digits
from dissd.results.report.figures.axes import Axis
from dissd.results.report.figures.lines import Dot, Line, Lines, path
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table, in_order
from dissd.support.types import Json
from dissd.support.wording import counted, shorten

_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 850, 12, 300
_LIMITS = {"95% limits": (0.975, "5 3"), "99.8% limits": (0.999, "2 3")}
_LEAST_SIZE = 0.3
"""With fewer expected events the limits mean nothing."""
_MOST_LABELS = 6
_MOST_LISTED = 20


def section(found: Findings) -> Section | None:
    record = found.record
    if "site_sd" not in record and not record.get("site_effects"):
        return None
    told = [row for row in in_order(record.get("site_effects", ())) if None not in row.values()]
    each = _each(found, told)
    parts = {"plot": _funnel(found, [row for row in told if row["variance"] > 0]), "each": each}
    if len(told) > _MOST_LISTED:
        each = Table(
            [],
            [],
            ["Each site's observed and expected outcomes are in the page that --out writes."],
        )
    methods = list(_methods(found, bool(told)))
    return Section(
        "variation",
        "Variation between sites",
        [_spread(found), each],
        "variation.html",
        parts,
        methods,
    )


def _spread(found: Findings) -> Table:
    if (sd := found.record.get("site_sd")) is None:
        return Table([], [])
    known = found.record.get("site_variation", {})
    ends = [known[key] for key in ("ci_low", "ci_high") if key in known]

    def row(label: str, write: Callable[[float], str]) -> Row:
        return Row(
            label,
            [write(sd), " to ".join("no limit" if end is None else write(end) for end in ends)],
        )

    reach = max(end or 0.0 for end in [sd, *ends]) / 3
    rows = [row("Standard deviation of the intercepts", lambda value: digits.number(value, reach))]
    notes = [] if ends else ["The spread has no interval, as with --cluster or if a site refuses."]
    if found.ratio:
        median = 2**0.5 * float(ndtri(0.75))
        rows.append(
            row(
                f"Median {found.ratio.lower()}",
                lambda value: digits.ratios([median * value], None)[0],
            )
        )
        notes.append("The median is between two sites drawn at random, the higher over the lower.")
    return Table(["Between sites", "Estimate", f"{found.level} CI"], rows, notes)


def _each(found: Findings, told: list[Json]) -> Table:
    is_ratio = bool(found.ratio)
    rows = []
    for own in told:
        per = 1 if is_ratio else max(own["rows"], 1)
        observed, expected = own["observed"] / per, own["expected"] / per
        error = max(own["variance"], 0.0) ** 0.5 / per
        cells = [
            f"{own['rows']:,}",
            f"{observed:,.10g}" if is_ratio else digits.number(observed, error),
        ]
        cells.append(f"{expected:,.1f}" if is_ratio else digits.number(expected, error))
        cells += [f"{observed / expected:.2f}" if expected > 0 else ""] * is_ratio
        if "effect" in own:
            effect = own["effect"]
            cells += digits.ratios([effect], None) if is_ratio else [digits.number(effect, error)]
        rows.append(Row(own["site"], cells))
    heads = [
        "Site",
        "Rows",
        *(["Observed", "Expected", "O/E"] if is_ratio else ["Mean", "Expected"]),
    ]
    notes = ["Expected outcomes are those of the site's own patients at a typical site."]
    if "site_sd" in found.record:
        heads += [f"Shrunken {'ratio' if is_ratio else 'difference'}"]
        notes.append(
            "Shrinking draws a site towards the typical one, the more so the less it tells."
        )
    else:
        end = found.record.get("survival", {}).get("baseline", {}).get("times", [0])[-1]
        notes = [
            f"Expected events are those of the site's own patients up to time {end:,.10g}, "
            "under the baseline hazard of all sites."
        ]
    if silent := len(found.record["sites"]) - len(told):
        lacking = (
            f"There are no own figures for {counted(silent, 'site')}: they need the "
            "site's permission, and enough rows and events."
        )
        notes = [*notes * bool(told), lacking]
    return Table(heads, rows, notes)


def _funnel(found: Findings, told: list[Json]) -> Lines | None:
    """A ratio is taken as a gamma variable with the model's mean and variance."""
    is_ratio, told = (
        bool(found.ratio),
        [own for own in told if own["rows"] and (own["expected"] > 0 or not found.ratio)],
    )
    if len(told) < 2:
        return None
    sizes = [own["expected"] ** 2 / own["variance"] if is_ratio else own["rows"] for own in told]
    heights = [
        own["observed"] / own["expected"]
        if is_ratio
        else (own["observed"] - own["expected"]) / own["rows"]
        for own in told
    ]

    def limit(size: float, tail: float) -> float:
        if is_ratio:
            return float(gammaincinv(size, tail) / size)
        return float(ndtri(tail) * (told[0]["variance"] / told[0]["rows"] / size) ** 0.5)

    across, target = Axis(0.0, 1.06 * max(sizes), _LEFT, _RIGHT), float(is_ratio)
    span = [*heights, *(limit(statistics.median(sizes), tail) for tail in (0.001, 0.999))]
    up = Axis.around(min(span), max(span), _BOTTOM, _TOP)
    along = [size for k in range(1, 81) if (size := across.high * (k / 80) ** 2) > _LEAST_SIZE]
    lines = [Line("As expected", path(across, up, [(0.0, target), (across.high, target)]))]
    for label, (tail, dashes) in _LIMITS.items():
        for side, name in ((tail, label), (1 - tail, "")):
            lines.append(
                Line(name, path(across, up, [(size, limit(size, side)) for size in along]), dashes)
            )
    places = list(zip(told, sizes, heights, strict=True))
    outside = (
        {
            own["site"]
            for own, size, height in places
            if own["observed"] and not limit(size, 1 - tail) <= height <= limit(size, tail)
        }
        for tail, _ in _LIMITS.values()
    )
    named = next((sites for sites in outside if len(sites) <= _MOST_LABELS), set())
    dots = [
        Dot(
            across.place(size),
            up.place(height),
            f"{own['site']}: {height:.3g}",
            shorten(own["site"], 16) * (own["site"] in named),
        )
        for own, size, height in places
    ]
    titles = (
        ("Precision, as expected events", "Observed / expected")
        if is_ratio
        else ("Rows", "Observed - expected")
    )
    return Lines("Funnel plot", across, up, across.ticks(8), *titles, lines, dots)


def _methods(found: Findings, has_own: bool) -> Iterator[str]:
    if "ci_low" in found.record.get("site_variation", {}):
        yield (
            "The interval for the sites' standard deviation came from its restricted profile "
            "likelihood, with Feldman and Cousins's cut-offs near zero."
        )
    if has_own:
        yield "Each site's outcomes were compared with those expected, in a funnel plot."
