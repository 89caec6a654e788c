"""How a site's labelled rows differ from the rest, and the moments of its proxies."""

import numpy as np

from dissd.client.answers.proxy_rows.features import Features
from dissd.client.answers.scaling import power_sums
from dissd.client.site import Site
from dissd.data.design.proxy import Labelling, proxy_batches
from dissd.data.design.rows import Rows, commonest
from dissd.numerics.matrix.choice import standardised
from dissd.numerics.matrix.dense import Dense
from dissd.numerics.matrix.matrix import Matrix
from dissd.numerics.shapes import Shapes
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.proxy.requests import Labelled, LabelledTotals
from dissd.support.types import Floats

_RESOLUTION = 0.25
"""In standard errors. It is far coarser than what one row moves."""
_MOST_SKEWNESS = 0.3
"""Of a difference."""
_LEAST_ROWS = 10
"""On either side of a comparison."""


def labelled(site: Site, query: Labelled) -> Reply:
    if query.beta.shape != (query.term_count,):
        raise MalformedError("its coefficients are not those of its terms")
    rows, shapes, wide = Features.of(site, query), query.sums(), query.wide_sums()
    plan, labelling = rows.design.plan, rows.labelling
    sums = {name: np.zeros(shape) for name, shape in shapes.items()}
    sums |= {name: np.zeros((2, *shape)) for name, shape in wide.items()}
    if not labelling.used.any():
        sums["counts"][0] = bool(plan.proxy_columns) and len(rows.labelled.unlabelled) > 0
        return LabelledTotals.from_sums(sums).to_reply(*wide)

    x = standardised(rows.x, *query.scaling[:, :-1], intercept=False)
    prediction = Dense(x.right_product(query.beta[int(query.intercept == "shared") :, None]))
    compared, start = [_differences(own, labelling, rows.labelled) for own in (prediction, x)], 0
    for values in proxy_batches(plan, site.table, labelling.used):
        span, is_known = slice(start, start := start + values.shape[1]), ~np.isnan(values)
        sums["observed"][span], filled = is_known.sum(axis=0), np.where(is_known, values, 0.0)
        sums["apart"][span] = patients_apart(rows.labelled, filled[labelling.is_labelled])
        sums["total"][:, span], sums["squares"][:, span] = power_sums(filled, filled[:, :0])
        means = filled.sum(axis=0) / np.maximum(sums["observed"][span], 1)
        centred = (filled - means) * is_known
        centred /= np.maximum(np.abs(centred).max(axis=0), 1e-300)
        compared.append(_differences(Dense(centred), labelling, rows.labelled))
    sums["differences"], sums["compared"] = np.hstack(compared)
    if plan.proxy_columns:
        residuals = rows.residuals(query.beta) if rows.can_vouch else np.zeros(0)
        known, used = labelling.is_labelled.sum(), len(labelling.shares)
        sums["counts"][1:] = 1, used - known, known**2 / used, residuals @ residuals
    return LabelledTotals.from_sums(sums).to_reply(*wide)


def patients_apart(rows: Rows, values: Floats) -> Floats:
    """For each column of the labelled rows, the patients off its commonest value."""
    return rows.patients_in(values != commonest(values))


def _differences(x: Matrix, labelling: Labelling, rows: Rows) -> Floats:
    """The `differences` and `compared` of some columns, within the strata."""
    shares, is_labelled = labelling.shares, labelling.is_labelled
    spread = shares * (1 - shares)
    members = 1.0 * (labelling.strata == np.arange(labelling.strata.max() + 1)[:, None])
    between = (members @ spread / members.sum(axis=1) ** 2) @ x.left_product(members) ** 2
    whole, information = x.squares(spread), spread.sum()
    variance = whole - between
    if rows.clusters is not None:  # At worst, a patient's rows are alike and labelled together.
        variance *= np.bincount(rows.clusters)[rows.clusters].mean()
    powers = np.vstack([np.full(x.shape[1], len(shares)), x.power_sums()])
    skewness = Shapes.of(powers, np.zeros(x.shape[1])).skewness
    is_sound = (variance > 1e-9 * whole + 1e-12) & (skewness**2 <= _MOST_SKEWNESS**2 * information)
    is_sound &= min(is_labelled.sum(), (~is_labelled).sum()) >= _LEAST_ROWS
    z = x.left_product(is_labelled - shares) / np.sqrt(np.where(is_sound, variance, np.inf))
    size = is_sound * np.round(information)
    return np.array([np.round(z / _RESOLUTION) * _RESOLUTION * np.sqrt(size), size])
