"""The linear predictor that a site is to judge. No row's outcome has a part in its own."""

from dataclasses import replace

import numpy as np

from dissd.client.answers.predicted import with_offset
from dissd.client.answers.rows import scaled_rows
from dissd.client.answers.validation.one_step import without_own_rows
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.imputation.equations import Equations
from dissd.imputation.gapped import GappedRows
from dissd.imputation.pool import expected_terms
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries.validation.judge import Judge
from dissd.support.types import Floats


def linear_predictor(site: Site, query: Judge) -> Floats | None:
    """Standardised, and without the formula's offset. None if no model is for this site."""
    names = [site.name] if query.left_out is None else query.left_out
    if query.betas.shape != (len(names), len(query.terms)):
        raise MalformedError("its coefficients are not those of its models")
    if site.name not in names:
        return None
    model, beta = names.index(site.name), np.zeros(query.term_count)
    is_own_fit = query.study_hessian is not None
    beta[query.terms] = without_own_rows(site, query) if is_own_fit else query.betas[model]
    rows = with_offset(site, query, replace(scaled_rows(site, query), offset=0.0))
    eta = rows.x.right_product(beta[:, None])[:, 0] + rows.offset
    if query.gap_structures and query.gap_numbers and query.gap_structures[model]:
        equations = Equations.unpacked(query.gap_structures[model], query.gap_numbers[model])
        slopes = beta[int(query.intercept == "shared") :] / query.scaling[1, :-1]
        eta = eta + _for_gaps(site, query.design, equations, slopes)
    return eta


def _for_gaps(site: Site, text: str, equations: Equations, slopes: Floats) -> Floats:
    """What the gaps' expected values add to the design's fills, as in `dissd predict`."""
    cases, targets = site.cases(text), equations.targets
    labelled, change = cases.labelled(), np.zeros(len(site.table))
    if (rows := labelled & np.any([cases.lacks(t.name) for t in targets], axis=0)).any():
        as_they_are = np.outer([0.0, 1.0], np.ones(len(slopes)))
        design = Design.from_text(text)
        gapped = GappedRows.of(design, cases, rows, targets, as_they_are, intercept=False)
        filled = gapped.x.columns(gapped.varying)
        change[rows] = (expected_terms(equations, gapped) - filled) @ slopes[gapped.varying]
    return change[labelled]
