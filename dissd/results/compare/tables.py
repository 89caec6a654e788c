"""A comparison's tables, which the terminal and the page share."""

from dissd.results.compare import wording
from dissd.results.compare.record import MEANS
from dissd.results.report import digits
from dissd.results.report.captions import caption
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json
from dissd.support.wording import counted

_MOST_TERMS = 80


def left_out(record: Json) -> Table:
    out = record["left_out"]
    causes = {"No outcome": out["without_outcome"]}
    causes |= {f"A gap in {caption(record, name)}": count for name, count in out["gaps"].items()}
    causes["At a site with one arm"] = out["one_arm"]
    rows = [Row("In the sites' tables", [digits.count(out["of"])])]
    rows += [Row(why, [digits.count(n)], indented=True) for why, n in causes.items() if n != 0]
    return Table(["Rows", "Count"], [*rows, Row("Compared", [f"{record['n']:,}"], strong=True)])


def arms(record: Json) -> Table:
    both = record["groups"][::-1]
    rows = [
        Row("Rows", [f"{arm['n']:,}" for arm in both]),
        Row("Effective size after weighting", [f"{arm['effective_n']:,.0f}" for arm in both]),
    ]
    is_risk = wording.is_risk(record)
    if "events" in both[0]:
        label = "Events" if is_risk else "Rows above zero"
        rows.append(Row(label, [digits.count(arm["events"]) for arm in both]))
    what = wording.measure_name(record, "difference").split()[0].lower()
    for key in both[0].get("means", ()):
        means = [arm["means"][key] for arm in both]
        cells = [_mean(mean, is_share=is_risk) for mean in means]
        rows.append(Row(f"{wording.ESTIMATORS[key]} {what}", cells))
    return Table(["Arms", *(wording.arm_name(record, arm) for arm in both)], rows)


def diagnostics(record: Json) -> Table:
    rows, notes = [], [wording.verdict(record)]
    for check in record["diagnostics"]:
        value, limit = check["value"], f"at most {check['limit']:g}"
        shown = "" if value is None else f"{value:.3f}" if value < 1 else digits.number(value)
        if check["name"] == "equipoise":
            shown, limit = _mean(value, is_share=True), f"at least {digits.percent(check['limit'])}"
        cells = [shown, limit, "passed" if check["passed"] else "FAILED"]
        rows.append(Row(wording.CHECKS[check["name"]], cells, strong=not check["passed"]))
        if check["passed"] and "allowance" in check and value > check["limit"]:
            notes.append(f"Here chance may add {check['allowance']:.2f} to the largest difference.")
    if "negative_controls" not in record:
        notes.append("No negative control was given, so hidden confounding was not looked for.")
    return Table(["Diagnostic", "Value", "Limit", "Verdict"], rows, notes)


def effects(record: Json) -> Table:
    own, rows = [e for e in record["effects"] if e["outcome"] == record["outcome"]], []
    for measure in dict.fromkeys(effect["measure"] for effect in own):
        rows.append(Row(wording.measure_name(record, measure), [], strong=True))
        for effect in (effect for effect in own if effect["measure"] == measure):
            name = wording.ESTIMATORS[effect["estimator"]]
            rows.append(Row(name, effect_cells(effect), indented=True))
            if "calibrated_se" in effect:
                cells = effect_cells(effect, "calibrated_")
                rows.append(Row(f"{name}, calibrated", cells, indented=True))
    notes = [f"Weighted effects are in {wording.POPULATIONS[record['settings']['estimand']]}."]
    if e_value := record.get("e_value"):
        name = wording.ESTIMATORS[e_value["estimator"]].lower()
        notes.append(
            f"The E-value is {e_value['estimate']:.2f} for the {name} estimate and "
            f"{e_value['interval']:.2f} for its interval: a hidden confounder would need such risk "
            "ratios with both treatment and outcome to explain it away."
        )
    return Table(["Effect", *_effect_heads(record)], rows, notes * bool(rows))


def controls(record: Json) -> Table:
    found = record.get("negative_controls", {"effects": [], "null": None})
    rows = [Row(effect["outcome"], effect_cells(effect)) for effect in found["effects"]]
    if (null := found["null"]) is None:
        return Table([], [])
    measure = found["effects"][0]["measure"]
    scale = "in each outcome's SD" if measure == "difference" else "in the log of the ratio"
    apart = sum(not e["ci_low"] <= 0 <= e["ci_high"] for e in found["effects"])
    note = (
        f"Of {counted(len(rows), 'negative control')}, {apart} had an interval without the null. "
        f"Their bias has mean {null['mean']:z.3f} and standard deviation {null['sd']:.3f}, {scale}."
    )
    heads = ["Negative control", wording.measure_name(record, measure), *_effect_heads(record)[1:]]
    return Table(heads, rows, [note])


def baseline(record: Json) -> Table:
    shown, notes = [row for row in record["balance"] if row["before"] is not None], []
    if hidden := len(record["balance"]) - len(shown):
        notes.append(f"Withheld, for small counts: {counted(hidden, 'term')}.")
    if len(shown) > _MOST_TERMS:
        notes.append(f"These are the {_MOST_TERMS} of {len(shown):,} terms that differ most.")
        shown = most_different(shown, _MOST_TERMS)
    rows = []
    for row in shown:
        means = [_mean(row[key], is_share=row["is_share"]) for key in MEANS]
        before, after = (f"{row[key]:z.3f}" for key in ("before", "after"))
        cells = [means[1], means[0], before, means[3], means[2], after]
        rows.append(Row(term_name(record, row), cells))
    notes.append(
        "Means or shares. SMD is the difference over the root of the arms' mean unweighted "
        "variance. All terms are in balance.csv."
    )
    names = [wording.arm_name(record, arm) for arm in record["groups"][::-1]]
    return Table(["Term", *[*names, "SMD"] * 2], rows, notes)


def most_different(rows: list[Json], most: int) -> list[Json]:
    return sorted(rows, key=lambda row: -max(abs(row["before"]), abs(row["after"])))[:most]


def term_name(record: Json, row: Json) -> str:
    term, columns = str(row["term"]), row["columns"]
    if len(columns) == 1 and term.startswith(f"{row['factor']}[T.") and term.endswith("]"):
        return f"{caption(record, columns[0])}: {term[len(row['factor']) + 3 : -1]}"
    return caption(record, term)


def effect_cells(effect: Json, prefix: str = "") -> list[str]:
    values = [effect[prefix + key] for key in ("estimate", "ci_low", "ci_high")]
    if None in values:
        return ["withheld", "", ""]
    write = digits.together if effect["measure"] == "difference" else digits.ratios
    estimate, low, high = write(values, effect[f"{prefix}se"])
    return [estimate, f"{low} to {high}", digits.p_value(effect[f"{prefix}p_value"])]


def _effect_heads(record: Json) -> list[str]:
    return ["Estimate", f"{digits.percent(record['settings']['confidence'])} CI", "p"]


def _mean(value: float | None, *, is_share: bool) -> str:
    return "withheld" if value is None else f"{value:z.1%}" if is_share else digits.number(value)


def survival(record: Json) -> Table:
    """A few of the curves' times, or those that the user chose."""
    if not (table := record.get("curves")):
        return Table([], [])
    times, rows = table["times"], []
    chosen = [k for k, time in enumerate(times) if time in record["settings"].get("time_grid", ())]
    chosen = chosen or sorted({round(k * (len(times) - 1) / 4) for k in range(1, 5)} - {0})
    for arm, curve in list(zip(record["groups"], table["curves"], strict=False))[::-1]:
        rows.append(Row(wording.arm_name(record, arm), [], strong=True))
        for at in (at for at in chosen if curve["survival"][at] is not None):
            share, low, high = (curve[key][at] for key in ("survival", "ci_low", "ci_high"))
            cells = [f"{curve[key][at]:,}" for key in ("at_risk", "events")]
            cells += [f"{share:.1%}", "" if None in (low, high) else f"{low:.1%} to {high:.1%}"]
            rows.append(Row(f"{times[at]:,.10g}", cells, indented=True))
    heads = [caption(record, record["time"]), "At risk", "Events so far", "Weighted survival"]
    note = "The counts are of patients, without weights. The intervals take the weights as given."
    return Table([*heads, _effect_heads(record)[1]], rows, [note])
