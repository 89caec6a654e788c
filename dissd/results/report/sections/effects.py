"""What the report says of `--exposure`, before anything else."""

from collections.abc import Iterator

from dissd.results.report import digits
from dissd.results.report.figures import forest
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table, stated_test
from dissd.support.types import Json
from dissd.support.wording import quoted

_SUBGROUP_NOTE = (
    "Each effect comes from the one model, averaged over the exposure's other interactions. A "
    "number is shown at its mean and one standard deviation either side. Judge a difference by "
    "the test of interaction, and not by which intervals exclude no effect."
)


def section(found: Findings) -> Section | None:
    if not (exposure := found.record.get("exposure")):
        return None
    tables = [_effects(found, exposure), _subgroups(found, exposure)]
    parts = {"plots": list(filter(None, _plots(found, exposure))), "note": _SUBGROUP_NOTE}
    heading = f"Effect of {found.factor_label(exposure['name'])}"
    methods = list(_sentences(found, exposure))
    return Section("exposure", heading, tables, "effects.html", parts, methods)


def _quantity(found: Findings) -> str:
    """What a mean prediction is called."""
    has_offset = bool(found.model.design.plan.formula.offsets)
    return found.model.family.prediction_name(found.settings, has_offset=has_offset)


def _effects(found: Findings, exposure: Json) -> Table:
    rows = []
    for effect in exposure["effects"]:
        rows.append(Row(found.label(effect["name"]), [], strong=True))
        is_alone = len(found.slopes) == len(exposure["terms"])
        measure = f"Adjusted {(found.ratio or 'difference').lower()}"
        measure = (found.ratio or "Difference") if is_alone else measure
        rows.append(_row(measure, found.effect(effect), effect))
        marginal = found.record.get("marginal", [])
        rows += [_standardised(found, row) for row in marginal if row["name"] == effect["name"]]
    heads = ["Exposure", "Estimate", f"{found.level} CI", "p"]
    return Table(heads, rows, [" ".join(_notes(found, exposure))])


def _row(label: str, numbers: tuple[str, str], row: Json) -> Row:
    cells = [*numbers, digits.p_value(row["p_value"])]
    return Row(label, cells, row.get("reason", ""), indented=True)


def _standardised(found: Findings, row: Json) -> Row:
    quantity = _quantity(found)
    if row["measure"] == "log_ratio":
        name = "ratio of means" if quantity == "mean" else f"{quantity} ratio"
        return _row(f"Standardised {name}", found.effect(row), row)
    name = "difference" if quantity == "mean" else f"{quantity} difference"
    if quantity == "risk":
        name += ", percentage points"
        row = row | {key: _in_percent(row[key]) for key in ("estimate", "se", "ci_low", "ci_high")}
    return _row(f"Standardised {name}", found.effect(row, as_ratio=False), row)


def _notes(found: Findings, exposure: Json) -> Iterator[str]:
    quantity = _quantity(found)
    if means := exposure.get("means"):
        values = (f"{mean['level']}: {_mean(mean['estimate'], quantity)}" for mean in means)
        yield f"The standardised {quantity}s are {'; '.join(values)}."
    if "marginal" in found.record:
        rows = "labelled and unlabelled" if "proxy" in found.record else f"{found.record['n']:,}"
        yield (
            f"Standardised effects compare the predictions for all {rows} rows under each exposure."
        )
    if exposure["per_unit"]:
        yield "Effects are for one unit more."
    if exposure["per_unit"] and len(exposure["terms"]) > 1:
        yield "The effect is curved, and the adjusted one is taken at the exposure's mean."
    if exposure["subgroups"]:
        yield "The adjusted effect is averaged over the subgroups."
    if any("interval" in row for row in exposure["effects"]):
        yield "Its estimate is skewed, so intervals come from the likelihood."
    if test := exposure.get("test"):
        yield f"Test of any effect, over all its terms: {stated_test(test)}."
    yield "No p-value here is adjusted for multiplicity."


def _in_percent(share: float | None) -> float | None:
    return share and 100 * min(max(share, -1e300), 1e300)


def _mean(value: float, quantity: str) -> str:
    return f"{digits.number(_in_percent(value))}%" if quantity == "risk" else digits.number(value)


def _groups(found: Findings, exposure: Json, name: str) -> Iterator[tuple[str, Json, list[Json]]]:
    for group in exposure["subgroups"]:
        if group["name"] == name:
            yield found.caption(group["by"]), group["test"], group["effects"]


def _subgroups(found: Findings, exposure: Json) -> Table:
    rows = []
    for effect in exposure["effects"] if exposure["subgroups"] else ():
        if len(exposure["effects"]) > 1:
            rows.append(Row(found.label(effect["name"]), [], strong=True))
        for by, test, effects in _groups(found, exposure, effect["name"]):
            rows.append(Row(by, ["", "", digits.p_value(test["p_value"])], strong=True))
            rows += [
                Row(row["level"], [*found.effect(row), ""], row.get("reason", ""), indented=True)
                for row in effects
            ]
    heads = ["Subgroup", found.ratio or "Estimate", f"{found.level} CI", "p for interaction"]
    return Table(heads, rows, [_SUBGROUP_NOTE] if rows else [])


def _plots(found: Findings, exposure: Json) -> Iterator[forest.Forest | None]:
    for effect in exposure["effects"] if exposure["subgroups"] else ():
        groups = {
            f"{by} (interaction: {stated_test(test, with_df=False)})": effects
            for by, test, effects in _groups(found, exposure, effect["name"])
        }
        yield forest.of_subgroups(found, found.label(effect["name"]), groups, effect)


def _sentences(found: Findings, exposure: Json) -> Iterator[str]:
    yield (
        f"The exposure was '{exposure['name']}'; it was in the model by design, and its p-value "
        "was not adjusted for multiplicity."
    )
    if "marginal" in found.record:
        yield (
            "We standardised its effect over the study's rows (g-computation), with intervals by "
            "the delta method and the covariates taken as fixed."
        )
    if groups := list(dict.fromkeys(group["by"] for group in exposure["subgroups"])):
        yield f"Effects by {quoted(groups, 20)} came from interactions, with Wald's tests."
