"""The requests by which a study agrees on its design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from dissd.data.design.design import Design
from dissd.protocol.disclosure import Disclosure, Need
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.payload import coordinator_only
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.query import Query
from dissd.support.types import Floats


@dataclass(frozen=True, kw_only=True)
class Columns(Query[Answer]):
    action = "query.columns"
    disclosure = Disclosure(
        title="Names and types of columns",
        contents="the names and kinds of its columns",
        has_sums=False,
        needs="names",
        extras="names",
    )

    columns: list[str] | None
    """None is all of them."""
    required: list[str]
    """Columns that must be usable if the site has them."""
    spared: list[str] | None = None
    """If given, every column but these must be usable."""
    binary: str | None = None
    """The outcome to test for being 0 or 1. Empty means the y of an (X, y) pair."""

    def read(self, answer: Answer) -> Answer:
        return answer


@dataclass(frozen=True, kw_only=True)
class Levels(Query[Answer]):
    action = "query.levels"
    disclosure = Disclosure(
        title="Names of levels",
        contents="the level names of its categories",
        has_sums=False,
        needs="names",
        extras="names",
    )

    columns: list[str]
    missing: dict[str, list[str]]
    """For some columns, the codes that are gaps."""
    binary: str | None
    """The outcome, if it may have only two levels."""
    may_be_absent: bool = False
    """Whether a column that the site lacks counts as empty."""

    def read(self, answer: Answer) -> Answer:
        return answer


@dataclass(frozen=True, kw_only=True)
class Learn(DesignQuery[Mapping[str, Floats]]):
    """Sums for the formula's transforms. Those of the k-th have k after their names."""

    action = "query.learn"
    disclosure = Disclosure(
        title="Study-wide values for transforms",
        contents="sums and cumulative counts, if the formula centres a column or has a spline",
        sometimes_needs=(
            Need("counts", "spline knots", lambda q: q.part == "counts", unless_masked=True),
        ),
    )

    part: Literal["moments", "counts", "basis"]
    transforms: list[str]
    cuts: list[Floats] | None = None
    """For `counts`: the values below which each transform's rows are counted."""
    basis_sizes: list[int] | None = coordinator_only(None)

    def rows_key(self, k: int) -> str:
        """With imputation each transform has its own rows: those in which it is observed."""
        return f"rows{k}" if Design.from_text(self.design).plan.imputable else "rows"

    def sums(self) -> Mapping[str, Shape]:
        if self.part == "moments":
            return {self.rows_key(k): () for k in range(len(self.transforms))}
        sizes = map(len, self.cuts) if self.cuts else self.basis_sizes or ()
        return {f"{self.part}{k}": (size,) for k, size in enumerate(sizes)}

    def wide_sums(self) -> Mapping[str, Shape]:
        count = len(self.transforms) if self.part == "moments" else 0
        return {f"{name}{k}": (1,) for k in range(count) for name in ("total", "squares")}

    def read(self, answer: Answer) -> Mapping[str, Floats]:
        return answer.totals
