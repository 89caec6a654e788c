"""A site's labelled and unlabelled rows, as the predictor sees them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.proxy import Labelling, proxy_batches, proxy_layout
from dissd.data.design.rows import Rows
from dissd.data.tables.storage import Numbers
from dissd.families import Loss
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries.model import ScaledQuery
from dissd.protocol.queries.proxy.predictor import LOSSES
from dissd.support.types import Flags, Floats, Ints


@dataclass(frozen=True)
class Features:
    """Outcomes and offsets are on the study's scale."""

    site: Site
    query: ScaledQuery[Any]

    @classmethod
    def of(cls, site: Site, query: ScaledQuery[Any]) -> "Features":
        key = query.design, query.scaling.tobytes(), query.intercept, query.linked
        return site.remember("features", key, lambda: cls(site, query))

    @property
    def design(self) -> Design:
        return Design.from_text(self.query.design)

    @property
    def loss(self) -> Loss:
        loss = LOSSES.get(self.design.plan.outcome_kind)
        if loss is None or loss.has_link != self.query.linked:
            raise MalformedError("its outcome cannot have a proxy")
        return loss

    @cached_property
    def labelling(self) -> Labelling:
        return Labelling.of(self.site.cases(self.query.design))

    @cached_property
    def x(self) -> Numbers:
        """The terms of all used rows, in the user's units."""
        return self.design.matrix(self.site.cases(self.query.design), self.labelling.used)

    @cached_property
    def offset(self) -> Floats | None:
        """In the user's units."""
        return self.site.cases(self.query.design).offset(self.labelling.used)

    @property
    def labelled(self) -> Rows:
        return self.site.rows(self.query.design)

    @cached_property
    def base(self) -> Floats:
        """The part of each used row's linear predictor that has no coefficient."""
        has_offset = self.query.linked and self.offset is not None
        return np.asarray(self.offset) if has_offset else np.zeros(len(self.labelling.shares))

    @cached_property
    def y(self) -> Floats:
        """The labelled rows' outcomes."""
        rows, (centre, spread) = self.labelled, self.query.scaling[:, -1]
        if self.query.linked:
            return rows.y
        return np.asarray(
            (rows.y - (0.0 if rows.offset is None else rows.offset) - centre) / spread
        )

    @property
    def can_vouch(self) -> bool:
        """Whether the labelled rows say anything of the slopes."""
        if self.query.intercept != "site":
            return len(self.y) > 0
        clusters = self.labelled.clusters
        patients = len(self.y) if clusters is None else len(np.unique(clusters))
        return patients > 1 and self.loss.has_finite_intercept(self.y)

    def shift(self, eta: Floats) -> float:
        """The site's own intercept beside the labelled rows' predictors, if the model has one."""
        return float(self.loss.best_shift(eta, self.y)) if self.query.intercept == "site" else 0.0

    def means(self, beta: Floats) -> Floats:
        """Each used row's expected outcome in a fit without proxies."""
        if beta.shape != (self.query.term_count,):
            raise MalformedError("its coefficients are not those of its terms")
        (centre, spread), first = self.query.scaling[:, :-1], int(self.query.intercept == "shared")
        slopes = beta[first:] / spread
        eta = self.x @ slopes + (beta[:first].sum() - centre @ slopes) + self.base
        eta += self.shift(eta[self.labelling.is_labelled])
        return self.loss.psi(eta, np.zeros(len(eta)))

    def residuals(self, beta: Floats) -> Floats:
        """Those of the labelled rows in that fit."""
        return self.y - self.means(beta)[self.labelling.is_labelled]

    def columns(self, scales: Floats, columns: Ints, rows: Flags) -> Floats:
        """Some features of some used rows, standardised. A gap stands at the mean."""
        first = self.query.scaling.shape[1]
        is_listed = columns.ndim == 1 and (np.diff(columns, prepend=-1) > 0).all()
        count = len(proxy_layout(self.design.plan))
        if scales.shape != (2, count) or not is_listed or (columns >= first + count).any():
            raise MalformedError("its features are not those of its design")
        terms = columns[(columns > 0) & (columns < first)] - 1
        centre, spread = self.query.scaling[:, terms]
        parts = [np.ones((int(rows.sum()), int(0 in columns)))]
        parts.append((np.asarray(self.x[rows][:, terms]) - centre) / spread)
        wanted, start, places = (
            np.isin(np.arange(count), columns - first),
            0,
            self.labelling.used.copy(),
        )
        places[places] = rows
        for values in proxy_batches(self.design.plan, self.site.table, places):
            span = np.arange(start, start := start + values.shape[1])
            centre, spread = scales[:, span[wanted[span]]]
            own = (values[:, wanted[span]] - centre) / np.where(spread > 0, spread, np.inf)
            parts.append(np.where(np.isnan(own), 0.0, own))
        return np.hstack(parts)
