"""Study-wide centres, scales and knots, from sums alone."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dissd.data.design.bases import Polynomial, Scale, Spline
from dissd.data.design.plan import Plan
from dissd.numerics import double_double
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.columns import Learn
from dissd.support.errors import InputError
from dissd.support.types import Floats

_LABEL = "learning the transforms"
_CUTS = 512
_PASSES = 3
"""Each pass narrows the search for a quantile by the number of cuts."""

_States = dict[str, dict[str, list[float]]]
_Rows = dict[str, int]
_Moments = dict[str, tuple[float, float]]


def learn(plan: Plan) -> Procedure[Plan]:
    """The plan with all that its transforms need, taken over the labelled complete rows."""
    if not plan.transforms:
        return plan
    rows, moments = yield from _moments(plan)
    states: _States = {code: {} for code in plan.transforms}
    for code, transform in plan.transforms.items():
        basis, (mean, spread) = transform.basis, moments[code]
        if isinstance(basis, Scale):
            scale = (
                spread * math.sqrt(rows[code] / (rows[code] - basis.ddof)) if basis.rescale else 1.0
            )
            states[code] = {"centre": [mean * basis.centre], "scale": [scale]}
        elif isinstance(basis, Polynomial):
            states[code] = {"centre": [mean], "scale": [spread]}
    for code, knots in (yield from _knots(plan, rows, moments)).items():
        states[code]["knots"] = knots
    plan = replace(plan, learned=states)
    plan.check()
    yield from _finish_bases(plan, rows, states)
    return plan


def _moments(plan: Plan) -> Procedure[tuple[_Rows, _Moments]]:
    query = Learn(design=plan.to_text(), part="moments", transforms=list(plan.transforms))
    sums = yield from query.ask(_LABEL)
    rows, moments = {}, {}
    for k, code in enumerate(query.transforms):
        rows[code] = count = round(float(sums[query.rows_key(k)]))
        if count < 2:
            raise InputError(
                f"too few rows are complete to compute {code}; see what is missing with dissd check"
            )
        totals = sums[f"total{k}"], sums[f"squares{k}"]
        mean, variance = (float(v[0]) for v in double_double.mean_and_variance(count, *totals))
        moments[code] = mean, math.sqrt(variance) if variance > (1e-14 * mean) ** 2 else 0.0
    return rows, moments


def _knots(plan: Plan, rows: _Rows, moments: _Moments) -> Procedure[dict[str, list[float]]]:
    searches = {
        code: _Search(transform.basis, rows[code], *moments[code])
        for code, transform in plan.transforms.items()
        if isinstance(transform.basis, Spline) and None in transform.basis.knots
    }
    for _ in range(_PASSES if searches else 0):
        cuts = [search.cuts() for search in searches.values()]
        query = Learn(design=plan.to_text(), part="counts", transforms=list(searches), cuts=cuts)
        sums = yield from query.ask(_LABEL)
        for k, search in enumerate(searches.values()):
            search.narrow(cuts[k], sums[f"counts{k}"])
    return {code: search.knots() for code, search in searches.items()}


def _finish_bases(
    plan: Plan, rows: _Rows, states: Mapping[str, dict[str, list[float]]]
) -> Procedure[None]:
    bases = {
        code: basis
        for code, transform in plan.transforms.items()
        if not isinstance(basis := transform.basis, Scale)
        and basis.sizes.keys() != states[code].keys()
    }
    if not bases:
        return
    widths = [
        2 * b.width + 1 if isinstance(b, Polynomial) else len(b.knots) for b in bases.values()
    ]
    query = Learn(design=plan.to_text(), part="basis", transforms=list(bases), basis_sizes=widths)
    sums = yield from query.ask(_LABEL)
    for k, (code, basis) in enumerate(bases.items()):
        totals = sums[f"basis{k}"]
        if isinstance(basis, Spline):
            states[code]["means"] = (totals / rows[code]).tolist()
            continue
        try:
            states[code]["weights"] = basis.weights(totals)
        except InputError as error:
            raise InputError(f"the formula cannot use {code}: {error.message}") from None


class _Search:
    """Brackets the order statistics on either side of each quantile that a spline lacks."""

    def __init__(self, spline: Spline, rows: int, mean: float, spread: float) -> None:
        self.given = spline.knots
        self.places = np.linspace(0, rows - 1, len(spline.knots))
        open_places = self.places[[knot is None for knot in spline.knots]]
        self.ranks = np.unique([np.floor(open_places), np.ceil(open_places)])
        # No value lies further than this from the mean (Samuelson's inequality).
        reach = 1.001 * spread * math.sqrt(rows) + 1e-12 * abs(mean)
        self.low = np.full(len(self.ranks), mean - reach)
        self.high = np.full(len(self.ranks), mean + reach)

    def cuts(self) -> Floats:
        return np.unique(np.linspace(self.low, self.high, _CUTS + 1))

    def narrow(self, cuts: Floats, counts: Floats) -> None:
        above = np.clip(np.searchsorted(counts, self.ranks + 0.5), 0, len(cuts) - 1)
        self.low, self.high = cuts[np.maximum(above - 1, 0)], cuts[above]

    def knots(self) -> list[float]:
        values = [roundest(low, high) for low, high in zip(self.low, self.high, strict=True)]
        quantiles = np.interp(self.places, self.ranks, values)
        pairs = zip(self.given, quantiles, strict=True)
        return [float(quantile if knot is None else knot) for knot, quantile in pairs]


def roundest(low: float, high: float) -> float:
    """The number with fewest digits in the bracket: the value itself, for recorded data."""
    if low <= 0 <= high:
        return 0.0
    rounded = (float(f"{(low + high) / 2:.{digits}e}") for digits in range(17))
    return next((value for value in rounded if low <= value <= high), high)
