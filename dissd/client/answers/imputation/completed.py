"""A site's completed tables. It keeps the drawn values, and one table to write them into."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dissd.client.answers.predicted import with_offset
from dissd.client.answers.rows import Scaled, scaled_rows
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.tables.storage import Numbers
from dissd.imputation.completion import Completion
from dissd.imputation.evidence import Outcome
from dissd.imputation.gapped import GappedRows
from dissd.imputation.noise import RandomNoise
from dissd.imputation.pool import completed_pool
from dissd.imputation.sums import Summing
from dissd.numerics.matrix.matrix import Matrix
from dissd.protocol.queries.model import ScaledQuery
from dissd.support.types import Flags, Floats, Json


class Imputations:
    def __init__(self, site: Site, query: ScaledQuery[Any]) -> None:
        assert query.equations is not None
        self.site, self.query, self.equations = site, query, query.equations
        self._key = (query.scaling_key, self.equations.targets)
        self._scaled = scaled_rows(site, query)
        self._design = Design.from_text(query.design)
        self._cases = site.cases(query.design)
        self.rows, self._holding = site.remember("gapped", self._key, self._labelled)

    def draws(self) -> Floats:
        """For each imputation, a value for each of the rows' `gaps` in turn."""
        return self.site.remember("draws", self._draws_key, self._completion().draws)

    def tables(self) -> Iterator[Scaled]:
        """Each imputation's rows in turn. One is valid until the next is made."""
        for drawn in self.draws():
            x = self._holding(self.rows.completed(drawn))
            yield with_offset(self.site, self.query, replace(self._scaled, x=x))

    def sums(self, *, screen: bool) -> Summing:
        """The sums of the chained equations. The draws are kept for `tables`."""
        summing, labelled = Summing(self.equations, screen=screen), self._completion()
        draws = summing.add(labelled, labelled.batches())
        self.site.remember("draws", self._draws_key, lambda: draws)
        key = (self._key, self.equations.unlabelled_share)
        if len(rows := self.site.remember("informing", key, self._informing)):
            unlabelled = Completion(self.equations, rows, self._noise(1))
            summing.add(unlabelled, unlabelled.batches())
        return summing

    def pool(self) -> list[Numbers]:
        """The terms of the labelled and the unlabelled rows, completed once."""
        rows = self._unlabelled(self._cases.complete & ~self.rows.rows)
        return [
            self.rows.in_own_units(self.draws()[0]),
            completed_pool(self.equations, rows, self._noise(2)),
        ]

    @property
    def _draws_key(self) -> object:
        assert self.query.imputation_draws is not None
        drawn = self.query.imputation_draws.tobytes()
        return self._key, self.query.imputation, drawn, self.site.secret

    def _completion(self) -> Completion:
        rows = self._scaled
        outcome = Outcome(rows.y, rows.offset, rows.weights, rows.clusters, rows.risk_sets)
        return Completion(self.equations, self.rows, self._noise(0), outcome)

    def _noise(self, stream: int) -> RandomNoise:
        words = f"{self.equations.seed} {self.equations.sweep} {stream} {self.site.name}"
        digest = hashlib.sha256(self.site.secret + words.encode(errors="replace")).digest()
        return RandomNoise(int.from_bytes(digest))

    def _labelled(self) -> tuple[GappedRows, Callable[[Floats], Matrix]]:
        x = self._scaled.x
        rows = GappedRows(
            self._design,
            self._cases,
            self._cases.labelled(),
            self.equations.targets,
            x,
            self.query.scaling[:, :-1],
        )
        return rows, x.open_at(rows.varying)

    def _informing(self) -> GappedRows:
        """An even share of the unlabelled rows whose every gap has a model."""
        cases, modelled = self._cases, {target.name for target in self.equations.targets}
        rows = cases.complete & ~self.rows.rows
        for name in cases.filled.keys() - modelled:
            rows &= ~cases.lacks(name)
        steps = np.floor(np.arange(rows.sum() + 1) * self.equations.unlabelled_share)
        rows[rows] = np.diff(steps) > 0
        return self._unlabelled(rows)

    def _unlabelled(self, rows: Flags) -> GappedRows:
        shared = self.query.intercept == "shared"
        scaling, targets = self.query.scaling[:, :-1], self.equations.targets
        return GappedRows.of(self._design, self._cases, rows, targets, scaling, intercept=shared)


class Mean:
    """The mean of named arrays, one imputation at a time. None stands for no array."""

    def __init__(self) -> None:
        self._total: Json = {}
        self._count = 0

    def add(self, values: Mapping[str, Any]) -> None:
        self._count += 1
        for name, value in values.items():
            if value is not None:
                self._total[name] = self._total[name] + value if name in self._total else value

    @property
    def value(self) -> Json:
        return {name: total / self._count for name, total in self._total.items()}


def completed_rows(site: Site, query: ScaledQuery[Any]) -> Iterator[Scaled]:
    """The rows of each imputation, or without imputation the rows as they are."""
    if query.equations is None:
        return iter([with_offset(site, query, scaled_rows(site, query))])
    return Imputations(site, query).tables()
