"""A prediction model's whole equation. It is for the page of a fit with --validate."""

import math
from collections.abc import Iterator

import numpy as np

from dissd.data.design.coding import Part
from dissd.data.design.factors import Factor
from dissd.results.equation import Curve, Piece, curve, curves
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table

_MOST_TERMS = 300


def section(found: Findings) -> Section | None:
    model = found.model
    if not found.settings.get("validate") or found.selected > _MOST_TERMS:
        return None
    slopes = np.array([term["coefficient"] for term in model.slopes], np.float64)
    baselines = [*model.intercept, *model.site_intercepts]
    rows = [
        Row(t["name"], [_written(t["coefficient"])])
        for t in baselines
        if t["coefficient"] is not None
    ]
    drawn: list[tuple[str, Curve]] = []
    for block, span in model.design.spans:
        if not (bases := [part for part in block.parts if part.is_basis]):
            rows += [
                Row(name, [_written(own)])
                for name, own in zip(block.names, slopes[span], strict=True)
                if own
            ]
        elif slopes[span].any():
            drawn += [("Add", own) for own in curves(model, block, slopes[span])]
            for part in bases[1:]:
                units = zip(part.names, np.eye(len(part.names)), strict=True)
                drawn += [(f"Here {name} is", curve(model, part, unit, [])) for name, unit in units]
    rows += [Row(factor.name, ["1"]) for factor in model.design.plan.formula.offsets]
    tables = [
        Table(["Term", "Coefficient"], rows, list(_definitions(found))),
        *(_pieces(*own) for own in drawn),
        _baseline(found),
    ]
    parts = {"tables": tables, "rule": _rule(found)}
    return Section("equation", "The equation", template="equation.html", parts=parts)


def _rule(found: Findings) -> str:
    start = "Multiply each term by its coefficient and add up, with any curves below, to get η."
    if "survival" not in found.record:
        typical = " It is for a typical site." * ("site_sd" in found.record)
        return f"{start} The prediction is {found.model.family.response_text}.{typical}"
    survival = found.record["survival"]
    relative = f"exp(η - ({_written(survival['centre'])}))"
    if "baseline" not in survival or "rivals" in survival["baseline"]:
        risk = " A risk needs the competing events' model too; use dissd predict." * (
            "baseline" in survival
        )
        return f"{start} The relative hazard is {relative}.{risk}"
    return f"{start} The risk by a time is 1 - exp(-H × {relative}), with H the baseline below."


def _definitions(found: Findings) -> Iterator[str]:
    plan = found.model.design.plan
    if any("[" in term["name"] for term in found.slopes if term["coefficient"]):
        yield "A term with a level in square brackets is 1 at that level and otherwise 0."
    if any(len(term) > 1 for term in plan.formula.terms):
        yield "A colon multiplies."
    for code, transform in plan.transforms.items():
        if transform.basis.width == 1:
            own = curve(found.model, Part(Factor(code, transform), (code,)), np.ones(1), [])
            yield from (
                f"{code} is {_polynomial(piece, own.argument)}, for {_span(piece)}."
                for piece in own.pieces
            )
    if "imputation" in found.record:
        yield "It is for a patient without gaps; dissd predict imputes them."


def _pieces(lead: str, own: Curve) -> Table:
    head = f"{lead} a curve of x = {own.argument}" + "".join(
        f", times {name}" for name in own.times
    )
    return Table([head], [Row(_span(piece), [], _polynomial(piece, "x")) for piece in own.pieces])


def _span(piece: Piece) -> str:
    if math.isinf(piece.low):
        return "all values" if math.isinf(piece.high) else f"up to {_written(piece.high)}"
    return f"from {_written(piece.low)}" + f" to {_written(piece.high)}" * math.isfinite(piece.high)


def _polynomial(piece: Piece, x: str) -> str:
    base = f"({x} {'-+'[piece.origin < 0]} {_written(abs(piece.origin))})" if piece.origin else x
    powers = ["", f" × {base}", *(f" × {base}^{k}" for k in range(2, len(piece.coefficients)))]
    parts = (
        _written(own) + power for own, power in zip(piece.coefficients, powers, strict=True) if own
    )
    return " + ".join(parts).replace("+ -", "- ") or "0"


def _baseline(found: Findings) -> Table:
    baseline = found.record.get("survival", {}).get("baseline")
    if not baseline or "rivals" in baseline:
        return Table([], [])
    columns = [
        ["" if h is None else _written(h) for h in own["cumulative_hazard"]]
        for own in baseline["strata"]
    ]
    rows = [
        Row(f"{round(time, 12):,.10g}", cells)
        for time, *cells in zip(baseline["times"], *columns, strict=True)
    ]
    heads = [", ".join(["H", *own["levels"]]) for own in baseline["strata"]]
    return Table(["Time", *heads], rows[1:], ["Between two times, H runs in a straight line."])


def _written(value: float) -> str:
    return f"{value:.7g}"
