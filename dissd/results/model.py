"""The fitted model inside a result's record."""

import json
from functools import cached_property

from dissd.data.design.coding import Block, arrange
from dissd.data.design.design import Design
from dissd.data.tables.codebook import Codebook
from dissd.families import FAMILIES
from dissd.results.record import VALID, site_term
from dissd.support.types import Json


class Model:
    """Tells the record's terms apart by position, since a column may have any name."""

    def __init__(self, record: Json) -> None:
        self.design = Design.from_text(json.dumps(record["design"]))
        self.family = FAMILIES[record["loss"]]
        self.valid = record["status"] in VALID
        self.has_site_intercepts = bool(record["settings"]["site_intercepts"])
        terms: list[Json] = record["terms"]
        self.has_own_baselines = self.has_site_intercepts or not self.family.has_intercept
        first = int(self.design.intercept and not self.has_own_baselines)
        last = first + len(self.design.terms)
        self.intercept = terms[:first]
        """The shared intercept, if there is one."""
        self.slopes = terms[first:last]
        self.site_intercepts = terms[last:]

    @cached_property
    def blocks(self) -> list[Block]:
        plan = self.design.plan
        return arrange(plan.formula.terms, plan.formula.intercept, plan.entries)

    @property
    def codebook(self) -> Codebook | None:
        """The fit's rules for its columns."""
        entries = self.design.plan.entries
        return Codebook(entries, partial=True) if entries else None

    def expected_names(self, record: Json) -> list[str]:
        """The names that the record's terms have unless it is damaged."""
        shared = self.design.intercept and not self.has_own_baselines
        sites = record["sites"] if self.site_intercepts else []
        own = [site_term(site["name"]) for site in sites if self.has_site_intercepts]
        return [*["Intercept"] * shared, *self.design.terms, *own]

    def intercept_by_site(self) -> dict[str, float]:
        """The sites that have an intercept of their own."""
        return {
            term["name"].removeprefix("site[").removesuffix("]"): term["coefficient"]
            for term in self.site_intercepts
            if term["coefficient"] is not None
        }
