"""A validation in the words and tables that the terminal and the pages share."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from dissd.families import FAMILIES
from dissd.results.report import decisions, digits
from dissd.results.report.figures import calibration
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table, in_order
from dissd.support.types import Json
from dissd.support.wording import counted, listed
from dissd.validation.figures import ENDS

_NAMES = {
    "auc": ("AUC", "AUC"),
    "auc_within_sites": ("AUC within sites", ""),
    "brier": ("Brier score", "Brier"),
    "r_squared": ("R-squared", "R-squared"),
    "rmse": ("Root mean squared error", "RMSE"),
    "calibration_slope": ("Calibration slope", "Slope"),
    "observed_over_expected": ("Observed / expected", "O/E"),
    "mean_error": ("Observed - expected", "O - E"),
}
"""In the overall table, and as a column of the sites' table."""
_WITHOUT_INTERVAL = ("brier", "rmse")
"""In the sites' table, which has room for three."""
_UNITLESS = ("auc", "r_squared", "calibration_slope", "observed_over_expected")
_MOST_SITE_ROWS = 40


@dataclass(frozen=True)
class Performance:
    record: Json
    """The record of a fit with --validate, or of `dissd validate`."""

    def section(self, heading: str, *how: str) -> Section:
        """`how` are the sentences that say which predictions were judged."""
        points, is_number = self._overall.get("calibration", []), self._overall["events"] is None
        plot = calibration.plot(points, self._quantity, from_zero=not is_number)
        each = self._of_each()
        parts: Json = {"plot": plot, "level": self._level, "how": " ".join(how), "each": each}
        if len(each.rows) > _MOST_SITE_ROWS:
            each = Table([], [], ["Each site's own figures are in the page that --out writes."])
        tables = [
            self._of_all(heading),
            each,
            self._between_sites(),
            decisions.table(self._overall),
        ]
        parts["decision_curve"] = decisions.plot(self._overall)
        methods = [*how, *self._methods()]
        return Section("validation", heading, tables, "validation.html", parts, methods)

    @cached_property
    def _overall(self) -> Json:
        rows: Sequence[Json] = self.record["validation"]
        return next((row for row in rows if row["site"] is None), {"n": 0, "events": None})

    @property
    def _level(self) -> str:
        return digits.percent(self.record["settings"]["confidence"])

    @property
    def _is_survival(self) -> bool:
        return FAMILIES[self.record["loss"]].has_follow_up

    @property
    def _quantity(self) -> str:
        if self._overall["events"] is None:
            return "outcome"
        return (
            "events per row" if self._is_survival or self._overall.get("brier") is None else "risk"
        )

    def _name(self, measure: str, *, short: bool = False) -> str:
        if measure == "auc" and self._is_survival:
            return "C-index" if short else "C-index within sites"
        is_within = measure in ("auc", "r_squared") and self._overall.get("own_baselines")
        return _NAMES[measure][short] + " within sites" * bool(is_within and not short)

    def _of_all(self, heading: str) -> Table:
        overall = self._overall
        rows = [
            Row(self._name(measure), list(_cells(overall, measure, _reach(overall, measure))))
            for measure in _NAMES
            if overall.get(measure) is not None
        ]
        events = "" if overall["events"] is None else f" with {counted(overall['events'], 'event')}"
        sites = counted(overall.get("sites", 0), "site")
        notes = [f"From {counted(overall['n'], 'row')}{events} at {sites}."]
        if overall.get("calibration_slope") is None:
            notes.append("There is no slope: the predictions do not vary, or its fit has no end.")
        else:
            notes.append("A slope below 1 means that the predictions are too extreme.")
        if overall.get("own_baselines"):
            notes.append(
                "Each site's baseline is fitted there, so its overall level is not judged."
            )
        if "horizon" in overall:
            notes.append(
                f"Events are compared with the stored baseline up to time {overall['horizon']:g}."
            )
        return Table([heading, "Estimate", f"{self._level} CI"], rows, [" ".join(notes)])

    def _of_each(self) -> Table:
        own = in_order(row for row in self.record["validation"] if row["site"] is not None)
        shown = [m for m in _NAMES if _NAMES[m][1] and any(r.get(m) is not None for r in own)]
        if "mean_error" in shown and "observed_over_expected" in shown:
            shown.remove("observed_over_expected")
        counts = ["n", "events"] if self._overall["events"] is not None else ["n"]
        # One number of digits for each column; those without units get two decimals.
        reaches = {m: statistics.median(_reach(row, m) for row in own) for m in shown}
        reaches |= dict.fromkeys(_UNITLESS, 0.1)
        rows = []
        for row in own:
            cells = [digits.count(row[key]) for key in counts]
            for measure in shown:
                value, ends = _cells(row, measure, reaches[measure])
                is_bare = measure in _WITHOUT_INTERVAL or not ends
                cells.append(value if is_bare else f"{value} ({ends})")
            rows.append(Row(row["site"], cells))
        heads = [self._name(measure, short=True) for measure in shown]
        told = {row["site"] for row in own}
        notes = [f"In brackets, {self._level} intervals."] if rows and shown else []
        if silent := [site["name"] for site in self.record["sites"] if site["name"] not in told]:
            who = listed("site", silent) if told else "any site"
            notes.append(
                f"There are no own figures for {who}. They need the site's permission, and enough "
                "of its rows with and without the outcome."
            )
        if len(self.record["sites"]) == 1 and told:
            return Table([], [])
        return Table(["Site", *["Rows", "Events"][: len(counts)], *heads], rows, [" ".join(notes)])

    def _between_sites(self) -> Table:
        rows = []
        for measure, own in self._overall.get("between_sites", {}).items():
            spans = [
                f"{own[a]:.2f} to {own[b]:.2f}" for a, b in (("least", "most"), ("low", "high"))
            ]
            rows.append(
                Row(
                    self._name(measure, short=True),
                    [f"{own['sites']:,}", spans[0], f"{own['sd']:.2f}", spans[1]],
                )
            )
        note = (
            "The range holds chance too, and the SD does not. That is of the logit "
            f"of the {self._name('auc', short=True)}, and of the logarithm of O/E. A new site's "
            f"true figure is expected within its {self._level} prediction interval."
        )
        return Table(
            ["Between sites", "Sites", "Range", "SD", "At a new site"], rows, [note] * bool(rows)
        )

    def _methods(self) -> Iterator[str]:
        if "between_sites" in self._overall:
            yield (
                "The sites' own figures were combined by random-effects meta-analysis, with Paule "
                "and Mandel's variance and a prediction interval from Student's t."
            )
        if self._overall.get("net_benefit"):
            yield "Clinical use was assessed by net benefit over thresholds of predicted risk."
        if self._overall.get("own_baselines"):
            yield "Predictions were judged within sites, each with its own baseline."
        if self._is_survival and self._overall.get("brier") is not None:
            yield (
                "The Brier score was weighted by the inverse of each site's censoring curve, at "
                "the sites that followed patients for so long."
            )
        yield (
            "The calibration slope is that of the outcome's regression on the linear predictor. "
            f"The {self._level} intervals of the validation use sandwich variances, and take the "
            "models and the sites as given."
        )


def _reach(row: Json, measure: str) -> float:
    low, high = (row.get(measure + end) for end in ENDS[1:])
    return 0.0 if low is None or high is None else float(high - low) / 2


def _cells(row: Json, measure: str, reach: float) -> tuple[str, str]:
    """The estimate and its interval, with the digits that an interval of this reach earns."""
    value, low, high = (row.get(measure + end) for end in ENDS)
    if value is None or low is None or high is None:
        return digits.number(value, reach), ""
    value, low, high = digits.together([value, low, high], reach)
    return value, f"{low} to {high}"
