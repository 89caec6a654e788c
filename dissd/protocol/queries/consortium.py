"""The requests that come before a study's analyses: checking the tables, and comparing rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from dissd.data.tables.codebook import Codebook
from dissd.protocol import limits
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.query import Query
from dissd.support.types import Floats

FINDINGS = ("absent", "text", "unusable", "missing", "out_of_range", "unmatched")
"""For each column. The first three count sites, and the others cells."""


@dataclass(frozen=True, kw_only=True)
class Check(Query[Answer]):
    action = "query.check"
    disclosure = Disclosure(
        title="Gaps and faults in the tables",
        contents="for `dissd check`: counts of rows and complete rows; for each named column "
        "whether it is absent, text or unusable, and its empty, out-of-range and unmatched cells; "
        "which of the codebook's levels it has; and marks for its policy's limits",
        extras="counts",
    )

    columns: list[str]
    codebook: dict[str, object] | None = None

    def other_subject(self) -> object:
        return [self.columns, self.codebook]

    @cached_property
    def book(self) -> Codebook:
        return Codebook.from_json(self.codebook) if self.codebook else Codebook({}, partial=True)

    @cached_property
    def levels(self) -> list[tuple[str, str]]:
        entries = ((name, self.book.entry(name)) for name in self.columns)
        return [(name, level) for name, entry in entries if entry for level in entry.levels]

    def sums(self) -> Mapping[str, Shape]:
        return {
            "counts": (2,),
            "findings": (len(self.columns), len(FINDINGS)),
            "holders": (len(self.levels),),
            "limits": limits.SHAPE,
        }

    def read(self, answer: Answer) -> Answer:
        return answer


@dataclass(frozen=True, kw_only=True)
class Overlap(DesignQuery[Mapping[str, Floats]]):
    action = "query.overlap"
    disclosure = Disclosure(
        title="Rows that two analyses do not share",
        contents="for each pair of a study's analyses, the number of rows that only one of them "
        "uses; and marks for its policy's limits",
    )

    others: list[str]
    """The designs of the analyses after the first."""

    def models(self) -> list[str]:
        return [self.design, *self.others]

    def sums(self) -> Mapping[str, Shape]:
        return {"differences": (len(self.others) + 1,) * 2, "limits": limits.SHAPE}

    def read(self, answer: Answer) -> Mapping[str, Floats]:
        return answer.totals
