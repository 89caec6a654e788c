"""The report's optional sections. Each file gives a `Section`, or nothing if it does not apply."""

from collections.abc import Callable, Sequence

from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.sections import (
    effects,
    equation,
    imputation,
    interactions,
    levels,
    private,
    proxy,
    selection,
    splines,
    survival,
    validation,
    variation,
)
from dissd.results.report.tables import Table

Builder = Callable[[Findings], Section | None]

BEFORE_ESTIMATES: list[Builder] = [
    selection.within_sites,
    effects.section,
    interactions.averages,
    splines.section,
    interactions.sparse_model,
]

AFTER_ESTIMATES: list[Builder] = [
    proxy.section,
    selection.balance,
    selection.cross_validation,
    survival.curves,
    survival.proportional_hazards,
    variation.section,
    levels.section,
    imputation.section,
    validation.section,
    equation.section,
    private.section,
]


def built(builders: Sequence[Builder], found: Findings) -> list[Section]:
    """A fit without a valid answer has none."""
    sections = (build(found) for build in builders if found.valid)
    return [section for section in sections if section is not None]


def tables(builders: Sequence[Builder], found: Findings) -> list[Table]:
    return [table for section in built(builders, found) for table in section.tables]
